import numpy as np
import pytest
from support.surveys.uneven import THEORY, dense_fisher, uneven_patch

import purecl_nb as pcl
from purecl_nb.core.cap import bound_from_fisher
from purecl_nb.toolkit.qml.bound import fisher_templates

BANDS = pcl.Bands([8, 18, 30])


def test_bound_matches_dense_algebra_on_an_uneven_patch():
    survey = uneven_patch(16, 26, 0.01)
    fisher = dense_fisher(survey, THEORY, fisher_templates(survey, THEORY, BANDS))
    dense = bound_from_fisher(survey, THEORY, BANDS, fisher[None])
    ours = pcl.optimal_bound(survey, THEORY, BANDS, accuracy=0.015)
    assert ours.bb == pytest.approx(dense.bb, rel=0.03)
    assert ours.forecast.sigma_r == pytest.approx(dense.forecast.sigma_r, rel=0.03)
    assert ours.forecast.sigma_alens == pytest.approx(
        dense.forecast.sigma_alens, rel=0.03
    )


def test_on_the_full_sky_it_is_mode_counting():
    survey = pcl.Survey(np.full(12 * 16**2, 0.02), pixel_window=False, lmax=29)
    ours = pcl.optimal_bound(survey, THEORY, BANDS).forecast
    counted = pcl.mode_counting(survey, THEORY, BANDS)
    assert 0 < ours.sigma_r_error < 0.04 * ours.sigma_r
    assert ours.sigma_r == pytest.approx(counted.sigma_r, abs=4 * ours.sigma_r_error)
