import shutil

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from pixell import enmap
from support.brute_force import disc
from support.maps import car
from support.maps.healpix import healpy_alm, healpy_map, scan_filter

from purecl_nb import Survey, Theory, read_qu
from purecl_nb.toolkit.checks.observed import observed
from purecl_nb.toolkit.survey.map_values import check_distinct

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NSIDE, TOP = 32, 95
ANGLE = np.degrees(hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))[0])
HITS = np.clip(1 - ANGLE / 40, 0, None)
SURVEY = Survey.from_hits(HITS, depth=10, fwhm=120, frame="C")


def sky(ee=1, bb=1, noise=1):
    rng, theory = np.random.default_rng(0), Theory.planck2018()
    white = rng.normal(size=(2, 2 * hp.Alm.getsize(TOP))).view(complex)
    spectra = ee * theory.ee[: TOP + 1], bb * theory.bb[: TOP + 1]
    alm = [
        hp.almxfl(x, np.sqrt(c / 2) * SURVEY.beam)
        for x, c in zip(white, spectra, strict=True)
    ]
    qu = np.array(hp.alm2map_spin(alm, NSIDE, 2, TOP))
    return qu + noise * SURVEY.expand(SURVEY.noise) * rng.normal(size=qu.shape)


QU = sky()
RIGHT = QU[:, HITS > 0]


@pytest.fixture
def save(tmp_path):
    def save(qu, name="qu.fits", unit="uK", coord="C"):
        hp.write_map(tmp_path / name, qu, coord=coord, column_units=unit, dtype=float)
        return tmp_path / name

    return save


def test_every_form_of_a_map_gives_the_same_values(save):
    path, k_cmb = save(QU / 1e3, unit="mK"), u.def_unit("K_CMB")
    for qu, unit in (
        (QU, None),
        (QU / 1e6, "K"),
        (path, None),
        (read_qu(path), "mK"),
        (QU / 1e3 * u.mK, None),
        ([QU[0] / 1e6 * k_cmb, QU[1] * u.uK], None),
    ):
        np.testing.assert_allclose(observed(SURVEY, qu, unit), RIGHT)


def test_another_frame_is_refused_until_the_map_is_rotated(save):
    path = save(QU, coord="G")
    qu = read_qu(path)
    for given in (path, qu):
        with pytest.raises(ValueError, match="qu.fits is in Galactic .* equatorial"):
            observed(SURVEY, given)
    qu[:] = hp.Rotator(coord="GC").rotate_map_pixel([qu[0], *qu])[1:]
    assert observed(SURVEY, qu).shape == RIGHT.shape


@pytest.mark.parametrize(
    ("qu", "cause"),
    [
        (QU[0], r"shape \(2, npix\)"),
        (QU[:, :3072], "nside 16 but the survey has nside 32"),
        (np.where(ANGLE < 2, hp.UNSEEN, QU), "4 of the footprint's .* no data"),
        (QU * u.def_unit("uK_RJ"), "Rayleigh-Jeans"),
        (QU * u.K**2, "not K, mK or uK"),
    ],
)
def test_refusals(qu, cause):
    with pytest.raises(ValueError, match=cause):
        observed(SURVEY, qu)


@pytest.mark.parametrize(
    ("factor", "cause"),
    [
        (ANGLE > 2, "4 of the footprint's .* have Q = U = 0"),
        (1e-6, "check the map's unit"),
        (1e-3, "check the map's unit"),
        (1e3, "check the map's unit"),
        (np.sin(np.pi / 2 * np.clip((40 - ANGLE) / 8, 0, 1)) ** 2, "apodised mask"),
    ],
)
def test_doubtful_data_is_used_with_a_warning(factor, cause):
    with pytest.warns(UserWarning, match=cause):
        values = observed(SURVEY, factor * QU)
    assert np.array_equal(values, (factor * QU)[:, HITS > 0])


@pytest.mark.parametrize(
    "parts", [(1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, 0), (1e3, 1e5, 1), (1, 1, 30)]
)
def test_simulations_of_any_part_draw_no_warning(parts):
    qu = sky(*parts)
    assert np.array_equal(observed(SURVEY, qu), qu[:, HITS > 0])


def test_bright_dust_in_the_middle_is_not_a_taper():
    qu = QU + sky(noise=0) * 100 * np.exp(-((ANGLE / 20) ** 2))
    assert np.array_equal(observed(SURVEY, qu), qu[:, HITS > 0])


def test_a_file_is_held_to_the_surveys_variance(save):
    path = save(sky(noise=30))
    with pytest.warns(UserWarning, match="qu.fits: the map's RMS"):
        observed(SURVEY, path)
    observed(SURVEY, path, splits=900)
    observed(Survey(SURVEY.sigma, fwhm=120, knee=600, slope=-2.5), path)


@pytest.mark.parametrize(
    ("amplitude", "slope", "fwhm", "depth"),
    [(0.6, -0.93, 91, 46), (20, -0.93, 91, 10), (1.3, -0.16, 9, 21), (50, -0.4, 9, 5)],
    ids=["27 GHz", "bright synchrotron", "280 GHz", "bright dust"],
)
def test_foregrounds_are_not_taken_for_a_wrong_unit(
    save, amplitude, slope, fwhm, depth
):
    survey = Survey.from_hits(HITS, depth=depth, fwhm=fwhm, frame="C")
    rng, ell = np.random.default_rng(1), np.arange(TOP + 1).clip(min=2)
    bb = amplitude * (ell / 80) ** slope * 2 * np.pi / (ell * (ell + 1))
    qu = healpy_map(healpy_alm(rng, TOP), 2 * bb, bb, NSIDE, fwhm) + sky(noise=0)
    qu += survey.expand(survey.noise) * rng.normal(size=qu.shape)
    observed(survey, save(qu))
    for unit in "mK", "K":
        with pytest.warns(UserWarning, match="check the map's unit"):
            observed(survey, save(qu, f"{unit}.fits", unit))
    with pytest.warns(UserWarning, match="check the map's unit"):
        observed(survey, save(qu / 1e3, "faint.fits"))


def test_filtered_dust_is_not_taken_for_noise_in_a_wrong_unit(save):
    pixels, ell = disc(NSIDE, 0, -10, 24), np.arange(TOP + 1).clip(min=2)
    matrix = scan_filter(NSIDE, pixels, 2)
    survey = Survey.from_pixels(NSIDE, pixels, 0.1, fwhm=30, filter=matrix)
    bb, rng = 3.9 * 2 * np.pi / (ell * (ell + 1)), np.random.default_rng(0)
    for number in range(10):
        dust = healpy_map(healpy_alm(rng, TOP), 2 * bb, bb, NSIDE, 30)
        qu = (matrix @ (dust + 0.1 * rng.normal(size=dust.shape)).ravel()).reshape(
            2, -1
        )
        observed(survey, save(qu, f"{number}.fits"))
    with pytest.warns(UserWarning, match="check the map's unit"):
        observed(survey, save(qu, unit="mK"))


def test_a_rim_that_is_partly_observed_is_noticed_until_it_is_masked():
    fine, rng = car.cut_out(0.25, 24), np.random.default_rng(0)
    ivar = car.inverse_variance(fine, 22, 2.0)
    signal = (ivar > 0) * car.sky(fine, 200, 90.0, rng)
    qu = enmap.downgrade(signal + car.noise(ivar, rng), 4)
    options = {
        "sigma": enmap.downgrade(ivar, 4, op=np.sum),
        "unit": "uK^-2",
        "fwhm": 90,
    }
    with pytest.warns(UserWarning, match="rim has .* wholly observed"):
        observed(Survey(**options), qu)
    observed(Survey(**options, mask=enmap.downgrade(ivar, 4, op=np.all)), qu)
    weighted = enmap.downgrade(ivar * (signal + car.noise(ivar, rng)), 4, op=np.sum)
    observed(Survey(**options), weighted / np.maximum(options["sigma"], 1e-9))


def test_covering_cuts_what_any_map_lacks(save):
    zeros, gaps = QU * (ANGLE > 2), np.where(ANGLE > 30, np.nan, 2 * QU)
    with pytest.warns(UserWarning, match="are cut from the footprint") as caught:
        part = SURVEY.covering(save(zeros), gaps)
    assert len(caught) == 2
    assert np.array_equal(part.pixels, np.flatnonzero((ANGLE > 2) & (ANGLE <= 30)))
    assert SURVEY.covering(QU) is SURVEY
    with pytest.raises(ValueError, match="no data inside"):
        SURVEY.covering(0 * QU)


def test_the_same_map_twice(save, tmp_path):
    path, link = save(QU), tmp_path / "link.fits"
    link.symlink_to(path)
    copy = shutil.copy(path, tmp_path / "copy.fits")
    check_distinct(path, copy, QU, QU, None)
    with pytest.raises(ValueError, match="not independent"):
        check_distinct(path, copy, link)
    with pytest.raises(ValueError, match="not independent"):
        SURVEY.covering(path, copy)
