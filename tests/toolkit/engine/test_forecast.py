from dataclasses import replace

import numpy as np
import pytest
from support.surveys.uneven import THEORY, uneven_patch

import purecl_nb as pcl

FULL_SKY = pcl.Survey(np.full(12 * 16**2, 1e-7), pixel_window=False, lmax=31)


def test_noiseless_mode_counting_is_cosmic_variance():
    result = pcl.mode_counting(FULL_SKY, THEORY, pcl.Bands([10, 30]))
    assert result.sigma_alens == pytest.approx(np.sqrt(2 / (30**2 - 10**2)), rel=1e-6)
    assert result.t_over_s == pytest.approx(THEORY.quadrupole_ratio * result.sigma_r)
    assert result.sigma_r_error == 0


def test_a_full_sky_estimator_forecasts_what_mode_counting_does():
    survey, bands = (
        pcl.Survey(FULL_SKY.sigma * 3e5, pixel_window=False, lmax=31),
        pcl.Bands(range(10, 31, 2)),
    )
    estimator = pcl.Estimator(
        pcl.pure_weights(survey, np.ones(3072), bands, counterterms=False)
    )
    ours, counted = (
        pcl.forecast(estimator, THEORY),
        pcl.mode_counting(survey, THEORY, bands),
    )
    assert ours.sigma_r == pytest.approx(counted.sigma_r, rel=0.04)
    assert ours.sigma_alens == pytest.approx(counted.sigma_alens, rel=0.04)


def test_fewer_bands_lose_information_and_no_template_gives_nan():
    survey, bands = uneven_patch(32, 20, 0.03), pcl.Bands([20, 40, 60])
    estimator = pcl.Estimator(pcl.optimize_weights(survey, THEORY, bands))
    covariance = estimator.covariance(THEORY, accuracy=0.1)
    whole, cut = (
        pcl.forecast(estimator, THEORY, covariance=covariance, lmin=x) for x in (2, 40)
    )
    assert cut.sigma_r > whole.sigma_r
    bare = pcl.forecast(
        estimator, replace(THEORY, bb_tensor=None), covariance=covariance
    )
    assert np.isnan(bare.sigma_r) and bare.sigma_alens == pytest.approx(
        whole.sigma_alens
    )
    with pytest.raises(ValueError, match="no band lies between l = 50"):
        pcl.forecast(estimator, THEORY, lmin=50)
