"""The whole method on CAR grids, with pixell's skies and transforms."""

import healpy as hp
import numpy as np
import pytest
from matplotlib.figure import Figure
from pixell import curvedsky, enmap
from scipy import sparse
from support.maps.car import (
    THEORY,
    cut_out,
    distance,
    healpix_twin,
    inverse_variance,
    noise,
    pulls,
    save,
    sky,
)

import purecl_nb as pcl
from purecl_nb.paper.plots import show_map
from purecl_nb.toolkit.engine.forms import pseudo_forms
from purecl_nb.toolkit.maths.patch import Patch
from purecl_nb.toolkit.model.aliasing import Aliasing

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

IVAR = inverse_variance(cut_out(1.5, 25), 25, 4.0)
BANDS = pcl.Bands([12, 26, 40, 54])
COARSE = inverse_variance(cut_out(4, 28), 28, 2.0)
LOW_BANDS = pcl.Bands([8, 16, 24])
POINTS = {"unit": "uK^-2", "pixel_window": False}


def estimator_for(survey, bands=BANDS):
    return pcl.Estimator(pcl.optimize_weights(survey, THEORY, bands))


def assert_honest(found):
    """Require a bias under 0.3 and a scatter within 15%, beyond two sigma of chance."""
    chance = 2 / np.sqrt(len(found))
    assert np.abs(found.mean(axis=0)).max() < 0.3 + chance
    assert np.abs(found.std(axis=0) - 1).max() < 0.15 + chance / np.sqrt(2)
    assert abs(found.mean()) < 0.15
    assert abs(found.std() - 1) < 0.08


@pytest.mark.parametrize("variant", ["fejer1", "cc"])
@pytest.mark.parametrize("flip", [np.s_[:, :], np.s_[::-1, ::-1]])
def test_the_transforms_are_pixell_s(variant, flip):
    ones = enmap.ones(*enmap.fullsky_geometry(res=np.radians(6), variant=variant))[flip]
    survey, lmax = pcl.Survey(ones, unit="uK"), 20
    alm = curvedsky.rand_alm(np.eye(2)[..., None] * np.ones(lmax + 1), seed=0)
    theirs = curvedsky.alm2map(alm, enmap.zeros((2, *ones.shape), ones.wcs), spin=2)
    ell, m = hp.Alm.getlm(lmax)
    square = np.zeros((2, lmax + 1, lmax + 1), complex)
    square[:, m, ell] = alm
    ours = Patch(survey.grid, survey.pixels).synthesis(square, (2,))
    np.testing.assert_allclose(ours, survey.cut(theirs), atol=1e-4)


@pytest.mark.parametrize("finer", [1, 5], ids=["point samples", "pixel averages"])
def test_pixell_s_skies_come_back_with_honest_errors(finer):
    survey = pcl.Survey(IVAR, unit="uK^-2", fwhm=90.0, pixel_window=finer > 1)
    assert_honest(pulls(estimator_for(survey), IVAR, 150, finer=finer))


def test_the_window_is_that_of_pixell_s_averages():
    """The same sky is averaged and sampled, so that its own scatter cancels."""
    ivar, bands = IVAR, pcl.Bands([30, 50, 70])
    found = []
    for finer in 1, 5:
        survey = pcl.Survey(
            ivar, unit="uK^-2", fwhm=90.0, pixel_window=finer > 1, aliasing=False
        )
        window = pcl.taper(survey, edge=6, hits=True)
        estimator = pcl.Estimator(pcl.pure_weights(survey, window, bands))
        rng = np.random.default_rng(0)
        skies = [sky(ivar.geometry, survey.lmax, 90.0, rng, finer) for _ in range(10)]
        found.append(np.mean([estimator(qu, qu).ee for qu in skies], axis=0))
    assert survey.transfer[60] ** 2 < 0.87 * survey.beam[60] ** 2
    np.testing.assert_allclose(*found, rtol=0.015)


def test_the_aliased_e_of_pixell_s_averages_is_predicted():
    """With a beam narrower than the pixels, it outweighs the sky's own BB."""
    ivar, bands = inverse_variance(IVAR.geometry, 25, 1.0, []), pcl.Bands([20, 45, 70])
    survey = pcl.Survey(ivar, unit="uK^-2", fwhm=45.0)
    (forms,) = pseudo_forms(pcl.pure_weights(survey, pcl.taper(survey, edge=12), bands))
    rng = np.random.default_rng(0)
    skies = [sky(ivar.geometry, 550, 45.0, rng, finer=7) for _ in range(12)]
    found = np.mean([forms.evaluate([survey.cut(qu)])[0, 0, 1] for qu in skies], axis=0)
    plain, aliased = (
        np.tensordot(forms.windows()[1, :, :2], signal)
        for signal in (survey.signal(THEORY), Aliasing(survey).signal(THEORY))
    )
    assert np.all(aliased[2:4] > 2 * plain[2:4])
    np.testing.assert_allclose(found[1:4], aliased[1:4], rtol=0.15)


def test_weights_that_see_another_pixel_window_are_flagged():
    geometry = enmap.band_geometry(np.radians([-80, 10]), res=np.radians(2))
    ivar = 1e4 * np.exp(4 * enmap.posmap(*geometry)[0])
    survey, bands = (
        pcl.Survey(ivar, unit="uK^-2", aliasing=False),
        pcl.Bands([9, 20, 60]),
    )
    pcl.Estimator(pcl.pure_weights(survey, ivar**0, bands, counterterms=False))
    with pytest.warns(UserWarning, match="may bias EE at 20-60, BB at 20-60 by"):
        pcl.Estimator(pcl.pure_weights(survey, ivar, bands, counterterms=False))


def test_healpix_forecasts_the_same():
    options = {"fwhm": 90.0, "knee": 30, "slope": -2} | POINTS
    surveys = pcl.Survey(IVAR, **options), healpix_twin(40, 25, 4.0, **options)
    counted = [pcl.mode_counting(x, THEORY, BANDS).sigma_r for x in surveys]
    assert counted[0] == pytest.approx(counted[1], rel=0.01)
    car, healpix = (pcl.forecast(estimator_for(x), THEORY).sigma_r for x in surveys)
    assert car == pytest.approx(healpix, rel=0.03)


def test_a_pure_window_gives_the_b_mode_of_its_definition():
    """The pure B of a window W is the overlap of the map with eth eth (W Y).

    That is the window times the scalar field whose harmonics are B_lm times
    sqrt((l + 2)! / (l - 2)!), which pixell can make from the sky's harmonics.
    """
    shape, wcs = enmap.fullsky_geometry(res=np.radians(1.5))
    outward = distance(*enmap.posmap(shape, wcs)) / 35
    window = enmap.ndmap((outward < 1) * np.cos(np.pi / 2 * outward) ** 4, wcs)
    survey = pcl.Survey(enmap.ndmap(1.0 * (outward < 1), wcs), **POINTS)
    ell = np.arange(61.0)
    alm = curvedsky.rand_alm(np.diag([100, 1])[..., None] * (ell >= 2), seed=1)
    qu = curvedsky.alm2map(alm, enmap.zeros((2, *shape), wcs), spin=2)
    (forms,) = pseudo_forms(pcl.pure_weights(survey, window, BANDS))
    ee, bb, _ = forms.spectra([survey.cut(qu)])[:, 2:61]

    factor = np.sqrt((ell + 2) * (ell + 1) * ell * np.abs(ell - 1))
    chi = curvedsky.alm2map(hp.almxfl(alm[1], factor), enmap.zeros(shape, wcs), spin=0)
    pure = hp.alm2cl(curvedsky.map2alm(window * chi, lmax=60, spin=0))[2:]
    plain = hp.alm2cl(curvedsky.map2alm(window * qu, lmax=60, spin=2)[0])[2:]
    modes = 2 * ell[2:] + 1
    np.testing.assert_allclose(ee, modes * plain, rtol=1e-3)
    np.testing.assert_allclose(bb, modes * pure / factor[2:] ** 2, rtol=5e-3)


@pytest.mark.parametrize("variant", ["fejer1", "cc"])
def test_a_cap_on_the_pole_has_its_exact_errors(variant):
    sphere = enmap.fullsky_geometry(res=np.radians(4), variant=variant)
    ivar = enmap.pixsizemap(*sphere)[:9] / np.radians(5 / 60) ** 2
    survey = pcl.Survey(ivar, fwhm=300.0, lmax=36, **POINTS)
    estimator = estimator_for(survey, LOW_BANDS)
    exact = pcl.cap_covariance(estimator, THEORY).errors.bb
    np.testing.assert_allclose(estimator.covariance(THEORY).errors.bb, exact, rtol=0.06)
    bound = pcl.cap_bound(survey, THEORY, LOW_BANDS).bb
    sampled = pcl.optimal_bound(survey, THEORY, LOW_BANDS).bb
    np.testing.assert_allclose(sampled, bound, rtol=0.06)
    assert np.all(bound < exact)


def scan_filtered(qu):
    """Take the mean off each row of the coarse survey."""
    seen = COARSE > 0
    means = np.sum(qu * seen, axis=-1) / np.maximum(seen.sum(axis=-1), 1)
    return seen * (qu - means[..., None])


def test_a_filter_is_learnt_from_skies_that_pixell_reads_and_writes(tmp_path):
    plain, rng = pcl.Survey(COARSE, fwhm=240.0, **POINTS), np.random.default_rng(1)
    before, after = (
        f"{tmp_path}/{x}_{{pure_type}}_{{id_sim}}.fits" for x in ("in", "out")
    )
    pcl.write_input_skies(before, plain, THEORY, e=100, b=100)
    for path in tmp_path.glob("in_*"):
        filtered = enmap.pad(scan_filtered(enmap.read_map(str(path))), 1)
        save(path.with_name(path.name.replace("in_", "out_")), filtered, BUNIT="uK")
    noises = [scan_filtered(noise(COARSE, rng)) for _ in range(100)]
    pairs = pcl.SimulatedFilter.from_files(before, after, noise=noises)
    survey = pcl.Survey(COARSE, fwhm=240.0, filter=pairs, **POINTS)
    found = pulls(
        estimator_for(survey, LOW_BANDS), COARSE, 150, finer=1, through=scan_filtered
    )
    chance = np.sqrt(1 / 150 + 1 / 100)  # of the skies, and of the pairs
    assert np.abs(found.mean(axis=0)).max() < 3.5 * chance
    assert abs(found.std() - 1) < 0.15


def test_qml_undoes_a_matrix_on_the_map_s_own_shape():
    size = 2 * COARSE.size
    columns = np.array(scan_filtered(np.eye(size).reshape(size, 2, *COARSE.shape)))
    matrix = sparse.csr_array(columns.reshape(size, size).T)
    survey = pcl.Survey(COARSE, fwhm=240.0, filter=matrix, **POINTS)
    weights = pcl.optimize_weights(survey, THEORY, LOW_BANDS)
    qml = pcl.QMLEstimator(weights, THEORY, below=24)
    assert_honest(pulls(qml, COARSE, 200, finer=1, through=scan_filtered))
    bound = pcl.optimal_bound(survey, THEORY, LOW_BANDS).bb
    np.testing.assert_allclose(qml.covariance(THEORY).errors.bb, bound, rtol=0.2)
    with pytest.warns(UserWarning, match="flipped differently"):
        qml(enmap.ndmap(pcl.simulate(survey, THEORY, seed=0), COARSE.wcs)[:, ::-1])
    with pytest.raises(ValueError, match=r"for Q and U of shape \(\d+, \d+\)"):
        pcl.Survey(COARSE[1:], filter=matrix, **POINTS)


def test_qml_on_averages_of_car_pixels_is_unbiased(monkeypatch):
    survey = pcl.Survey(COARSE, fwhm=240.0, **POINTS)
    weights = pcl.optimize_weights(survey, THEORY, pcl.Bands([8, 16]))
    exact = pcl.QMLEstimator(weights, THEORY, below=16).covariance(THEORY).errors.bb
    monkeypatch.setattr("purecl_nb.toolkit.qml.cells.MOST_CELLS", 90)
    qml = pcl.QMLEstimator(weights, THEORY, below=16)
    assert qml.engine.forms[-1].cells.nside
    assert_honest(pulls(qml, COARSE, 200, finer=1))
    assert 1 < qml.covariance(THEORY).errors.bb[0] / exact[0] < 1.1


def test_channels_and_splits_may_each_have_their_own_cut():
    rng, options = np.random.default_rng(0), {"unit": "uK^-2", "fwhm": 240.0}
    signal = sky(COARSE.geometry, 44, 240.0, rng)
    maps = [signal + noise(COARSE, rng) for _ in range(3)]
    cuts = [lambda x: x, lambda x: enmap.pad(x, 2), lambda x: x[..., ::-1, ::-1]]

    def spectra(cuts):
        a, b, c = (pcl.Survey(cut(COARSE), aliasing=False, **options) for cut in cuts)
        weights = pcl.optimize_weights(pcl.coadd([a, b]), THEORY, LOW_BANDS)
        joint = pcl.JointEstimator(weights, {"low": [a, b], "high": c})
        x, y, z = (cut(qu) for cut, qu in zip(cuts, maps, strict=True))
        with pytest.warns(UserWarning, match="high has one map"):
            return np.array(joint({"low": [x, y], "high": z})["low", "high"])

    np.testing.assert_allclose(spectra(cuts), spectra(3 * cuts[:1]), rtol=1e-9)


def test_pixell_opens_the_weights_and_they_come_back(tmp_path):
    ivar = COARSE[::-1]
    survey = pcl.Survey(save(tmp_path / "ivar.fits", ivar), unit="uK", fwhm=240.0)
    weights = pcl.optimize_weights(survey, THEORY, LOW_BANDS, checkpoint=tmp_path)
    pcl.write_weights(tmp_path / "weights.fits", weights)
    image = enmap.read_map(str(tmp_path / "weights.fits"))
    np.testing.assert_allclose(image.posmap(), ivar.posmap(), atol=1e-12)
    np.testing.assert_allclose(image[0] ** 2 * ivar, ivar > 0)
    assert np.sum(image[2] * np.abs(image.pixsizemap())) == pytest.approx(1)  # W0
    back = pcl.read_weights(tmp_path / "weights.fits")
    assert back.survey.grid == survey.grid
    assert np.array_equal(back.survey.transfer, survey.transfer)
    for one, other in zip(back.sets, weights.sets, strict=True):
        assert np.array_equal(one.b, other.b)


def test_a_plot_puts_each_pixel_in_its_place():
    survey = pcl.Survey(IVAR, **POINTS)
    dec, ra = survey.cut(np.degrees(IVAR.posmap()))
    for values, centre in (dec, -38), (ra, 12):
        ax, view = Figure().add_subplot(), {"centre": (12, -38), "size": 0.1}
        image = show_map(ax, survey.grid, survey.pixels, values, label=None, **view)
        assert np.abs(image.get_array() - centre).max() <= 0.75
