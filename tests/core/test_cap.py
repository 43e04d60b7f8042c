import numpy as np
import pytest
from support.brute_force import disc
from support.surveys.uneven import THEORY, dense_covariance, dense_fisher, uneven_patch

import purecl_nb as pcl
from purecl_nb.core.bands import shaped_spectra, with_guards
from purecl_nb.core.cap import bound_from_fisher
from purecl_nb.toolkit.qml.bound import fisher_templates

BANDS = pcl.Bands([8, 16, 24])
# The band limit is low enough that the rings do not alias, as the method assumes.
CAP = pcl.Survey.from_pixels(16, disc(16, 0, 90, 30), 0.01, pixel_window=False, lmax=26)


def test_bound_matches_dense_algebra():
    templates = fisher_templates(CAP, THEORY, BANDS)
    ours = pcl.cap_bound(CAP, THEORY, BANDS)
    dense = bound_from_fisher(
        CAP, THEORY, BANDS, dense_fisher(CAP, THEORY, templates)[None]
    )
    assert ours.bb == pytest.approx(dense.bb, rel=1e-3)
    assert ours.forecast.sigma_r == pytest.approx(dense.forecast.sigma_r, rel=1e-3)
    exchanged, guarded = templates[:-2, ::-1].copy(), with_guards(CAP, BANDS)[0]
    exchanged[:-1, 0] = shaped_spectra(guarded, CAP.lmax, pcl.Theory.planck2018().ee)
    ee = np.linalg.inv(dense_fisher(CAP, THEORY, exchanged))
    assert ours.ee == pytest.approx(np.sqrt(np.diag(ee))[1:3], rel=1e-3)


@pytest.mark.parametrize("counterterms", [True, False])
def test_covariance_matches_dense_algebra(counterterms):
    weights = pcl.optimize_weights(CAP, THEORY, BANDS, counterterms=counterterms)
    estimator = pcl.Estimator(weights)
    ours, dense = (
        pcl.cap_covariance(estimator, THEORY),
        dense_covariance(estimator, THEORY),
    )
    assert ours.ee == pytest.approx(dense.ee, rel=5e-3)
    assert ours.bb == pytest.approx(dense.bb, rel=5e-3)
    assert np.all(ours.errors.bb > pcl.cap_bound(CAP, THEORY, BANDS).bb)


def test_a_survey_without_the_symmetry_is_refused():
    with pytest.raises(ValueError, match="whole rings"):
        pcl.cap_bound(uneven_patch(16, 30, 0.01), THEORY, BANDS)
    noise = np.random.default_rng(0).uniform(1, 2, CAP.pixels.size)
    with pytest.raises(ValueError, match="noise to be even"):
        pcl.cap_bound(pcl.Survey.from_pixels(16, CAP.pixels, noise), THEORY, BANDS)


def test_red_noise_enters_the_exact_and_sampled_bounds_and_mode_counting():
    options = {"pixel_window": False, "lmax": 26, "knee": 20, "slope": -2.5}
    red = pcl.Survey.from_pixels(16, CAP.pixels, 0.05, **options)
    exact, sampled = (f(red, THEORY, BANDS) for f in (pcl.cap_bound, pcl.optimal_bound))
    assert sampled.bb == pytest.approx(exact.bb, rel=0.03)
    assert exact.bb[0] > 2 * pcl.cap_bound(CAP, THEORY, BANDS).bb[0]
    whole = pcl.Survey(np.full(12 * 16**2, 0.05), **options)
    counted = pcl.mode_counting(whole, THEORY, BANDS).sigma_r
    assert pcl.cap_bound(whole, THEORY, BANDS).forecast.sigma_r == pytest.approx(
        counted, rel=0.01
    )
