"""Null tests under foregrounds, and of many splits."""

import healpy as hp
import numpy as np
import pytest
from support.surveys.splits import DUST, NSIDE, joint_of, observe, sky, survey

from purecl_nb.toolkit.channels import measured
from purecl_nb.toolkit.engine.engine import Engine

_, EAST, _ = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))


@pytest.fixture(scope="module")
def joint():
    return joint_of({"a": [survey(0.02, 30), survey(0.03, -30)]}, qml=32, probes=40)


def dusty_maps(joint, seed, brightness):
    rng = np.random.default_rng(seed)
    qu = sky(rng) + brightness * np.exp(3 * EAST) * sky(rng, 2 * DUST, DUST)
    return [observe(rng, x, qu) for x in joint.surveys["a"]]


def null_test(joint, maps):
    (test,) = joint.null_tests(joint({"a": maps}), accuracy=0.05)
    return test


def test_clean_maps_pass_under_uneven_dust(joint):
    tests = [null_test(joint, dusty_maps(joint, seed, 0.1)) for seed in range(10)]
    chances = [
        p for x in tests for k, p in x.probability.items() if k not in x.undecided
    ]
    assert len(chances) > 20 and min(chances) > 1e-3


def test_a_stripe_still_fails_under_that_dust(joint):
    maps = dusty_maps(joint, 0, 0.1)
    maps[0][0, np.abs(EAST) < 0.04] += 3 * joint.survey.cut(maps[0]).std()
    assert min(null_test(joint, maps).probability.values()) < 1e-4


def test_a_difference_that_is_mostly_dust_cannot_tell(joint):
    test = null_test(joint, dusty_maps(joint, 0, 5))
    assert test.undecided == ["ee", "bb", "eb", "gain"]
    assert min(test.probability.values()) == 1 and "BB cannot tell" in repr(test)


def test_the_dust_in_a_difference_does_not_pass_for_noise(joint):
    for seed in range(4):
        spectra = joint({"a": dusty_maps(joint, seed, 5)})
        fitted = measured.smooth_noise(joint._pairs, spectra, joint.theory)["a"]
        modelled = measured.modelled_noise(joint._pairs)["a"]
        assert np.max(fitted.mean[:2] / modelled.mean[:2]) < 2


def test_many_splits_are_all_tested_but_drawn_four_at_a_time(monkeypatch):
    sizes, covariance = [], Engine.covariance

    def counting(engine, among, *others):
        sizes.append(len(among))
        return covariance(engine, among, *others)

    monkeypatch.setattr(Engine, "covariance", counting)
    splits = [survey(0.05 * 1.5**i) for i in range(7)]
    joint, rng = joint_of({"a": splits}), np.random.default_rng(0)
    qu = sky(rng)
    maps = [observe(rng, x, qu) for x in splits]
    maps[5] = observe(rng, survey(0.05 * 1.5**5 * 2), qu)
    tests = joint.null_tests(joint({"a": maps}), accuracy=0.1)
    assert max(sizes) == 4 and len(tests) == 21 + 3
    failed = {x.splits for x in tests if min(x.probability.values()) < 1e-5}
    assert {(0, 5), (3, 5), (4, 5)} <= failed and all(5 in x for x in failed)
