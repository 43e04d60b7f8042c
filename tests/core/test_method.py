"""The core alone on healpy's skies, and the toolkit held to it on a plain survey."""

import healpy as hp
import numpy as np
import pytest
from support.brute_force import disc
from support.maps.healpix import healpy_alm, healpy_map

import purecl_nb as pcl
from purecl_nb import core

NSIDE, LMAX, FWHM = 16, 47, 200.0
PIXELS = np.setdiff1d(disc(NSIDE, 20, -10, 40), disc(NSIDE, 25, -5, 6))
SIGMA = 0.02 * np.exp(hp.pix2vec(NSIDE, PIXELS)[2])
PLANCK, BANDS = pcl.Theory.planck2018(), core.Bands([8, 16, 24, 32])
THEORY = core.Theory(PLANCK.ee, PLANCK.bb, PLANCK.bb_tensor)
BEAM = hp.gauss_beam(np.radians(FWHM / 60), LMAX, pol=True)[:, 1]
PLAIN = core.Survey(NSIDE, PIXELS, SIGMA, BEAM)
REAL = pcl.Survey.from_pixels(NSIDE, PIXELS, SIGMA, beam=BEAM, pixel_window=False)


@pytest.fixture(scope="module")
def estimator():
    return core.Estimator(core.optimize_weights(PLAIN, THEORY, BANDS), PLANCK.ee)


@pytest.fixture(scope="module")
def twin(estimator):
    """The toolkit's estimator with the same weights."""
    return pcl.Estimator(pcl.Weights(REAL, BANDS, estimator.weights.sets))


def test_healpy_skies_have_the_predicted_mean_and_scatter(estimator):
    rng, count, found = np.random.default_rng(0), 400, []
    for _ in range(count):
        sky = healpy_map(healpy_alm(rng, LMAX), THEORY.ee, THEORY.bb, NSIDE, FWHM)
        qu = sky[:, PIXELS] + SIGMA * rng.normal(size=(2, PIXELS.size))
        found.append(np.array(estimator(qu))[:2])
    errors = np.array(core.covariance(estimator, THEORY).errors)[:2]
    pulls = (found - np.array(estimator.expected(THEORY))[:2]) / errors
    assert np.all(abs(pulls.mean(axis=0)) < 3.5 / count**0.5)
    assert np.all(abs(pulls.std(axis=0) - 1) < 0.15)


def test_flat_bands_recover_a_flat_sky_exactly(estimator):
    flat = core.flat_spectra(core.Bands([2, LMAX + 1]), LMAX)[0]
    mean = core.Estimator(estimator.weights).expected(core.Theory(3 * flat, flat))
    assert np.allclose([mean.ee, mean.bb], [[3], [1]])


def test_the_toolkit_finds_the_same_minimum(estimator):
    theirs = pcl.optimize_weights(REAL, PLANCK, BANDS)
    for lo, hi in BANDS:
        objective = core.Objective(PLAIN, PLAIN.signal(THEORY), lo, hi)
        least = objective(estimator.weights.at(lo).b)
        assert objective(theirs.at(lo).b) == pytest.approx(least, rel=0.01)


def test_the_toolkit_measures_the_same_bandpowers(estimator, twin):
    a, sky = (core.simulate(PLAIN, THEORY, seed=1, noise=x) for x in (True, False))
    b = sky + SIGMA * np.random.default_rng(2).normal(size=sky.shape)
    assert np.allclose(REAL.cut(pcl.simulate(REAL, PLANCK, seed=1)), a)
    for maps in [a], [a, b]:
        ours, theirs = estimator(*maps), twin(*map(REAL.expand, maps))
        assert np.allclose([ours.ee, ours.bb], [theirs.ee, theirs.bb], 1e-9, 0)
    assert np.allclose(estimator.windows[:2], twin.windows[:2], 1e-9, 1e-9)


def test_the_toolkits_fast_draws_agree_with_plain_ones(estimator, twin):
    plain = core.covariance(estimator, THEORY, accuracy=0.01, scaled=False)
    fast = twin.covariance(PLANCK, accuracy=0.01, seed=1, eb=False)
    gap = np.array(plain.errors) - np.array(fast.errors)
    assert np.all(abs(gap / np.hypot(plain.uncertainty, fast.uncertainty))[:2] < 3.5)
    theirs = pcl.forecast(twin, PLANCK, covariance=fast).sigma_r
    assert core.forecast(estimator, THEORY, plain).sigma_r == pytest.approx(
        theirs, 0.04
    )


def test_the_toolkit_has_the_same_pure_weights_and_cap():
    window = pcl.taper(REAL, edge=12)
    theirs = pcl.pure_weights(REAL, window, BANDS).sets[0].b
    assert np.allclose(
        core.pure_weights(PLAIN, window[PIXELS], BANDS).sets[0].b, theirs
    )

    pixels = disc(NSIDE, 0, 90, 40)
    cap = core.Survey(NSIDE, pixels, 0.05, BEAM)
    real = pcl.Survey.from_pixels(NSIDE, pixels, 0.05, beam=BEAM, pixel_window=False)
    bound = core.Cap(cap, cap.signal(THEORY)).bound(THEORY, BANDS)
    assert np.allclose(bound.bb, pcl.cap_bound(real, PLANCK, BANDS).bb, 1e-9, 0)


def test_bad_input_is_refused(estimator):
    with pytest.raises(ValueError, match="increasing RING indices"):
        core.Survey(NSIDE, PIXELS[::-1], SIGMA, BEAM)
    with pytest.raises(ValueError, match="positive and finite"):
        core.Survey(NSIDE, PIXELS, 0, BEAM)
    with pytest.raises(ValueError, match="must have the shape"):
        estimator(np.zeros((2, 12 * NSIDE**2)))
    with pytest.raises(TypeError, match="core.Estimator"):
        pcl.Estimator(estimator.weights)
