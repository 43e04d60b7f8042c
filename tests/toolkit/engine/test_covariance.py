import os
import subprocess
import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from support.surveys.uneven import THEORY, dense_covariance, uneven_patch

import purecl_nb as pcl
from purecl_nb.core.errors import joined
from purecl_nb.toolkit.engine.covariance import sample_covariance


@pytest.fixture(scope="module")
def estimator():
    survey = uneven_patch(16, 20, 0.01, lat=-10)
    return pcl.Estimator(pcl.optimize_weights(survey, THEORY, pcl.Bands([10, 22, 36])))


@pytest.mark.parametrize("cross", [False, True])
def test_it_matches_dense_algebra_within_its_own_uncertainty(estimator, cross):
    ours = estimator.covariance(THEORY, cross=cross, accuracy=0.015)
    dense = dense_covariance(estimator, THEORY, cross)
    pulls = (np.array(ours.errors) - dense.errors) / np.array(ours.uncertainty)
    assert np.abs(pulls).max() < 4
    assert np.max(np.array(ours.uncertainty) / ours.errors) < 0.04
    scale = np.outer(*[np.ravel(dense.errors)] * 2)
    assert np.abs((ours.matrix - dense.matrix) / scale).max() < 0.15


@pytest.mark.parametrize("eb, spectra", [(False, slice(2)), (True, slice(2, 3))])
def test_scaling_the_draws_narrows_the_scatter_and_adds_no_bias(
    estimator, monkeypatch, eb, spectra
):
    def ratios():
        runs = [estimator.covariance(THEORY, seed=s, **options) for s in range(60)]
        return np.array([np.array(c.errors)[spectra] for c in runs]) / dense

    options = {"accuracy": 0.05, "eb": eb}
    dense = np.array(dense_covariance(estimator, THEORY).errors)[spectra]
    scaled = ratios()
    assert np.all(abs(scaled.mean(axis=0) - 1) < 3.5 * scaled.std(axis=0) / 60**0.5)

    # Without the means, the same accuracy takes more draws and still scatters more.
    monkeypatch.setattr(
        "purecl_nb.toolkit.engine.engine.sample_covariance",
        lambda *args: sample_covariance(*args[:3], None, args[4]),
    )
    assert np.mean(scaled.std(axis=0) / ratios().std(axis=0)) < 1


@pytest.fixture(scope="module")
def striped():
    """Stripes in the hits carry the largest modes of red noise into the second band."""
    x, east, _ = hp.pix2vec(16, np.arange(3072))
    hits = (x > 0.6) * (1 + 0.6 * np.sin(25 * east))
    options = {"fwhm": 100.0, "knee": 30, "slope": -5.0, "pixel_window": False}
    survey = pcl.Survey.from_hits(hits, depth=20, **options)
    window = (x - 0.6).clip(min=0) ** 2
    return pcl.Estimator(pcl.pure_weights(survey, window, pcl.Bands([10, 20, 30])))


def test_a_band_that_rests_on_few_modes_gets_the_draws_that_it_needs(striped):
    covariance = striped.covariance(THEORY, eb=False, accuracy=0.04)
    assert np.max(covariance.uncertainty.bb / covariance.errors.bb) < 1.1 * 0.04


def test_a_limit_on_the_draws_is_warned_of(striped, monkeypatch):
    monkeypatch.setattr("purecl_nb.toolkit.engine.covariance._MOST_BYTES", 0)
    with pytest.warns(UserWarning, match=r"are good to only .*%, and not 4.0%"):
        striped.covariance(THEORY, eb=False, accuracy=0.04)


def test_the_seed_fixes_it_and_eb_is_optional(estimator):
    first, other = (estimator.covariance(THEORY, seed=s, accuracy=0.1) for s in (1, 2))
    assert np.array_equal(first, estimator.covariance(THEORY, seed=1, accuracy=0.1))
    assert not np.allclose(first.bb / other.bb, 1)
    assert np.isnan(estimator.covariance(THEORY, accuracy=0.1, eb=False).eb).all()


def test_the_thread_count_changes_nothing():
    script = (
        "import purecl_nb as p; from support.surveys.uneven import *;"
        "w = p.optimize_weights(uneven_patch(32, 20, 0.02), THEORY, p.Bands([20, 50]));"
        "print(*p.Estimator(w).covariance(THEORY, accuracy=0.1).matrix.ravel())"
    )
    one, two = (
        subprocess.check_output(
            [sys.executable, "-c", script],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"OMP_NUM_THREADS": threads},
        )
        for threads in "12"
    )
    assert np.allclose(
        np.array(one.split(), float), np.array(two.split(), float), 1e-9, 0
    )


def test_unequal_numbers_of_draws_still_give_a_positive_matrix():
    rng = np.random.default_rng(0)
    common = rng.normal(size=(1, 9)) + 0.01 * rng.normal(size=(3, 9))
    combined = joined([np.full((1, 1), 1e-3), common @ common.T], spectra=1)
    assert combined[0, 0] == pytest.approx(1e-3)
    assert np.linalg.eigvalsh(combined).min() > 0
