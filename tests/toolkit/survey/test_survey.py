import pickle
import warnings

import astropy.units as u
import healpy as hp
import numpy as np
import pytest

from purecl_nb.core.beam import pixel_window
from purecl_nb.toolkit.survey.options import Options
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.theory import Theory

NSIDE, NPIX = 8, 768
HITS = np.r_[np.zeros(468), np.linspace(1, 50, 300)]


@pytest.fixture
def survey():
    return Survey.from_hits(HITS, depth=5, fwhm=120, frame="G")


def test_every_mark_of_an_unobserved_pixel():
    sigma = np.ma.array(np.full(12, 2, dtype=">f4"), mask=np.arange(12) == 4)
    sigma[:4] = np.inf, np.nan, hp.UNSEEN, 0
    survey = Survey(sigma)
    assert survey.pixels.tolist() == list(range(5, 12))
    assert survey.sigma.tolist() == 5 * [np.inf] + 7 * [2]
    assert survey.fsky == 7 / 12
    assert survey.pixel_area == pytest.approx(hp.nside2pixarea(1))


def test_depth_holds_at_the_hit_weighted_mean_count():
    hits = np.r_[1, 1, 1, 2, 3, np.zeros(7)]  # sum(h^2) / sum(h) = 2
    survey = Survey.from_hits(hits, depth=7)
    side = hp.nside2resol(1, arcmin=True)
    assert survey.noise * side == pytest.approx(7 * np.sqrt([2, 2, 2, 1, 2 / 3]))
    assert survey.depth == pytest.approx(7)


@pytest.mark.parametrize("scale", [1e-200, 1e20])
def test_the_normalisation_of_hits_is_irrelevant(survey, scale):
    assert Survey.from_hits(HITS * scale, depth=5).noise == pytest.approx(survey.noise)


def test_integer_hits_do_not_overflow():
    hits = np.full(12, 30000, dtype=np.int16)
    assert Survey.from_hits(hits, depth=5).depth == pytest.approx(5)


def test_a_trail_of_vanishing_hits_changes_nothing(survey):
    hits = HITS.copy()
    hits[:468] = np.logspace(-300, -6, 468)
    trailing = Survey.from_hits(hits, depth=5)
    assert np.array_equal(trailing.pixels, survey.pixels)
    assert trailing.noise == pytest.approx(survey.noise)


def test_a_mask_leaves_the_noise_of_other_pixels_alone(survey):
    masked = Survey.from_hits(HITS, depth=5, mask=HITS < 20)
    restricted = survey.restrict(HITS < 20)
    assert np.array_equal(masked.pixels, np.flatnonzero((HITS > 0) & (HITS < 20)))
    assert np.array_equal(masked.sigma, restricted.sigma)
    assert np.array_equal(restricted.transfer, survey.transfer)
    assert (restricted.fwhm, restricted.frame) == (120, "G")


def test_from_pixels_sorts():
    survey = Survey.from_pixels(1, [7, 2], [1.0, 3.0])
    assert (survey.pixels.tolist(), survey.noise.tolist()) == ([2, 7], [3, 1])


def test_pickles_are_small_and_stay_immutable():
    stored = pickle.dumps(Survey.from_pixels(1024, [5, 9], 1.0, fwhm=60))
    assert len(stored) < 20_000
    survey = pickle.loads(stored)
    with pytest.raises(AttributeError):
        survey.fwhm = 1
    with pytest.raises(ValueError, match="read-only"):
        survey.noise[0] = 2


def test_signal_is_smoothed_by_beam_and_pixels(survey):
    beam = hp.gauss_beam(np.radians(2), 23, pol=True)[:, 1]
    expected = np.outer([3, 1], (beam * pixel_window(NSIDE, 23)) ** 2)
    expected[:, :2] = 0
    theory = Theory(np.full(50, 3), np.ones(50))
    assert survey.signal(theory) == pytest.approx(expected)
    points = Survey(survey.sigma, fwhm=120, pixel_window=False)
    assert points.transfer[2:] == pytest.approx(beam[2:])
    with pytest.raises(ValueError, match="ends at l = 49 .* needs l = 60"):
        Survey(survey.sigma, lmax=60).signal(theory)


def test_cut_ignores_the_outside_and_expand_undoes_it(survey):
    maps = np.random.default_rng(0).normal(size=(3, 2, NPIX)).astype(">f4")
    maps[..., HITS == 0] = np.nan
    values = survey.cut(maps)
    assert (values.shape, values.dtype) == ((3, 2, 300), np.float64)
    assert np.array_equal(survey.expand(values, fill=np.nan), maps, equal_nan=True)
    assert np.array_equal(survey.cut(list(np.ma.masked_invalid(maps[0]))), values[0])
    assert survey.expand(1j * values).dtype == complex


@pytest.mark.parametrize("gap", [np.nan, -np.inf, hp.UNSEEN, np.ma.masked])
@pytest.mark.parametrize("container", [np.ma.array, list])
def test_gaps_inside_the_footprint_are_counted(survey, gap, container):
    maps = np.ma.zeros((2, NPIX), dtype=np.float32)
    maps[0, -3:] = gap
    maps[1, -5:-2] = gap
    with pytest.raises(ValueError, match="5 of the footprint's 300 pixels"):
        survey.cut(container(maps))


@pytest.mark.parametrize(("scale", "warns"), [(1e-3, True), (1, False), (1e3, True)])
def test_a_wrong_unit_draws_a_warning(scale, warns):
    survey = Survey.from_hits(HITS, depth=500)
    values = np.random.default_rng(0).normal(size=(2, 300)) * survey.noise
    with warnings.catch_warnings(record=True, action="always") as caught:
        survey.check_variance(scale * values, Theory.fiducial())
    assert ["unit" in str(warning.message) for warning in caught] == warns * [True]


def test_files_give_the_same_survey_as_arrays(tmp_path):
    hits, mask, sigma = (tmp_path / f"{name}.fits" for name in "hms")
    keep = np.arange(48) != 40
    hp.write_map(hits, HITS, coord="C", dtype=float)
    hp.write_map(mask, keep, dtype=np.uint8)
    np.savetxt(tmp_path / "beam.txt", np.linspace(1, 0.5, 40))
    expected = Survey.from_hits(HITS, depth=5, mask=keep)
    hp.write_map(sigma, expected.sigma / 1e3, coord="C", column_units="mK", dtype=float)
    for survey in (
        Survey.from_hits(hits, depth=5, mask=str(mask), beam=tmp_path / "beam.txt"),
        Survey(sigma, beam=tmp_path / "beam.txt"),
    ):
        assert survey.sigma == pytest.approx(expected.sigma)
        assert survey.beam == pytest.approx(np.linspace(1, 0.5, 40)[:24])
        assert survey.frame == "C"
    hp.write_map(mask, keep, coord="G", dtype=np.uint8, overwrite=True)
    with pytest.raises(ValueError, match="Galactic .* equatorial"):
        Survey.from_hits(hits, depth=5, mask=mask)


def test_the_two_simons_observatory_scans_cover_the_same_sky(external_data):
    ring, nested = (
        Survey.from_hits(external_data / "hits" / name, depth=2)
        for name in ("norm_nHits_SA_35FOV.fits", "total_hits_SA_classical.fits.gz")
    )
    parents = hp.ang2pix(ring.nside, *hp.pix2ang(nested.nside, nested.pixels))
    assert np.isin(parents, ring.pixels).mean() > 0.8  # unrelated footprints: 0.35


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda s: Survey(np.zeros(12)), "empty"),
        (lambda s: Survey(-np.ones(12)), "positive .* 12 pixels"),
        (lambda s: Survey(np.ones(13)), "12 nside"),
        (lambda s: Survey(s.sigma, frame="galactic"), "frame"),
        (lambda s: Survey.from_hits(0 * HITS, depth=1), "empty"),
        (lambda s: Survey.from_hits(-HITS, depth=1), "negative in 300"),
        (lambda s: Survey.from_hits(HITS, depth=np.nan), "depth"),
        (lambda s: Survey.from_hits(HITS, depth=1, mask=HITS == 0), "empty"),
        (lambda s: Survey.from_pixels(1, [1, 1], 1), "more than once"),
        (lambda s: Survey.from_pixels(1, [12], 1), "0..11"),
        (lambda s: Survey.from_pixels(1, [0.5], 1), "integer"),
        (lambda s: Survey.from_pixels(1, [1, 2], [1, 2, 3]), "shape"),
        (lambda s: s.cut(np.ones((2, 48))), "nside 2 .* nside 8"),
        (lambda s: s.cut(np.ones((NPIX, 2))), "last axis"),
        (lambda s: s.cut(1j * HITS), "real"),
        (lambda s: s.expand(HITS), "300 observed"),
        (lambda s: s.restrict(HITS), "boolean"),
        (lambda s: s.restrict(HITS < 0), "empty"),
    ],
)
def test_bad_input(survey, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(survey)


def test_smoothed_hits_lose_their_ringing(tmp_path):
    lat = hp.pix2ang(16, np.arange(3072), lonlat=True)[1]
    hits = hp.smoothing(900.0 * (np.abs(lat + 30) < 20), fwhm=np.radians(6))
    hp.write_map(tmp_path / "hits.fits", hits, dtype=float)
    for source in (hits, tmp_path / "hits.fits"):
        with pytest.warns(UserWarning, match="rings"):
            kept = np.isfinite(Survey.from_hits(source, depth=2).sigma)
        assert kept[np.abs(lat + 30) < 20].all()
        assert not kept[np.abs(lat + 30) > 32].any()


def test_columns_units_and_masks_are_chosen_through_the_survey(tmp_path):
    path, keep = tmp_path / "all.fits", np.arange(12) < 5
    maps = [np.full(12, 3e-3), np.arange(12.0), 1.0 * keep]
    hp.write_map(path, maps, column_names=["A", "B", "GAL40"], dtype=float)
    with pytest.raises(ValueError, match="with column="):
        Survey(path)
    with pytest.raises(ValueError, match="with mask_column="):
        Survey(path, column="A", unit="mK", mask=path)
    survey = Survey(path, column="A", unit="mK", mask=path, mask_column="gal40")
    assert survey.noise.tolist() == 5 * [3]
    survey = Survey.from_hits(path, depth=1, column=1, mask=path, mask_column=2)
    assert survey.pixels.tolist() == [1, 2, 3, 4]
    with pytest.raises(ValueError, match="this is an array"):
        Survey(maps[0], column=0)


def test_quantities_are_converted():
    one = np.ones(12)
    for sigma, unit in (
        (2e-3 * one * u.mK, None),
        (4e-12 * one * u.K**2, None),
        (one / 4 / u.uK**2, None),
        ([4 * one * u.uK**2, 0 * one * u.K**2, 4e-6 * one * u.mK**2], None),
        (2e-6 * one, "K"),
        (np.outer([4e-6, 0, 4e-6], one), "mK"),
    ):
        assert Survey(sigma, unit=unit).noise == pytest.approx(2)
    survey = Survey.from_hits(one * u.s, depth=1e-3 * u.mK * u.deg, fwhm=2 * u.deg)
    assert (survey.depth, survey.fwhm) == pytest.approx((60, 120))
    assert survey.cut(one * u.K) == pytest.approx(1e6)
    assert Survey.from_pixels(1, [3], 2 * u.mK).noise == pytest.approx(2e3)
    assert Theory(one * u.mK**2, one).ee == pytest.approx(1e6)
    with pytest.raises(ValueError, match="depth is in 'uK', not in 'arcmin uK'"):
        Survey.from_hits(one, depth=2 * u.uK)
    with pytest.raises(ValueError, match="fwhm is in 'm'"):
        Survey(one, fwhm=2 * u.m)


def test_a_noise_spectrum_from_a_file(tmp_path):
    ell, path = np.arange(2, 60), tmp_path / "nl.txt"
    np.savetxt(path, np.c_[ell, 1 + (ell / 10) ** -2.5])
    expected = Survey(HITS, knee=10, slope=-2.5).noise_spectrum
    assert Survey(HITS, noise_spectrum=path).noise_spectrum == pytest.approx(expected)
    np.savetxt(path, np.c_[ell, 9.0 - ell])
    with pytest.raises(ValueError, match="nl.txt: .* not a positive number at l = 9"):
        Survey(HITS, noise_spectrum=path)


@pytest.mark.parametrize(
    "build",
    [
        lambda **options: Survey(1.0 * HITS, **options),
        lambda **options: Survey.from_hits(HITS, depth=5, **options),
        lambda **options: Survey.from_pixels(2, np.arange(48), 1.0, **options),
    ],
)
def test_every_constructor_takes_the_same_keywords_and_names_a_wrong_one(build):
    survey = build(fwhm=300, aliasing=False, mask=np.arange(48) != 40)
    assert survey.fwhm == 300 and not survey.aliasing
    assert survey.pixels.size < build().pixels.size
    with pytest.raises(TypeError, match="no keyword 'fhwm': did you mean 'fwhm'"):
        build(fhwm=30)
    with pytest.raises(TypeError, match="no keyword 'zzz': its keywords are .*knee"):
        build(zzz=30)


def test_every_keyword_is_documented():
    parameters = Survey.__doc__.partition("Attributes")[0].splitlines()
    heads = [x.strip() for x in parameters if not x.startswith(8 * " ")]
    assert set(Options.__annotations__) <= set(", ".join(heads).split(", "))
