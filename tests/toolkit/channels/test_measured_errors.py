"""Errors from the data, from noise maps and from simulations, against the scatter."""

import numpy as np
import pytest
from support.surveys.splits import (
    BANDS,
    DUST,
    ELL,
    PLANCK,
    joint_of,
    observe,
    sky,
    survey,
)

import purecl_nb as pcl
from purecl_nb.toolkit.channels.sky_fit import fit_sky

COLOUR, KNEE, COUNT = {"low": -0.4, "high": 1.0}, 30, 300


def channel_maps(joint, seed, noise_alone=False):
    """Dust, anticorrelated between the channels, and red noise: both undeclared."""
    rng = np.random.default_rng(seed)
    cmb, dust = sky(rng), sky(rng, 2 * DUST, DUST)
    return {
        name: [
            observe(rng, x, (not noise_alone) * (cmb + COLOUR[name] * dust), KNEE)
            for x in splits
        ]
        for name, splits in joint.surveys.items()
    }


@pytest.fixture(scope="module")
def case():
    channels = {x: [survey(0.03, 30), survey(0.04, -30)] for x in COLOUR}
    joint = joint_of(channels, qml=32)
    found = [joint(channel_maps(joint, seed)) for seed in range(COUNT)]
    labels = [(*pair, "bb") for pair in joint.pairs]
    return joint, found, labels, np.std([x.vector(labels) for x in found], axis=0)


def test_errors_from_the_data_follow_the_scatter_where_the_model_does_not(case):
    joint, found, labels, scatter = case
    modelled = joint.covariance(PLANCK, eb=False, accuracy=0.1).errors.vector(labels)
    assert np.median(modelled / scatter) < 0.3
    own = [joint.covariance(x, eb=False, accuracy=0.1) for x in found[:12]]
    ratios = np.mean([x.errors.vector(labels) for x in own], axis=0) / scatter
    print(ratios.round(2))
    assert np.abs(ratios - 1).max() < 0.3
    assert joint.smooth_sky(found[0])["low", "high"].bb[20] < 0


def test_noise_maps_and_simulations_give_the_scatter_and_an_uncertainty(case):
    joint, found, labels, scatter = case
    noise = [channel_maps(joint, 1000 + i, noise_alone=True) for i in range(40)]
    true_sky = {
        (a, b): pcl.channels.sky.CrossTheory(PLANCK.ee + 2 * dust, PLANCK.bb + dust)
        for a, b in joint.pairs
        for dust in [COLOUR[a] * COLOUR[b] * DUST]
    }
    with_maps = joint.covariance(true_sky, noise=noise, eb=False)
    simulated = pcl.simulated_covariance(found, eb=False)
    assert simulated.errors.vector(labels) == pytest.approx(scatter, rel=0.01)
    spread = np.hypot(*(x.uncertainty.vector(labels) for x in (with_maps, simulated)))
    assert np.abs((with_maps.errors.vector(labels) - scatter) / spread).max() < 3.5
    # For Gaussian bandpowers it would be 1 / sqrt(2 n). These have longer tails.
    fraction = np.median(simulated.uncertainty.vector(labels) / scatter)
    assert 0.8 < fraction * np.sqrt(2 * COUNT) < 1.8


def test_too_few_or_repeated_simulations_are_named(case):
    joint, found, *_ = case
    maps = channel_maps(joint, 0, noise_alone=True)
    with pytest.warns(UserWarning, match="multiply the inverse covariance by 0.46"):
        pcl.simulated_covariance(found[:58])  # 30 bandpowers
    for call, cause in [
        (lambda: pcl.simulated_covariance(found[:20]), "at least 33"),
        (lambda: pcl.simulated_covariance(found + found[:1]), "are the same"),
        (lambda: pcl.simulated_covariance([]), "give a list"),
        (lambda: joint.covariance(found[0], noise=[maps]), "at least 10"),
        (lambda: joint.covariance(found[0], noise=10 * [maps]), "are the same"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_a_hamimeche_lewis_likelihood_gets_positive_matrices(case, tmp_path):
    joint, found, *_ = case
    names = list(COLOUR)

    def least_eigenvalue(spectra, noise):
        sums = [[spectra[a, b].bb + noise[a, b].bb for b in names] for a in names]
        return np.linalg.eigvalsh(np.transpose(sums)).min()

    as_modelled = [least_eigenvalue(x, joint.noise_bias) for x in found[:40]]
    assert min(as_modelled) < 0
    assert all(
        least_eigenvalue(x, joint.likelihood_noise(x, PLANCK)) > 0 for x in found[:40]
    )

    worst = found[np.argmin(as_modelled)]
    covariance = joint.covariance(PLANCK, eb=False, accuracy=0.3)
    options = {"content": "cross", "bandpasses": {"low": 90, "high": 220}}
    pcl.write_sacc(
        tmp_path / "c.fits", joint, worst, covariance, fiducial=PLANCK, **options
    )
    data, noise, fiducial = (
        pcl.read_sacc(tmp_path / f"c{x}.fits").spectra
        for x in ("", "_noise", "_fiducial")
    )
    assert least_eigenvalue(data, noise) > 0 and least_eigenvalue(fiducial, noise) > 0


def test_the_fitted_sky_does_not_pull_r_down():
    """Wishart matrices of few modes, with dust, and a fit of r and of the dust."""
    rng, modes = np.random.default_rng(0), np.array([10, 20, 30])
    cmb, dust = np.ones((2, 2)), np.outer([0.15, 1], [0.15, 1])
    least = np.tile(0.5 * cmb + np.diag([1.0, 3.0]), (3, 1, 1))
    shapes = np.array([[2, 1.2, 0.8], [1, 1, 1], [0.2, 1, 2.0]])

    def fit_r(data, model):
        weighted = [np.linalg.inv(model) @ x for x in (cmb, dust, data - least)]
        fisher = np.einsum("b,pbij,qbji->pq", modes / 2, weighted, weighted)
        return np.linalg.solve(fisher[:2, :2], fisher[:2, 2])[0]

    fits, truth = [], least + 300 * dust
    for _ in range(150):
        fields = [np.linalg.cholesky(truth[0]) @ rng.normal(size=(2, n)) for n in modes]
        data = np.array([x @ x.T / x.shape[1] for x in fields])
        excess = np.einsum("bkij,kb->bij", fit_sky(data, least, shapes, modes), shapes)
        assert np.linalg.eigvalsh(excess).min() > -1e-9
        fits.append([fit_r(data, truth), fit_r(data, least + excess)])
    known, fitted = np.transpose(fits)
    assert abs(np.mean(fitted - known)) < 0.15 * fitted.std()


def test_two_maps_of_one_survey_measure_their_own_noise():
    stated, true = survey(0.05), survey(0.15)
    estimator = pcl.Estimator(pcl.optimize_weights(stated, PLANCK, BANDS))
    rng = np.random.default_rng(0)
    pairs = [
        [observe(rng, true, qu) for _ in "ab"]
        for qu in (sky(rng) for _ in range(COUNT))
    ]
    scatter = pcl.simulated_covariance([estimator(*maps) for maps in pairs]).errors.bb
    own = [
        pcl.measured_covariance(estimator, x, PLANCK, accuracy=0.1) for x in pairs[:10]
    ]
    ratios = np.mean([x.errors.bb for x in own], axis=0) / scatter
    assert ratios.min() > 0.8
    assert np.abs(ratios - 1).max() < 0.25
    noise = [[observe(rng, true, 0) for _ in "ab"] for _ in range(50)]
    with_maps = pcl.measured_covariance(estimator, pairs[0], PLANCK, noise=noise)
    assert with_maps.errors.bb[1:] == pytest.approx(scatter[1:], rel=0.25)
    assert with_maps.errors.bb[0] == pytest.approx(scatter[0], rel=0.3)  # of few modes


@pytest.mark.quick
def test_a_declared_red_noise_gets_the_level_that_the_splits_show():
    """The maps are white, and the red part that is declared is 3 to 20 times that."""
    white, red = survey(0.1), survey(0.1, knee=50, slope=-2.0)
    joint, rng = joint_of({"a": red}), np.random.default_rng(0)
    qu = sky(rng)
    spectra = joint({"a": [observe(rng, survey(0.2), qu) for _ in range(4)]})
    options = {"eb": False, "accuracy": 0.05}
    found = joint.covariance(spectra, **options).errors["a", "a"].bb
    as_it_is = pcl.JointEstimator(joint.weights, {"a": white})
    right = as_it_is.covariance(PLANCK, splits=4, **options).errors["a", "a"].bb
    assert np.all((found > 0.7 * right) & (found < 2 * right))


def test_a_steep_foreground_is_fitted_below_the_lowest_band():
    """Through a filter, that sky gives much of the lowest band's variance."""
    splits, rng = [survey(0.03, 30), survey(0.04, -30)], np.random.default_rng(0)
    joint, steep = joint_of({"a": splits}, qml=32, probes=5), 2000 * DUST / ELL
    levels = []
    for _ in range(15):
        qu = sky(rng, PLANCK.ee + 2 * steep, steep)
        spectra = joint({"a": [observe(rng, x, qu) for x in splits]})
        levels.append(joint.smooth_sky(spectra)["a", "a"].bb[6] / steep[6])
    assert min(levels) > 0.1 and 0.5 < np.median(levels) < 1.5


def test_a_forecast_for_channels_can_fit_foregrounds():
    """A foreground that no prior lets vary costs nothing but the freedom of A_lens."""
    joint = joint_of({"low": survey(0.01), "high": survey(0.02)})
    covariance = joint.covariance(PLANCK, eb=False, accuracy=0.1)
    slope = np.array([COLOUR[a] * COLOUR[b] * DUST for a, b in joint.pairs])
    plain, fixed, free = (
        pcl.forecast(joint, PLANCK, covariance=covariance, foregrounds=x)
        for x in ([], [(slope, 1e-9)], [(slope, np.inf)])
    )
    assert plain.sigma_r < fixed.sigma_r < free.sigma_r
    assert "foregrounds left out" in repr(plain) and "foregrounds fitted" in repr(free)

    labels = [(*pair, "bb") for pair in joint.pairs]
    zero, rows = 0 * DUST, covariance.rows(*labels)
    skies = [pcl.Theory(zero, PLANCK.bb_tensor), pcl.Theory(zero, PLANCK.bb)]
    skies.append(
        {
            x: pcl.channels.sky.CrossTheory(zero, y)
            for x, y in zip(joint.pairs, slope, strict=True)
        }
    )
    design = np.transpose([joint.expected(x).vector(labels) for x in skies])
    root = np.linalg.cholesky(covariance.matrix[np.ix_(rows, rows)])
    estimator_of_r = np.linalg.pinv(np.linalg.solve(root, design))[0]
    assert free.sigma_r == pytest.approx(np.linalg.norm(estimator_of_r))
