import pickle
from concurrent.futures import ThreadPoolExecutor

import healpy as hp
import numpy as np
import pytest
from support.brute_force import disc
from support.maps.healpix import scan_filter
from support.surveys.uneven import E_ONLY, THEORY, uneven_patch

import purecl_nb as pcl
from purecl_nb.paper.analytic import bessel_window
from purecl_nb.toolkit.weights.objective import Objective
from purecl_nb.toolkit.weights.optimize import minimize


@pytest.mark.parametrize("preconditioner", ["two-level", "paper"])
@pytest.mark.parametrize(
    ("counterterms", "least"), [(True, 0.144568), (False, 0.621641)]
)
def test_it_finds_the_minima_of_an_independent_implementation(
    preconditioner, counterterms, least
):
    pixels = np.setdiff1d(disc(32, 0, 0, 25), disc(32, 6, 5, 3))
    sigma = 0.05 * (1 + hp.pix2vec(32, pixels)[2]) ** 2
    survey = pcl.Survey.from_pixels(32, pixels, sigma, pixel_window=False, lmax=64)
    signal = survey.signal(pcl.Theory(np.full(65, 1e-3), np.full(65, 1e-5)))
    exact, thinned = (
        Objective(survey, signal, 20, 30, counterterms=counterterms, exact=x)
        for x in (True, False)
    )
    weights, record = minimize(exact, preconditioner=preconditioner, tolerance=1e-8)
    assert pixels.size == 577 and record.converged
    assert record.history[-1] == pytest.approx(least, abs=1e-6)
    assert exact(weights) == pytest.approx(least, abs=1e-6)
    assert exact(minimize(thinned, preconditioner=preconditioner)[0]) == pytest.approx(
        least, rel=4e-3
    )


def test_at_low_noise_the_weights_approach_the_closed_form():
    pixels, radius = disc(512, 0, 90, 10), np.radians(10)
    theta = hp.pix2ang(512, pixels)[0]
    closed = bessel_window(theta, ell0=40, radius=radius, power=4)
    distances = []
    for depth in 100, 20, 3:
        survey = pcl.Survey.from_pixels(
            512, pixels, depth / 6.87, fwhm=8.0, pixel_window=False
        )
        w0 = minimize(Objective(survey, survey.signal(E_ONLY), 38, 43), tolerance=1e-4)[
            0
        ][0]
        distances.append(np.std(w0 / w0.mean() - closed / closed.mean()))
    assert distances[0] > distances[1] > distances[2]
    assert distances[2] < 0.1 * np.std(closed / closed.mean())


def test_at_high_noise_the_weights_are_inverse_variance():
    survey = uneven_patch(32, 20, 100.0)
    weights = pcl.optimize_weights(survey, THEORY, pcl.Bands([20, 40])).at(30)
    inverse = survey.noise**-2 / np.sum(survey.pixel_area * survey.noise**-2)
    assert weights.w0 == pytest.approx(inverse, rel=1e-3)
    assert weights.e == pytest.approx(inverse, rel=1e-3)
    assert np.abs(weights.w1).max() / 30 < 1e-3 * weights.w0.max()


def test_the_two_level_preconditioner_gets_further_in_a_third_of_the_steps():
    survey = uneven_patch(128, 10, 0.01, lat=0, fwhm=30.0)
    objective = Objective(survey, survey.signal(THEORY), 20, 40)
    ours = minimize(objective, tolerance=0, max_steps=15)[1]
    paper = minimize(objective, preconditioner="paper", tolerance=0, max_steps=45)[1]
    assert ours.history[-1] < paper.history[-1]


def test_it_warns_with_the_name_of_a_band_that_does_not_converge():
    with pytest.warns(UserWarning) as caught:
        weights = pcl.optimize_weights(
            uneven_patch(32, 20, 0.01), THEORY, pcl.Bands([20, 40]), max_steps=2
        )
    assert any(
        "B weights of band 20-40 did not converge in 2" in str(w.message)
        for w in caught
    )
    assert not weights.converged and "NOT converged" in repr(weights)


def test_neighbouring_bands_share_weights_unless_told_not_to():
    survey, bands = uneven_patch(32, 20, 0.3), pcl.Bands([20, 40, 50, 60, 70])
    for share, expected in (1.5, [2, 20, 40, 60]), (1, [2, 20, 40, 50, 60, 70]):
        sets = pcl.optimize_weights(survey, THEORY, bands, share=share).sets
        assert [s.lo for s in sets] == expected and sets[-1].hi == survey.lmax + 1


def test_the_simons_observatory_hit_map_gets_weights_and_a_forecast(external_data):
    hits = external_data / "hits/norm_nHits_SA_35FOV.fits"
    survey = pcl.Survey.from_hits(hits, depth=2.0, fwhm=90.0)
    bands = pcl.Bands([30, 60, 90, 120])
    weights = pcl.optimize_weights(survey, THEORY, bands)
    ours = pcl.forecast(pcl.Estimator(weights), THEORY)
    counted = pcl.mode_counting(survey, THEORY, bands)
    assert weights.converged
    assert counted.sigma_r < ours.sigma_r < 1.4 * counted.sigma_r


@pytest.mark.parametrize("sigma", [0.05, 5])
def test_ending_the_kernel_early_costs_the_minimum_next_to_nothing(sigma):
    survey = uneven_patch(64, 15, sigma, fwhm=150)
    short, whole = (
        Objective(survey, survey.signal(THEORY), 40, 80, exact=x) for x in (False, True)
    )
    assert short.kernel.shape[-1] < 0.9 * whole.kernel.shape[-1]
    ours, best = (whole(minimize(x, tolerance=1e-5)[0]) for x in (short, whole))
    assert ours == pytest.approx(best, rel=2e-3)


def test_workers_are_not_sent_the_filter():
    sizes = []

    class Measuring(ThreadPoolExecutor):
        def submit(self, task):
            sizes.append(len(pickle.dumps(task)))
            return super().submit(task)

    matrix = scan_filter(16, pixels := disc(16, 0, -35, 25), 1)
    survey = pcl.Survey.from_pixels(16, pixels, 1.0, filter=matrix)
    with Measuring(1) as pool:
        weights = pcl.optimize_weights(
            survey, THEORY, pcl.Bands([10, 25]), executor=pool
        )
    assert weights.survey.filter and 0 < max(sizes) < matrix.data.nbytes / 2


@pytest.mark.parametrize("latitude", [90, -45], ids=["even cap", "equal rim pixels"])
def test_the_last_bit_of_the_noise_does_not_change_the_weights(latitude):
    pixels = disc(32, 0, latitude, 22)
    even = np.full(pixels.size, 0.01)
    jittered = np.nextafter(even, np.random.default_rng(0).choice([0, 1], pixels.size))
    found = []
    for noise in even, jittered:
        survey = pcl.Survey.from_pixels(32, pixels, noise, pixel_window=False)
        found.append(minimize(Objective(survey, survey.signal(THEORY), 20, 40))[0])
    assert np.abs(found[1] - found[0]).max() < 1e-5 * np.abs(found[0]).max()
