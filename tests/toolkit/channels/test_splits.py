"""Splits that each have their own noise, footprint and filter, with and without QML."""

from itertools import product

import healpy as hp
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import kstest
from support.brute_force import DenseSky, disc
from support.maps.healpix import on_pixels
from support.surveys.splits import BANDS, LMAX, PLANCK, joint_of, observe, sky, survey

import purecl_nb as pcl
from purecl_nb.toolkit.qml import filters as qml_filters


@pytest.mark.parametrize("below", [None, 29])
def test_mean_and_covariance_match_dense_algebra(below):
    """The forms are read off from unit maps, and the covariance is built apart."""
    pixels, size = disc(16, 0, -10, 20), 2 * disc(16, 0, -10, 20).size
    options = {"pixels": pixels, "lmax": 30}
    every = [
        survey(0.01, 30, **options),
        survey(0.02, -30, **options),
        survey(0.03, 30, fwhm=120.0, **options),
    ]
    weights = pcl.optimize_weights(every[0], PLANCK, pcl.Bands([9, 19, 29]))
    with pytest.warns(UserWarning, match="cannot all weight the sky alike"):
        joint = pcl.JointEstimator(
            weights, {"a": every[:2], "b": every[2]}, qml=below, probes=600
        )
    pairs, covariance = joint._pairs, joint.covariance(PLANCK, accuracy=0.03)

    units = np.tile(np.eye(size).reshape(size, 2, -1), (3, 1, 1))
    between = pairs.engine.evaluate(units, np.repeat(range(3), size))
    forms = []
    for a, b, name in covariance.labels:
        matrix = pairs.decouplings[a, b].matrix
        ee, bb, even, *odd = np.einsum(
            "sbtg,ijtg->sbij", matrix, between[:, :, : len(matrix)]
        )
        own = {"ee": ee, "bb": bb, "eb": even + sum(odd), "be": even - sum(odd)}[name]
        forms += list(own * np.kron(pairs.mixtures[a, b], np.ones((size, size))))
    forms = (forms + np.swapaxes(forms, 1, 2)) / 2

    dense, spectra = DenseSky(16, pixels), np.array([PLANCK.ee, PLANCK.bb])[:, :31]
    filters = [on_pixels(x.filter.operator, pixels, pixels) for x in every]
    blocks = [[None] * 3 for _ in every]
    for i, j in product(range(3), repeat=2):
        smoothed = dense.covariance(
            spectra * every[i].beam * every[j].beam, 0.0 * pixels
        )
        blocks[i][j] = filters[i] @ smoothed @ filters[j].T
    noise = block_diag(
        *(x.noise[0] ** 2 * f @ f.T for x, f in zip(every, filters, strict=True))
    )
    total = np.block(blocks) + noise
    exact = 2 * np.tensordot(*2 * [forms @ total], ([1, 2], [2, 1]))
    errors, labels = np.sqrt(np.diag(exact)), covariance.labels

    bias = np.tensordot(forms, noise)  # only b has any, since it has one map
    assert not bias[:-6].any()
    assert joint.noise_bias.vector(labels)[-6:] / errors[-6:] == pytest.approx(
        bias[-6:] / errors[-6:], abs=1e-4
    )
    mean = np.tensordot(forms, total) - bias
    assert np.abs((joint.expected(PLANCK).vector(labels) - mean) / errors).max() < 1e-3
    data = 0.05 * np.random.default_rng(0).normal(size=(3, 2, pixels.size))
    maps = every[0].expand(data)
    with pytest.warns(UserWarning):
        found = joint({"a": list(maps[:2]), "b": maps[2]}).vector(labels)
    assert found + bias == pytest.approx(forms @ data.ravel() @ data.ravel(), rel=1e-4)
    pulls = (covariance.errors.vector(labels) - errors) / covariance.uncertainty.vector(
        labels
    )
    assert np.abs(pulls).max() < 4
    assert np.abs((covariance.matrix - exact) / np.outer(errors, errors)).max() < 0.25


def test_maps_that_share_a_filter_share_its_solves(monkeypatch):
    made = []
    inverse = qml_filters.InverseCovariance
    monkeypatch.setattr(
        qml_filters, "InverseCovariance", lambda *x: made.append(x[0]) or inverse(*x)
    )
    scans = [survey(0.02, 30), survey(0.03, -30)]
    joint_of({"a": scans, "b": [survey(0.01, 30), survey(0.05, -30)]}, qml=16, probes=5)
    assert [x.noise[0] for x in made] == [0.01, 0.05]  # those of the deepest channel


def test_unequal_splits_are_weighted_by_their_noise():
    """With noise alone, the least variance of a mean over pairs has a closed form."""
    variances, empty = (
        np.array([1, 1, 1, 9.0]),
        pcl.Theory(0 * PLANCK.ee, 0 * PLANCK.bb),
    )
    joint = joint_of({"a": [survey(x**0.5) for x in variances], "unit": survey(1.0)})
    errors = joint.covariance(empty, eb=False, accuracy=0.015).errors
    # A map of variance 1 has 2 / modes, and a pair has N_i N_j / modes.
    information = np.sum(np.triu(1 / np.outer(variances, variances), 1))
    ratio = errors["a", "a"].bb / errors["unit", "unit"].bb
    assert ratio == pytest.approx(np.full(3, (2 * information) ** -0.5), rel=0.06)


@pytest.fixture(scope="module", params=["filters", "depths"])
def unequal(request):
    splits = [survey(0.004, 30), survey(0.006, -30)]
    if request.param == "depths":
        splits = [survey(0.01 * x**0.5) for x in (1, 1, 1, 2)]
    return splits, joint_of({"a": splits})


def clean_maps(splits, seed):
    rng = np.random.default_rng(seed)
    qu = sky(rng)
    return [observe(rng, x, qu) for x in splits]


def test_clean_splits_are_unbiased_and_their_null_tests_uniform(unequal):
    (splits, joint), count = unequal, 300
    found = [joint({"a": clean_maps(splits, seed)}) for seed in range(count)]
    for values, mean in [
        ([x["a", "a"].bb for x in found], joint.expected(PLANCK)["a", "a"].bb),
        ([x.noise["a"].ee for x in found], joint.noise_bias["a", "a"].ee),
    ]:
        pulls = (np.mean(values, axis=0) - mean) / np.std(values, axis=0)
        assert np.abs(pulls).max() < 3.5 / np.sqrt(count)
    tests = [joint.null_tests(x) for x in found]
    for index in {0, len(tests[0]) - 1}:
        for name in tests[0][index].chi2:
            chances = np.array([x[index].probability[name] for x in tests])
            # The sky that unequal filters leave is more skewed than is assumed, so
            # their tests are a little lenient. None may fail too often.
            assert kstest(chances, "uniform").statistic < 0.15, name
            side = "greater" if splits[0].filter else "two-sided"
            assert kstest(chances, "uniform", alternative=side).pvalue > 1e-3, name
            assert np.mean(chances) < 0.65, name
            assert np.mean(chances < 0.01) < 0.035 and chances.min() > 1e-6, name


@pytest.mark.parametrize("fault", ["gain", "stripe"])
def test_one_spoilt_split_fails(unequal, fault):
    splits, joint = unequal
    maps = clean_maps(splits, 0)
    if fault == "gain":
        maps[0] *= 1.2
    else:  # it has to stand out from the sky that the two filters leave
        _, east, _ = hp.pix2vec(16, np.arange(3072))
        height = 5 if splits[0].filter else 2
        maps[0][0, np.abs(east) < 0.04] += height * splits[0].cut(maps[0]).std()
    test = joint.null_tests(joint({"a": maps}))[0]
    assert min(test.probability.values()) < 1e-4


def test_weights_are_cut_to_the_pixels_of_every_split():
    whole = survey(0.02)
    part = whole.restrict(np.arange(3072) != whole.pixels[3])
    assert np.array_equal(pcl.coadd([whole, part]).pixels, part.pixels)
    assert pcl.coadd([whole, part]).noise == pytest.approx(0.02 / np.sqrt(2))
    weights = pcl.optimize_weights(whole, PLANCK, BANDS)
    with pytest.warns(UserWarning, match="1 of the weights' .* coadd"):
        joint = pcl.JointEstimator(weights, {"a": [whole, part]})
    assert (
        np.array_equal(joint.survey.pixels, part.pixels) and joint.survey.lmax == LMAX
    )


def test_bad_lists_are_named(unequal):
    splits, joint = unequal
    for call, cause in [
        (lambda: joint({"a": clean_maps(splits, 0)[:1]}), "needs as many maps, not 1"),
        (lambda: joint.covariance(PLANCK, splits={"a": 3}), "splits, not 3"),
        (lambda: joint.covariance(joint.expected(PLANCK)), "not measured"),
        (lambda: pcl.JointEstimator(joint.weights, {"a": []}), "must be a Survey"),
        (lambda: pcl.JointEstimator(joint.weights, {"a": splits}, qml=9), "no band"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
