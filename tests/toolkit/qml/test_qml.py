from dataclasses import replace

import numpy as np
import pytest
from support.surveys.uneven import THEORY, dense_fisher, uneven_patch

import purecl_nb as pcl
from purecl_nb.core.cap import bound_from_fisher
from purecl_nb.toolkit.qml.bound import fisher_templates

SURVEY, BANDS = uneven_patch(16, 26, 0.02, fwhm=240.0), pcl.Bands([8, 16, 24, 32])


@pytest.fixture(scope="module")
def weights():
    return pcl.optimize_weights(SURVEY, THEORY, BANDS)


def test_it_nearly_reaches_the_dense_bound(weights):
    fisher = dense_fisher(SURVEY, THEORY, fisher_templates(SURVEY, THEORY, BANDS))
    bound = bound_from_fisher(SURVEY, THEORY, BANDS, fisher[None]).bb
    errors = pcl.QMLEstimator(weights, THEORY, below=32).covariance(THEORY).errors.bb
    efficiency = (bound / errors)[:2]  # the third borders on a pseudo-Cl guard
    assert np.all(efficiency > 0.9) and np.all(efficiency < 1.06)
    assert errors[0] < pcl.Estimator(weights).covariance(THEORY).errors.bb[0]


def test_it_is_unbiased_with_the_wrong_ee_and_its_joint_covariance_holds(weights):
    estimator = pcl.QMLEstimator(weights, replace(THEORY, ee=1.1 * THEORY.ee), below=24)
    results = [estimator(pcl.simulate(SURVEY, THEORY, seed=i)) for i in range(400)]
    assert type(results[0]) is pcl.Spectra
    covariance = estimator.covariance(THEORY)
    offsets = (np.array(results) - estimator.expected(THEORY)).reshape(400, -1)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance.matrix), offsets.T)
    assert np.abs(whitened.mean(axis=1)).max() < 4 / np.sqrt(400)
    assert np.abs(np.cov(whitened) - np.eye(9)).max() < 0.35


def test_a_limit_under_the_first_band_is_refused(weights):
    with pytest.raises(ValueError, match="lowest one ends at 16"):
        pcl.QMLEstimator(weights, THEORY, below=12)
