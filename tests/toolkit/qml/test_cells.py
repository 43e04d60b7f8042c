"""QML on fewer cells than the survey has pixels."""

import healpy as hp
import numpy as np
import pytest
from support.brute_force import disc
from support.maps.healpix import scan_filter

import purecl_nb as pcl
from purecl_nb.toolkit.qml import cells
from purecl_nb.toolkit.qml.filters import make_plan
from purecl_nb.toolkit.qml.inverse import factorising_pays

PLANCK, BANDS = pcl.Theory.planck2018(), pcl.Bands([12, 24, 38])
PIXELS = disc(48, 0, -45, 26)
OUTWARD = np.arccos(hp.ang2vec(0, -45, lonlat=True) @ hp.pix2vec(48, PIXELS))
SIGMA = 0.03 / np.cos(0.97 * np.pi / 2 * OUTWARD / np.radians(26))
MATRIX = scan_filter(48, PIXELS, 2, weights=SIGMA**-2)
SURVEY = pcl.Survey.from_pixels(
    48, PIXELS, SIGMA, fwhm=150.0, pixel_window=False, lmax=110, filter=MATRIX
)


def cells_of(monkeypatch, most, survey=SURVEY):
    monkeypatch.setattr(cells, "MOST_CELLS", most)
    return cells.informative_cells(survey, survey.signal(PLANCK))


def test_pixels_are_kept_while_they_hold_the_information(monkeypatch):
    assert len(cells_of(monkeypatch, 12_000)) == PIXELS.size
    deepest = cells_of(monkeypatch, 1200)
    assert deepest.nside is None
    assert np.sort(deepest.gather(SIGMA)) == pytest.approx(np.sort(SIGMA)[:1200])


def test_averages_are_averages_and_spread_is_their_adjoint(monkeypatch):
    averages, rng = cells_of(monkeypatch, 300), np.random.default_rng(0)
    assert 280 < len(averages) <= 300 and 20 < averages.nside < 30
    assert averages.gather(np.ones(PIXELS.size)) == pytest.approx(1)
    qu, values = rng.normal(size=(2, PIXELS.size)), rng.normal(size=(2, len(averages)))
    assert np.sum(averages.gather(qu) * values) == pytest.approx(
        np.sum(qu * averages.spread(values))
    )


def test_qml_on_averages_is_nearly_as_precise_as_on_every_pixel(monkeypatch):
    weights, errors = pcl.optimize_weights(SURVEY, PLANCK, BANDS), []
    for most in 12_000, 400:
        monkeypatch.setattr(cells, "MOST_CELLS", most)
        estimator = pcl.QMLEstimator(weights, PLANCK, below=38, probes=20)
        errors.append(estimator.covariance(PLANCK, eb=False, accuracy=0.05).errors.bb)
    assert estimator.engine.forms[-1].cells.nside
    assert errors[1] == pytest.approx(errors[0], rel=0.02)  # from the same draws


def test_bands_past_the_averages_resolution_get_a_warning(monkeypatch):
    monkeypatch.setattr(cells, "MOST_CELLS", 100)
    assert make_plan([SURVEY], PLANCK, BANDS, 24).factorised
    with pytest.warns(UserWarning, match="factorised only up to l = 3.*lower limit"):
        plan = make_plan([SURVEY], PLANCK, BANDS, 38)
    assert not plan.factorised and len(plan.cells) == PIXELS.size


def test_averages_are_not_used_where_iterating_is_nearly_as_quick(monkeypatch):
    monkeypatch.setattr(cells, "MOST_CELLS", 600)
    unfiltered = pcl.Survey.from_pixels(48, PIXELS, SIGMA, fwhm=150.0)
    averages = cells.informative_cells(unfiltered, unfiltered.signal(PLANCK))
    plan = make_plan([unfiltered], PLANCK, BANDS, 24)
    assert averages.nside and factorising_pays(unfiltered, averages, plan.solves)
    assert not plan.factorised


def test_too_little_memory_for_the_matrix_gets_a_warning(monkeypatch):
    monkeypatch.setattr("purecl_nb.toolkit.qml.inverse.available_memory", lambda: 1e7)
    with pytest.warns(UserWarning, match="iterative solves.*needs over .* GB"):
        assert not make_plan([SURVEY], PLANCK, BANDS, 38).factorised
