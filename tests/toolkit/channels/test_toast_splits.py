"""QML on TOAST's two splits, which came from different scans."""

import numpy as np
import pytest
from support.maps.toast import BANDS, PLANCK, ToastMaps, toast_surveys

import purecl_nb as pcl

COUNT = 200


@pytest.fixture(scope="module")
def case(external_data):
    surveys = toast_surveys(external_data / "splits")
    weights = pcl.optimize_weights(pcl.coadd(surveys), PLANCK, BANDS)
    joint = pcl.JointEstimator(weights, {"x": surveys}, qml=110, probes=40)
    return joint, ToastMaps(external_data / "splits", COUNT)


def test_white_noise_gives_no_bias_the_quoted_scatter_and_clean_nulls(case):
    joint, maps = case
    found = [joint({"x": maps.splits("white", i)}) for i in range(COUNT)]
    covariance = joint.covariance(PLANCK, eb=False, accuracy=0.04)
    bb = np.array([x["x", "x"].bb for x in found])
    pulls = (bb - joint.expected(PLANCK)["x", "x"].bb) / covariance.errors["x", "x"].bb
    assert np.abs(pulls.mean(axis=0)).max() < 0.2
    assert np.abs(pulls.std(axis=0) - 1).max() < 0.15
    # The bound for both maps is from dense algebra: benchmarks/real_analysis.py.
    assert pcl.forecast(joint, PLANCK, covariance=covariance).sigma_r < 0.00897 / 0.85

    tests = [joint.null_tests(x, accuracy=0.04)[0] for x in found]
    chances = np.array([list(x.probability.values()) for x in tests])
    assert chances.min() > 1e-5 and 0.02 < np.mean(chances < 0.05) < 0.08


@pytest.mark.parametrize("fault", ["gain", "stripe"])
def test_one_spoilt_split_fails(case, fault):
    joint, maps = case
    a, b = maps.splits("white", 0)
    if fault == "gain":
        a *= 1.2
    else:  # one ring of pixels through the middle, offset by the map's RMS
        pixels = joint.survey.pixels
        rings = np.split(pixels, np.flatnonzero(np.diff(pixels) > 30) + 1)
        a[0, rings[len(rings) // 2]] += a[:, pixels].std()
    (test,) = joint.null_tests(joint({"x": [a, b]}), accuracy=0.04)
    assert min(test.probability.values()) < 1e-4


def test_one_filter_for_both_splits_gives_a_warning(case):
    joint, maps = case
    weights = pcl.Weights(joint.surveys["x"][0], BANDS, joint.weights.sets)
    with pytest.warns(UserWarning, match="so it holds sky"):
        pcl.QMLEstimator(weights, PLANCK, below=110, probes=5)(*maps.splits("white", 0))
