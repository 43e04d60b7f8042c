"""Estimators that know a filter only from pairs, on skies that healpy made."""

from dataclasses import replace

import numpy as np
import pytest
from support.maps.healpix import PLANCK, POWER_LAW, small_map_maker

import purecl_nb as pcl
from purecl_nb.toolkit.engine.covariance import Sampling
from purecl_nb.toolkit.running.parallel import Work
from purecl_nb.toolkit.simulated.engine import SimulatedEngine

BANDS, PAIRS, SKIES = pcl.Bands([15, 35, 55]), 100, 150
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def maker():
    return small_map_maker()


@pytest.fixture(scope="module")
def pairs(maker):
    return maker.pairs("e", 3 * PAIRS), maker.pairs("b", PAIRS)


@pytest.fixture(scope="module")
def taper(maker):
    return pcl.pure_weights(maker.plain, pcl.taper(maker.plain, edge=8), BANDS)


def check(found, expected, errors, pairs):
    """Hold bandpowers, (sky, ...), to their mean and to within 20% of their errors."""
    bias, scatter = (found.mean(axis=0) - expected) / errors, found.std(axis=0) / errors
    assert np.abs(bias).max() < 3.5 * np.sqrt(1 / len(found) + 1 / pairs)
    assert np.abs(scatter - 1).max() < 0.2 + 2 / np.sqrt(2 * len(found))


def test_one_map_is_unbiased_and_qml_beats_the_taper(maker, pairs, taper):
    rng, (e, b) = np.random.default_rng(0), pairs
    noise = [maker.noise(rng) for _ in range(PAIRS)]
    few, many = (
        replace(taper, survey=maker.survey(pcl.SimulatedFilter(x, b, noise=noise)))
        for x in (e[:PAIRS], e)
    )
    estimators = pcl.Estimator(few), pcl.QMLEstimator(many, PLANCK, below=55)
    theory = replace(PLANCK, bb=PLANCK.bb + 0.05 * PLANCK.bb_tensor)
    maps = [
        maker.filtered(maker.sky(rng, theory.ee, theory.bb)) + maker.noise(rng)
        for _ in range(SKIES)
    ]
    scatters = []
    for estimator in estimators:
        found = np.array([estimator(qu) for qu in maps])
        errors = np.array(estimator.covariance(theory, accuracy=0.03).errors)
        check(found, np.array(estimator.expected(theory)), errors, pairs=50)
        scatters.append(found[:, 1].std(axis=0))
    assert np.all(scatters[1] < 0.8 * scatters[0])
    budget = pcl.simulation_budget(estimators[1], theory)
    assert (budget.used["e"], budget.shaping) == (50, 250)


def test_splits_with_their_own_filters_beside_a_channel_with_none(maker, pairs, taper):
    makers, rng = [maker, small_map_maker(tilt=-40)], np.random.default_rng(1)

    def survey(one):
        e, b = ([(x, one.filtered(x)) for x, _ in kind[:60]] for kind in pairs)
        return one.survey(pcl.SimulatedFilter(e, b))

    def maps(sky):
        sigma = maker.plain.expand(np.sqrt(2) * maker.plain.noise)
        return {
            "ground": [x.filtered(sky) + x.noise(rng) for x in makers],
            "space": [sky + sigma * rng.normal(size=sky.shape) for _ in "ab"],
        }

    channels = {"ground": [survey(x) for x in makers], "space": maker.plain}
    with pytest.warns(UserWarning, match="cannot all weight the sky alike"):
        joint = pcl.JointEstimator(taper, channels)
    results = [joint(maps(maker.sky(rng, PLANCK.ee, PLANCK.bb))) for _ in range(SKIES)]
    noise = [maps(np.zeros((2, 12 * 32**2))) for _ in range(40)]
    for given in {"splits": 2}, {"noise": noise}:
        covariance = joint.covariance(PLANCK, accuracy=0.04, **given)
        found = np.array([x.vector(covariance.labels) for x in results])
        expected = joint.expected(PLANCK).vector(covariance.labels)
        check(found, expected, np.sqrt(np.diag(covariance.matrix)), pairs=60)
    tests = [joint.null_tests(one, accuracy=0.04)[0] for one in results[:60]]
    for name in "ee", "bb", "eb":  # each chi2 has the mean 2, and a scatter of 2
        mean = np.mean([test.chi2[name] for test in tests])
        assert mean == pytest.approx(2, abs=1)


def test_the_quoted_doubt_is_the_scatter_between_sets_of_pairs(maker, pairs, taper):
    (e, b), signal = pairs, maker.plain.signal(PLANCK)[None, None]
    predicted, variances = [], []
    for start in range(0, len(e), 10):
        survey = maker.survey(pcl.SimulatedFilter(e[start : start + 10], b[:8]))
        engine = SimulatedEngine(taper, [survey], probes=1, seed=0, work=Work())
        predicted.append(engine.sky_mean(signal, [0])[0, 0, :3].ravel())
        rows = engine.simulation_errors([0], [np.ones((1, 1))], signal, Sampling())["e"]
        variances.append(np.sum(rows**2, axis=0))
    ratios = np.std(predicted, axis=0, ddof=1) / np.sqrt(np.mean(variances, axis=0))
    assert ratios == pytest.approx(1, abs=3.5 / np.sqrt(2 * len(predicted)))


def test_power_law_skies_give_a_warning_with_the_doubt(maker, taper):
    e, b = (maker.pairs(kind, 20, POWER_LAW) for kind in "eb")
    weights = replace(taper, survey=maker.survey(pcl.SimulatedFilter(e, b)))
    with pytest.warns(UserWarning, match=r"in doubt by up to \d.\d error bars"):
        pcl.Estimator(weights)
