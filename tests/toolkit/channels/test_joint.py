"""Channels and splits, against dense algebra, healpy's skies and WMAP."""

from itertools import product

import healpy as hp
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import kstest
from support.brute_force import DenseSky
from support.maps.healpix import (
    dense_noise,
    healpy_alm,
    healpy_map,
    on_pixels,
    red_noise,
    scan_filter,
)
from support.surveys.uneven import THEORY, uneven_patch

import purecl_nb as pcl
from purecl_nb.core.bands import measured_bands

ELL = np.arange(THEORY.lmax + 1).clip(min=2)
DUST = 3e-5 * (ELL / 20) ** -2.2
SCALE = {"a": 0.3, "b": 2.0}
SKY = {
    (x, y): pcl.Theory(THEORY.ee + 2 * dust, THEORY.bb + dust)
    for x, y in ["aa", "ab", "bb"]
    for dust in [SCALE[x] * SCALE[y] * DUST]
}
RED = {"a": {"knee": 15, "slope": -2.5}, "b": {"knee": 25, "slope": -2.0}}
FWHM, SPLITS = {"a": 120.0, "b": 200.0}, {"a": 4, "b": 2}


def channels(nside, radius, lmax, sigma, **extra):
    """Two channels that differ in beam, knee, level and pattern of noise."""
    base = uneven_patch(nside, radius, sigma, lat=-10)
    noises = {"a": base.noise, "b": 2 * base.noise[::-1]}
    options = {"pixel_window": False, "lmax": lmax}
    return {
        x: pcl.Survey.from_pixels(
            nside,
            base.pixels,
            noise,
            fwhm=FWHM[x],
            **RED[x],
            **options,
            **extra.get(x, {}),
        )
        for x, noise in noises.items()
    }


@pytest.mark.filterwarnings("ignore:the pairs of channels cannot all weight")
@pytest.mark.parametrize("kind", ["unequal", "filtered", "alike", "noise alone"])
def test_it_matches_dense_algebra(kind):
    bands, plain, splits = (
        pcl.Bands([9, 19, 29]),
        channels(16, 20, 30, 0.03),
        {"a": 3, "b": 1},
    )
    pixels = plain["a"].pixels
    surveys, filters = plain, dict.fromkeys("ab", np.eye(2 * pixels.size))
    given = SKY
    if kind == "noise alone":  # a bright sky would hide an error in the noise's terms
        given, splits = (
            {x: pcl.Theory(0 * DUST, 0 * DUST) for x in SKY},
            {"a": 2, "b": 1},
        )
    if kind in ("alike", "noise alone"):  # the channels share one pattern of noise
        plain["b"] = pcl.Survey(
            3 * plain["a"].sigma, fwhm=200.0, pixel_window=False, lmax=30, **RED["b"]
        )
    if kind == "filtered":
        matrix = scan_filter(16, pixels, 0)
        surveys, filters["b"] = (
            channels(16, 20, 30, 0.03, b={"filter": matrix}),
            on_pixels(matrix, pixels, pixels),
        )
    weights = pcl.optimize_weights(surveys["a"], THEORY, bands)
    joint, sky = pcl.JointEstimator(weights, surveys, probes=500), DenseSky(16, pixels)
    owners = [x for x, n in splits.items() for _ in range(n)]

    def signal(x, y, spectra):
        smoothed = spectra[:, :31] * plain[x].beam * plain[y].beam
        return (
            filters[x] @ sky.covariance(smoothed, np.zeros(pixels.size)) @ filters[y].T
        )

    def spectra(x, y):
        theory = given[min(x, y), max(x, y)]
        return np.array([theory.ee, theory.bb])

    blocks = {(x, y): signal(x, y, spectra(x, y)) for x, y in product("ab", repeat=2)}
    noise = {
        x: filters[x] @ sum(dense_noise(plain[x], **RED[x])) @ filters[x].T
        for x in "ab"
    }
    total = np.block([[blocks[x, y] for y in owners] for x in owners])
    total += block_diag(*(splits[x] * noise[x] for x in owners))

    pseudo = []
    for band in measured_bands(surveys["a"], bands):
        one = weights.at(band[0])
        e, b = sky.filters(one.e[None], *band)[0], sky.filters(one.b, *band)[1]
        eb = e.T @ b
        pseudo.append([e.T @ e, b.T @ b, (eb + eb.T) / 2, (eb - eb.T) / 2])
    covariance, forms, own = (
        joint.covariance(given, splits=splits, accuracy=0.03),
        [],
        {},
    )
    for x, y, name in covariance.labels:
        matrix = joint._pairs.decouplings[x, y].matrix
        missing = 4 - len(matrix)  # a channel has no odd spectrum with itself
        ee, bb, even, odd = np.einsum(
            "sbtg,gtij->sbij", np.pad(matrix, 2 * [(0, missing), (0, 0)]), pseudo
        )
        own[x, y, name] = {"ee": ee, "bb": bb, "eb": even + odd, "be": even - odd}[name]
        used = np.outer(np.equal(owners, x), np.equal(owners, y)) * 1.0
        if splits[x] > 1:
            np.fill_diagonal(used, 0)
        forms += [np.kron(used / used.sum(), matrix) for matrix in own[x, y, name]]
    forms = (forms + np.swapaxes(forms, 1, 2)) / 2
    exact = 2 * np.tensordot(*2 * [forms @ total], ([1, 2], [2, 1]))
    errors = np.sqrt(np.diag(exact))

    def vector(result):
        return np.ravel([getattr(result[x, y], k) for x, y, k in covariance.labels])

    bias = vector(joint.noise_bias) * np.repeat([x[:2] == ("b", "b") for x in own], 2)
    mean = np.tensordot(forms, total) - bias
    limit = 1e-6
    assert np.abs((vector(joint.expected(given)) - mean) / errors).max() < limit
    data = np.random.default_rng(0).normal(size=(len(owners), 2, pixels.size))
    maps = plain["a"].expand(data)
    with pytest.warns(UserWarning, match="b has one map"):
        found = joint({"a": list(maps[:-1]), "b": maps[-1]})
    assert vector(found) + bias == pytest.approx(forms @ data.ravel() @ data.ravel())
    assert np.array_equal(found["b", "a"].eb, found["a", "b"].be)
    assert (
        np.abs(
            (vector(covariance.errors) - errors) / vector(covariance.uncertainty)
        ).max()
        < 4
    )
    assert np.abs((covariance.matrix - exact) / np.outer(errors, errors)).max() < 0.25

    e, b = sky.modes(14)  # a sky whose only power is in E of a with B of b
    lone = (
        filters["a"]
        @ e.T
        @ b
        @ filters["b"].T
        * plain["a"].beam[14]
        * plain["b"].beam[14]
    )
    response = [np.tensordot(own["a", "b", name], lone) for name in ("eb", "be")]
    assert joint.windows["a", "b"][2:, :, 2, 14] == pytest.approx(
        np.array(response), abs=limit * np.max(response)
    )


@pytest.fixture(scope="module")
def joint():
    surveys = channels(32, 32, 64, 0.03)
    weights = pcl.optimize_weights(surveys["a"], SKY["a", "a"], pcl.Bands([12, 30, 50]))
    return pcl.JointEstimator(weights, surveys)


def healpy_splits(joint, seed):
    rng, maps = np.random.default_rng(seed), {}
    cmb, dust = healpy_alm(rng, 64), healpy_alm(rng, 64)
    for x, survey in joint.surveys.items():
        sky = healpy_map(cmb, THEORY.ee, THEORY.bb, 32, FWHM[x])
        sky += SCALE[x] * healpy_map(dust, 2 * DUST, DUST, 32, FWHM[x])
        sigma = survey.expand(survey.noise) * np.sqrt(SPLITS[x])
        maps[x] = [
            sky + sigma * red_noise(rng, 32, 64, **RED[x]) for _ in range(SPLITS[x])
        ]
    return maps


def test_healpy_skies_have_the_quoted_mean_errors_correlations_and_nulls(joint):
    count, covariance = 300, joint.covariance(SKY, splits=SPLITS, accuracy=0.015)
    results = [joint(healpy_splits(joint, seed)) for seed in range(count)]
    vectors = np.array(
        [
            np.ravel([getattr(r[x, y], k) for x, y, k in covariance.labels])
            for r in [joint.expected(SKY), *results]
        ]
    )
    errors = np.sqrt(np.diag(covariance.matrix))
    offsets = (vectors[1:] - vectors[0]) / errors
    quoted = covariance.matrix / np.outer(errors, errors)
    figures = (
        np.abs(offsets.mean(axis=0)).max(),
        np.abs(offsets.std(axis=0) - 1).max(),
        np.abs(np.corrcoef(offsets.T) - quoted).max(),
    )
    print("worst bias, error and correlation:", np.round(figures, 3))
    assert np.all(figures < np.array([3.5, 3.5 * 0.8, 4]) / np.sqrt(count))
    whitened = np.linalg.solve(np.linalg.cholesky(quoted), offsets.T)
    assert np.mean(whitened**2) == pytest.approx(1, abs=0.08)

    for x in "ab":
        noise = np.array([r.noise[x].bb for r in results])
        pulls = (noise.mean(axis=0) - joint.noise_bias[x, x].bb) / noise.std(axis=0)
        assert np.abs(pulls).max() < 3.5 / np.sqrt(count)
    tests = [joint.null_tests(r, accuracy=0.015) for r in results]
    assert len(tests[0]) == 6 + 3 + 1
    for index in 0, 6, 9:
        chi2 = [t[index].chi2[name] for t in tests for name in ("ee", "bb", "eb")]
        assert np.mean(chi2) == pytest.approx(2, rel=0.15)
        assert (
            kstest([t[index].probability["bb"] for t in tests], "uniform").pvalue > 1e-3
        )


def test_a_spoilt_split_fails_its_own_null_tests_only(joint):
    maps = healpy_splits(joint, 0)
    maps["a"][1] += (
        healpy_map(healpy_alm(np.random.default_rng(1), 64), DUST, DUST, 32) * 3
    )
    for test in joint.null_tests(joint(maps), accuracy=0.05):
        if len(test.splits) == 2:
            spoilt = test.channel == "a" and 1 in test.splits
            assert (test.probability["bb"] < 1e-6) == spoilt, test


def test_spectra_from_splits_ignore_the_noise_model(joint):
    wrong = {
        x: pcl.Survey(3 * s.sigma, fwhm=s.fwhm, pixel_window=False, lmax=64)
        for x, s in joint.surveys.items()
    }
    maps = healpy_splits(joint, 0)
    ours, theirs = joint(maps), pcl.JointEstimator(joint.weights, wrong)(maps)
    for pair in ours:
        assert np.array(ours[pair]) == pytest.approx(np.array(theirs[pair]))


def test_leaving_eb_out_keeps_the_errors_of_splits(joint):
    whole, short = (
        joint.covariance(SKY, splits=SPLITS, accuracy=0.04, eb=x) for x in (True, False)
    )
    rows = whole.rows(*short.labels)
    assert np.diag(short.matrix) == pytest.approx(np.diag(whole.matrix)[rows], rel=0.05)
    assert len(short.replicas) == len(whole.replicas)


def test_one_channel_is_the_plain_estimator(joint):
    plain, (one, other, *_) = pcl.Estimator(joint.weights), healpy_splits(joint, 0)["a"]
    alone = pcl.JointEstimator(joint.weights, {"a": joint.weights.survey})
    assert np.array(alone({"a": [one, other]})["a", "a"])[:3] == pytest.approx(
        np.array(plain(one, other))
    )
    assert alone.covariance(THEORY, accuracy=0.2).matrix == pytest.approx(
        plain.covariance(THEORY, accuracy=0.2).matrix
    )


def test_a_wide_beam_is_continued_past_its_own_band_limit(joint):
    sigma, options = joint.surveys["b"].sigma, {"fwhm": 600.0, "pixel_window": False}
    short, long = pcl.Survey(sigma, **options), pcl.Survey(sigma, lmax=64, **options)
    assert short.lmax < 50
    ours, theirs = (pcl.JointEstimator(joint.weights, {"b": x}) for x in (short, long))
    assert ours.windows["b", "b"] == pytest.approx(theirs.windows["b", "b"])


def test_bad_channels_skies_and_maps_are_named(joint):
    a, maps = joint.surveys["a"], healpy_splits(joint, 0)
    impossible = SKY | {("a", "b"): pcl.Theory(THEORY.ee, 100 * THEORY.bb)}
    framed = {x: pcl.Survey(a.sigma, frame=x) for x in "CG"}

    def make(surveys):
        return lambda: pcl.JointEstimator(joint.weights, surveys)

    for call, cause in [
        (make({}), "by name"),
        (make(framed), "one frame"),
        (make({"c": pcl.Survey(np.ones(12 * 16**2))}), "'c' has nside 16"),
        (make({"c": a.restrict(np.arange(12 * 32**2) != a.pixels[5])}), "lacks 1 of"),
        (lambda: joint({"a": maps["a"]}), "must name the channels"),
        (lambda: joint(maps | {"b": []}), "'b' has no maps"),
        (lambda: joint(maps | {"b": 2 * maps["b"][:1]}), "0 and 1 of 'b' are the same"),
        (lambda: joint.expected({("a", "a"): THEORY}), "between 'a' and 'b'"),
        (lambda: joint.covariance(impossible), "BB at l = .* is not a covariance"),
        (lambda: joint.covariance(SKY, splits={"a": 2, "b": 0}), "whole numbers"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.filterwarnings("ignore:. has one map")
def test_wmap_v_and_w_are_two_channels_with_their_own_beams(external_data):
    paths = {
        x: external_data / f"maps/wmap_band_iqumap_r9_7yr_{x}_v4_udgraded32.fits"
        for x in "VW"
    }
    maps = {x: pcl.read_qu(path, unit="mK") for x, path in paths.items()}
    latitude = hp.pix2ang(32, np.arange(12 * 32**2), lonlat=True)[1]
    x = np.clip((np.abs(latitude) - 20) / 30, 0, 1)
    window, bands = (
        x - np.sin(2 * np.pi * x) / (2 * np.pi),
        pcl.Bands([2, 12, 24, 40, 64]),
    )
    surveys = {
        name: pcl.Survey.from_hits(window > 0, depth=depth, fwhm=fwhm, aliasing=False)
        for name, depth, fwhm in [("V", 600, 21.0), ("W", 700, 13.2)]
    }
    joint = pcl.JointEstimator(pcl.pure_weights(surveys["V"], window, bands), surveys)
    found, errors = joint(maps)["V", "W"], joint.covariance(THEORY, accuracy=0.1).errors
    print(found, errors["V", "W"], sep="\n")
    assert np.abs(found.bb[1:] / errors["V", "W"].bb[1:]).max() < 4
    # One survey with the geometric mean of the beams must give the same cross-spectrum.
    beam = np.sqrt(surveys["V"].beam * surveys["W"].beam)
    mean = pcl.Survey(surveys["V"].sigma, beam=beam, aliasing=False)
    plain = pcl.Estimator(pcl.pure_weights(mean, window, bands))(*maps.values())
    ours = np.array([found.ee, found.bb, (found.eb + found.be) / 2])
    assert ours == pytest.approx(np.array(plain))
