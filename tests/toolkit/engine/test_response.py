"""Windows, noise bias and covariance of real maps, against dense algebra."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator
from support.brute_force import DenseSky
from support.maps.healpix import dense_noise, on_pixels, scan_filter, uneven_covariance
from support.surveys.uneven import THEORY, uneven_patch

import purecl_nb as pcl
from purecl_nb.core.bands import measured_bands
from purecl_nb.toolkit.qml import inverse
from purecl_nb.toolkit.running.parallel import Work

WHOLE, BANDS = uneven_patch(16, 24, 0.03, lat=-10, lmax=34), pcl.Bands([8, 17, 27])
KEEP = np.arange(12 * 16**2) % 17 > 0  # a mask, applied after any filter
RED = {"knee": 15, "slope": -2.5}
OPTIONS = {"fwhm": 150.0, "pixel_window": False, "lmax": 34}


def case(name):
    """Return a masked survey, its dense F from the whole patch, and its dense noise."""
    uneven, red = name in ("QU", "applied"), RED if name in ("red", "applied") else {}
    noise = uneven_covariance(WHOLE.noise) if uneven else WHOLE.noise
    plain = pcl.Survey.from_pixels(16, WHOLE.pixels, noise, **OPTIONS)
    white, coloured = dense_noise(plain, **red)
    kept = np.tile(KEEP[WHOLE.pixels], 2)
    options, dense = OPTIONS | red, np.eye(kept.size)
    if name in ("binned", "applied"):
        matrix = scan_filter(16, WHOLE.pixels, 1, weights=WHOLE.noise**-2)
        dense = on_pixels(matrix, WHOLE.pixels, WHOLE.pixels)
        if name == "binned":  # not a projection, so F N differs from F N F^T
            matrix = 0.8 * matrix
            dense, options = 0.8 * dense, options | {"filter_noise": "binned"}
        options |= {"filter": aslinearoperator(matrix) if name == "applied" else matrix}
    total = dense @ white if name == "binned" else dense @ (white + coloured) @ dense.T
    survey = pcl.Survey.from_pixels(16, WHOLE.pixels, noise, **options).restrict(KEEP)
    return survey, dense[kept], total[np.ix_(kept, kept)]


def forms_of(estimator):
    """The matrix A of each bandpower d.A.d, whatever kind of estimator it is."""
    survey = estimator.survey
    sky, forms = DenseSky(16, survey.pixels), []
    for band in measured_bands(survey, BANDS):
        weights = estimator.weights.at(band[0])
        forms.append(sky.forms(weights.e, weights.b, *band))
        for qml in estimator.engine.forms:
            if qml.bands == [band] and hasattr(qml, "filters"):
                fields = qml.filters[0] @ qml.cells.matrix.toarray()
                rows = fields.reshape(*qml.filters.shape[1:3], -1)
                e, b = rows[:, 0], rows[:, -1]
                forms[-1][1] = b.T @ b
                if rows.shape[1] == 2:
                    forms[-1][::2] = e.T @ e, (e.T @ b + b.T @ e) / 2
    return np.einsum("sbtg,gtij->sbij", estimator.decoupling.matrix, forms)


@pytest.mark.parametrize("name", ["QU", "red", "binned", "applied"])
@pytest.mark.parametrize("written_sky", [0, 6000])  # by transforms, and by xi+ and xi-
def test_the_factorised_inverse_matches_dense_algebra(monkeypatch, name, written_sky):
    monkeypatch.setattr(inverse, "_WRITTEN_SKY", written_sky)
    survey, dense, noise = case(name)
    sky = DenseSky(16, WHOLE.pixels).covariance(survey.signal(THEORY), 0 * WHOLE.noise)
    total = dense @ sky @ dense.T + noise
    if survey.filter:  # the floor replaces a share of the filtered white noise
        unfiltered = dense_noise(survey)[0]
        whole = uneven_covariance(WHOLE.noise) if name == "applied" else WHOLE.noise
        white = dense_noise(pcl.Survey.from_pixels(16, WHOLE.pixels, whole, **OPTIONS))[
            0
        ]
        filtered = dense @ white @ dense.T if name == "applied" else noise
        total += inverse.NOISE_FLOOR * (unfiltered - filtered)
    solver = inverse.InverseCovariance(survey, THEORY)
    solver.factorise(solver.cells, Work())
    qu = np.random.default_rng(0).normal(size=(1, 2, survey.pixels.size))
    assert total @ solver(qu).ravel() == pytest.approx(qu.ravel(), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "qml"),
    [(x, False) for x in ("white", "QU", "red", "binned", "applied")]
    + [(x, True) for x in ("red", "binned", "applied")]
    + [("applied", "averages")],
)
def test_windows_noise_bias_and_covariance_match_dense_algebra(monkeypatch, name, qml):
    survey, dense, noise = case(name)
    if qml == "averages":  # far too coarse to be optimal, but still to be exact
        monkeypatch.setattr("purecl_nb.toolkit.qml.cells.MOST_CELLS", 60)
        monkeypatch.setattr("purecl_nb.toolkit.qml.filters._RESOLVED", 4)
    weights = pcl.optimize_weights(survey, THEORY, BANDS)
    estimator = (
        pcl.QMLEstimator(weights, THEORY, below=27, probes=600)
        if qml
        else pcl.Estimator(weights, probes=600)
    )
    assert qml != "averages" or estimator.engine.forms[-1].cells.nside < 12
    forms, sky = forms_of(estimator), DenseSky(16, WHOLE.pixels)
    qu = np.random.default_rng(0).normal(size=(2, survey.pixels.size))
    ours = np.array(estimator(survey.expand(qu))) + estimator.noise_bias
    assert ours == pytest.approx(forms @ qu.ravel() @ qu.ravel(), rel=1e-6)

    total = (
        dense @ sky.covariance(survey.signal(THEORY), 0 * WHOLE.noise) @ dense.T + noise
    )
    products = (forms @ total).reshape(6, *total.shape)
    exact = 2 * np.tensordot(products, products, ([1, 2], [2, 1]))
    errors = np.sqrt(np.diag(exact)).reshape(3, 2)
    limit = 1e-6  # of an error bar
    bias = np.tensordot(forms, noise)
    assert np.abs((estimator.noise_bias - bias) / errors).max() < limit
    assert np.array(estimator.noise_bias)[:2] == pytest.approx(bias[:2], rel=limit)

    windows = np.zeros_like(estimator.windows)
    for ell in range(2, 35):
        e, b = (rows @ dense.T * survey.transfer[ell] for rows in sky.modes(ell))
        for kind, matrix in enumerate([e.T @ e, b.T @ b, e.T @ b + b.T @ e]):
            windows[:, :, kind, ell] = np.tensordot(forms, matrix)
    spectra = np.array([THEORY.ee, THEORY.bb, np.sqrt(THEORY.ee * THEORY.bb)])[:, :35]
    worst = np.tensordot(np.abs(estimator.windows - windows), spectra)
    assert np.max(worst / errors) < 10 * limit

    covariance = estimator.covariance(THEORY, accuracy=0.025)
    assert np.abs((covariance.errors - errors) / covariance.uncertainty).max() < 4
    assert np.abs((covariance.matrix - exact) / np.outer(errors, errors)).max() < 0.25


def test_fewer_probes_agree_with_the_sum_over_every_mode():
    weights = pcl.optimize_weights(case("binned")[0], THEORY, BANDS)
    summed = pcl.Estimator(weights, probes=600)
    errors = np.array(summed.covariance(THEORY, accuracy=0.1).errors)
    qu = pcl.simulate(weights.survey, THEORY, seed=0)
    for probes, limit in (200, 0.03), (25, 4 / 5):  # the leading modes; random fields
        sampled = pcl.Estimator(weights, probes=probes)
        assert 0 < np.abs((np.array(sampled(qu)) - summed(qu)) / errors).max() < limit


@pytest.mark.parametrize("name", ["QU", "red", "binned", "applied"])
def test_simulated_noise_has_the_dense_covariance(name):
    survey, _, noise = case(name)
    empty = pcl.Theory(np.zeros(35), np.zeros(35))
    maps = [survey.cut(pcl.simulate(survey, empty, seed=i)).ravel() for i in range(200)]
    values, vectors = np.linalg.eigh(noise)
    kept = values > 1e-3 * np.median(values)
    power = np.mean((maps @ vectors[:, kept]) ** 2, axis=0) / values[kept]
    for part in np.array_split(power, 8):
        assert part.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / 200 / part.size))


def test_the_ansatz_holds_for_red_noise():
    """The optimiser finds the dense minimum, for a noise that is not diagonal."""
    survey, _, noise = case("red")
    sky = DenseSky(16, survey.pixels)
    total = sky.covariance(survey.signal(THEORY), 0 * survey.noise) + noise
    modes = sky.filters(np.ones((1, survey.pixels.size)), 8, 17)[1]
    matrix = (
        (total * (modes.T @ modes)).reshape(2, -1, 2, survey.pixels.size).sum((0, 2))
    )
    best = np.linalg.solve(matrix, np.ones(len(matrix)))
    ours = pcl.optimize_weights(
        survey, THEORY, BANDS, counterterms=False, tolerance=1e-6
    )
    w0 = ours.at(10).w0
    assert w0 @ matrix @ w0 / w0.sum() ** 2 == pytest.approx(1 / best.sum(), rel=2e-3)
    assert ours.at(10).b_convergence.history[-1] == pytest.approx(
        w0 @ matrix @ w0, rel=0.02
    )
