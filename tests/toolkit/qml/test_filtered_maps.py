"""Both estimators on skies that were made and filtered outside the package."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from scipy import sparse
from support.brute_force import DenseSky, disc
from support.maps.healpix import (
    dense_noise,
    healpy_alm,
    healpy_map,
    on_pixels,
    scan_filter,
    toast_survey,
)

import purecl_nb as pcl
from purecl_nb.core.cap import bound_from_fisher
from purecl_nb.toolkit.qml.bound import fisher_templates

PLANCK, SKIES = pcl.Theory.planck2018(), 400


def own_patch():
    """A quadratic fitted off each tilted row of a finished map, at nside 32."""
    pixels = disc(32, 0, -10, 27)
    matrix, sigma = scan_filter(32, pixels, 2), 2.5 / hp.nside2resol(32, arcmin=True)
    options = {"fwhm": 120.0, "pixel_window": False, "filter": matrix}
    survey, dense = (
        pcl.Survey.from_pixels(32, pixels, sigma, **options),
        on_pixels(matrix, pixels, pixels),
    )
    return survey, pcl.Bands([15, 35, 55]), pixels, dense, sigma * dense


def toast_patch(folder):
    survey, npix = toast_survey(folder), 12 * 64**2
    seen = np.flatnonzero(hp.read_map(folder / "filterbin_filtered_hits.fits"))
    matrix = sparse.load_npz(folder / "filterbin_obs_matrix.npz")[npix:, npix:]
    rows, columns = (hp.ring2nest(64, x) for x in (survey.pixels, seen))
    noise = on_pixels(matrix, rows, rows) @ dense_noise(survey)[0]
    values, vectors = np.linalg.eigh(noise)
    root = vectors * np.sqrt(values.clip(min=0))
    return (
        survey,
        pcl.Bands([20, 50, 80, 110]),
        seen,
        on_pixels(matrix, rows, columns),
        root,
    )


@pytest.mark.parametrize("patch", ["own", "TOAST"])
def test_no_bias_the_quoted_scatter_and_nine_tenths_of_the_bound(patch, request):
    survey, bands, seen, dense, noise_root = (
        own_patch()
        if patch == "own"
        else toast_patch(request.getfixturevalue("external_data") / "filtered")
    )
    weights = pcl.optimize_weights(survey, PLANCK, bands)
    wrong = replace(PLANCK, ee=1.1 * PLANCK.ee)
    estimators = {
        "pseudo-Cl": pcl.Estimator(weights),
        "QML": pcl.QMLEstimator(weights, wrong, below=bands.edges[-1], probes=50),
    }
    rng, nside, maps = np.random.default_rng(0), survey.nside, []
    for _ in range(SKIES):
        alm, tensors = healpy_alm(rng, survey.lmax), healpy_alm(rng, survey.lmax)
        sky = healpy_map(alm, PLANCK.ee, PLANCK.bb, nside, survey.fwhm)
        waves = healpy_map(tensors, 0 * PLANCK.ee, PLANCK.bb_tensor, nside, survey.fwhm)
        maps.append([sky[:, seen].ravel(), waves[:, seen].ravel()])
    skies, waves = np.swapaxes(maps, 0, 1) @ dense.T
    skies += rng.normal(size=(SKIES, len(noise_root))) @ noise_root.T
    for r in 0, 0.05:
        theory = replace(PLANCK, bb=PLANCK.bb + r * PLANCK.bb_tensor)
        maps = (skies + np.sqrt(r) * waves).reshape(SKIES, 2, -1)
        for name, estimator in estimators.items():
            found = np.array([estimator(survey.expand(qu)).bb for qu in maps])
            covariance = estimator.covariance(theory, eb=False, accuracy=0.03)
            errors = covariance.errors.bb
            bias = (found.mean(axis=0) - estimator.expected(theory).bb) / errors
            scatter = found.std(axis=0) / errors
            print(patch, name, r, "bias", bias.round(2), "scatter", scatter.round(2))
            assert np.abs(bias).max() < 0.15
            spread = np.hypot(SKIES**-0.5, covariance.uncertainty.bb / errors)
            assert np.abs((scatter - 1) / spread).max() < 3.5
            if r == 0:
                sigma_r = pcl.forecast(estimator, PLANCK, covariance=covariance).sigma_r
    bound = pcl.optimal_bound(survey, PLANCK, bands).forecast.sigma_r
    print(f"sigma(r): QML {sigma_r:.5f}, bound {bound:.5f}")
    assert 0.9 < bound / sigma_r < 1.1


@pytest.mark.parametrize("most", [12_000, 0])  # by factorising, and by iterating
def test_the_bound_matches_dense_algebra_on_the_modes_that_survive(monkeypatch, most):
    monkeypatch.setattr("purecl_nb.toolkit.qml.bound.MOST_CELLS", most)
    pixels, bands = disc(16, 0, -10, 22), pcl.Bands([9, 19, 29])
    matrix, red = scan_filter(16, pixels, 1), {"knee": 12, "slope": -2}
    options = {"fwhm": 200.0, "pixel_window": False, "lmax": 30, **red}
    survey = pcl.Survey.from_pixels(16, pixels, 0.02, filter=matrix, **options)
    values, vectors = np.linalg.eigh(on_pixels(matrix, pixels, pixels))
    kept, sky = vectors[:, values > 0.5], DenseSky(16, pixels)

    def projected(spectra):
        return kept.T @ sky.covariance(spectra, 0 * survey.noise) @ kept

    total = (
        projected(survey.signal(PLANCK))
        + kept.T @ sum(dense_noise(survey, **red)) @ kept
    )
    parts = [
        np.linalg.solve(total, projected(t))
        for t in fisher_templates(survey, PLANCK, bands)
    ]
    fisher = np.einsum("aij,bji->ab", parts, parts) / 2
    dense = bound_from_fisher(survey, PLANCK, bands, fisher[None])
    ours = pcl.optimal_bound(survey, PLANCK, bands)
    assert ours.bb == pytest.approx(dense.bb, rel=0.03)
    assert ours.forecast.sigma_r == pytest.approx(dense.forecast.sigma_r, rel=0.03)
