import healpy as hp
import numpy as np
import pytest
from support.surveys.uneven import THEORY, uneven_patch

import purecl_nb as pcl

SURVEY, BANDS = uneven_patch(64, 20, 0.04, fwhm=60.0), pcl.Bands([20, 45, 70, 100, 130])
SIMULATIONS = 320


def healpy_sky(seed, theory=THEORY, lmax=SURVEY.lmax):
    """A smoothed sky that owes nothing to the package's transforms."""
    rng, ell = np.random.default_rng(seed), hp.Alm.getlm(lmax)[0]
    alm = rng.normal(size=(2, ell.size, 2)) @ [1, 1j] / np.sqrt(2)
    alm[:, : lmax + 1] = np.sqrt(2) * alm[:, : lmax + 1].real
    beam = hp.gauss_beam(np.radians(1), lmax, pol=True)[ell, 1]
    return np.array(
        hp.alm2map_spin(
            alm * beam * np.sqrt([theory.ee[ell], theory.bb[ell]]), 64, 2, lmax
        )
    )


def noise(seed):
    return SURVEY.expand(
        SURVEY.noise
        * np.random.default_rng([seed, 1]).normal(size=(2, SURVEY.noise.size))
    )


@pytest.fixture(scope="module")
def skies():
    return [healpy_sky(seed) for seed in range(SIMULATIONS)]


@pytest.fixture(scope="module")
def optimised():
    return pcl.Estimator(pcl.optimize_weights(SURVEY, THEORY, BANDS))


@pytest.mark.parametrize("kind", ["counterterms", "ordinary", "cross"])
def test_simulations_have_the_expected_mean_and_scatter(skies, optimised, kind):
    estimator = optimised
    if kind == "ordinary":
        estimator = pcl.Estimator(
            pcl.optimize_weights(SURVEY, THEORY, BANDS, counterterms=False)
        )
    maps = (
        [sky + noise(2 * i + j) for j in range(1 + (kind == "cross"))]
        for i, sky in enumerate(skies)
    )
    results = np.array([estimator(*pair) for pair in maps])
    scatter = results.std(axis=0, ddof=1)
    pulls = (
        (results.mean(axis=0) - estimator.expected(THEORY))
        / scatter
        * np.sqrt(SIMULATIONS)
    )
    assert np.abs(pulls).max() < 3.5
    covariance = estimator.covariance(THEORY, cross=kind == "cross")
    spread = np.hypot(scatter / np.sqrt(2 * SIMULATIONS), covariance.uncertainty)
    assert np.abs((scatter - covariance.errors) / spread).max() < 3.5


def test_unobserved_pixels_change_nothing(skies, optimised):
    observed = np.isfinite(SURVEY.sigma)
    for junk in np.nan, np.inf, hp.UNSEEN, 1e30:
        assert np.array_equal(
            optimised(np.where(observed, skies[0], junk)), optimised(skies[0])
        )


def test_a_cross_spectrum_keeps_the_noise_bias(skies, optimised):
    auto, cross = optimised(skies[0]), optimised(skies[0], skies[0])
    assert np.allclose(np.array(cross) - auto, optimised.noise_bias, atol=0)


def test_bandpowers_come_back_and_power_outside_the_bands_is_guarded(optimised):
    """BB is flat in each band, and EE is the real sky's, rescaled outside the bands."""
    ell = np.arange(SURVEY.lmax + 1.0).clip(min=1)
    flat, outside = 2 * np.pi / (ell * (ell + 1)), (ell < 20) | (ell >= 130)
    ee = pcl.Theory.planck2018().ee[: ell.size] * np.where(outside, 50, 3)
    ee[:10] = flat[:10] * ee[10] / flat[10]  # without the reionisation bump
    mean = optimised.expected(pcl.Theory(ee, flat * (20 * outside + 1 / 4)))
    assert np.allclose(mean.bb, 0.25, rtol=1e-9, atol=0)
    averages = [np.mean((ee / flat)[lo:hi]) for lo, hi in BANDS]
    assert np.allclose([mean.ee, mean.eb], np.outer([1, 0], averages), 1e-9, 1e-9)


def test_a_rotation_of_the_polarisation_gives_the_known_eb(skies, optimised):
    angle = 0.1
    turned = [(sky[0] + 1j * sky[1]) * np.exp(2j * angle) for sky in skies[:40]]
    eb = np.array([optimised([p.real, p.imag]).eb for p in turned])
    size = SURVEY.lmax + 1
    expected = (
        optimised.windows[2, :, 2]
        @ (THEORY.ee - THEORY.bb)[:size]
        * np.sin(4 * angle)
        / 2
    )
    assert np.all(np.abs(eb.mean(axis=0) - expected) < 4 * eb.std(axis=0) / np.sqrt(40))


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((3, 12 * 64**2), r"\(2, npix\)"),
        ((12 * 64**2,), r"\(2, npix\)"),
        ((2, 12 * 32**2), "nside 32"),
        ((2, 1000), "1000"),
    ],
)
def test_wrong_maps_are_refused(optimised, shape, message):
    with pytest.raises(ValueError, match=message):
        optimised(np.zeros(shape))


def test_too_short_a_theory_is_refused(optimised):
    short = pcl.Theory(THEORY.ee[:100], THEORY.bb[:100])
    for method in optimised.expected, optimised.covariance:
        with pytest.raises(ValueError, match="theory ends at l = 99"):
            method(short)
