import warnings
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from support.maps.healpix import healpy_alm
from support.surveys.uneven import E_ONLY, THEORY, uneven_patch

import purecl_nb as pcl
from purecl_nb.toolkit.maths.patch import Patch
from purecl_nb.toolkit.model.aliasing import Aliasing
from purecl_nb.toolkit.survey.default_bands import default_bands

BANDS = pcl.Bands([20, 60, 100, 140, 180, 220, 257])
B_ONLY = replace(THEORY, ee=0 * THEORY.ee)


def averaged_and_sampled(survey, theory, count, lmax=800):
    """Yield skies averaged over 64 subpixels, each with its smoothed point samples."""
    children = hp.ring2nest(survey.nside, survey.pixels)[:, None] * 64 + np.arange(64)
    children = hp.nest2ring(8 * survey.nside, children)
    fine = Patch(8 * survey.nside, np.sort(children, axis=None))
    places = np.searchsorted(fine.pixels, children)
    coarse, rng = Patch(survey.nside, survey.pixels), np.random.default_rng(0)
    beam = hp.gauss_beam(np.radians(survey.fwhm / 60), lmax)
    for _ in range(count):
        alm = rng.normal(size=(2, fine.orders(lmax).size, lmax + 1, 2)) @ [1, 1j]
        alm[:, 0] = np.sqrt(2) * alm[:, 0].real
        alm *= np.sqrt(np.array([theory.ee, theory.bb])[:, None, : lmax + 1] / 2)
        averaged = fine.synthesis(alm * beam, (2,))[:, places].mean(axis=-1)
        limited = alm[:, : coarse.orders(survey.lmax).size, : survey.lmax + 1]
        sampled = coarse.synthesis(limited * survey.transfer, (2,))
        yield survey.expand(averaged), survey.expand(sampled)


@pytest.mark.filterwarnings("ignore:.*the map has")
@pytest.mark.parametrize(
    ("lat", "bands", "skies"),
    [(0, BANDS, 12), (-38, BANDS, 20), (-45, BANDS, 40), (-45, None, 20)],
    ids=["equator", "-38", "-45", "-45 with the default bands"],
)
def test_pixel_averages_leave_under_a_third_of_an_error_bar(lat, bands, skies):
    """What averaging does to BB is measured, and held against what is removed.

    The windows are exact for point samples, so the same skies' samples take out the
    cosmic variance. E and B skies are apart, or their product would add scatter.
    """
    survey = uneven_patch(128, 13, 2.5 / 27.5, lat=lat, fwhm=35.0, pixel_window=True)
    weights = pcl.optimize_weights(survey, THEORY, bands or default_bands(survey))
    with warnings.catch_warnings(record=True, action="always") as seen:
        ours = pcl.Estimator(weights)
    assert not any("may be biased" in str(warning.message) for warning in seen)
    errors = ours.covariance(THEORY, accuracy=0.05, eb=False).errors.bb
    effect, variance = 0, 0
    for theory, count in (E_ONLY, skies), (B_ONLY, 4):
        pairs = averaged_and_sampled(survey, theory, count)
        changes = [(ours(a, a).bb - ours(s, s).bb) / errors for a, s in pairs]
        effect += np.mean(changes, axis=0)
        variance += np.var(changes, axis=0, ddof=1) / count
    added = Aliasing(survey).signal(THEORY) - survey.signal(THEORY)
    windows = ours.windows[1, :, :2, : survey.lmax + 1]
    bias = effect - np.tensordot(windows, added / survey.transfer**2) / errors
    print(effect.round(2), bias.round(2), np.sqrt(variance).round(2), sep="\n")
    assert np.sqrt(variance).max() < 0.1
    assert np.abs(bias).max() < 0.3


def test_the_seams_give_the_b_modes_of_healpy_s_pixel_averages():
    nside, lmax, ell = 64, 400, np.arange(192)
    beam = hp.gauss_beam(np.radians(70 / 60), lmax)
    white = pcl.Theory(np.ones(lmax + 1), np.zeros(lmax + 1))
    e = hp.almxfl(healpy_alm(np.random.default_rng(0), lmax)[0], beam)
    qu = hp.ud_grade(np.array(hp.alm2map_spin([e, 0 * e], 8 * nside, 2, lmax)), nside)
    band = np.exp(-(((ell - 70) / 12) ** 2) / 2)
    b = hp.alm2map(hp.almxfl(hp.map2alm_spin(qu, 2, ell[-1])[1], band), nside)
    latitude = np.abs(hp.pix2ang(nside, np.arange(b.size), lonlat=True)[1])
    pixels = np.flatnonzero((latitude > 30) & (latitude < 70))
    survey = pcl.Survey.from_pixels(nside, pixels, 1.0, fwhm=70.0)
    modes = (2 * ell + 1) * band**2 / (4 * np.pi)
    without, whole = (
        Aliasing(survey, seams=x).added(white) @ modes / np.mean(b[pixels] ** 2)
        for x in (False, True)
    )
    print(without, whole)
    assert without < 0.75 and whole == pytest.approx(1, abs=0.15)


def test_a_wide_last_band_at_two_nside_draws_a_warning():
    survey = uneven_patch(128, 13, 2.5 / 27.5, lat=-45, fwhm=35.0, pixel_window=True)
    bands = pcl.Bands([90, 125, 170, 256])
    weights = pcl.pure_weights(survey, pcl.taper(survey, edge=4), bands)
    with pytest.warns(UserWarning) as seen:
        pcl.Estimator(weights)
    assert "0.3 of an error bar in the bands 170-256:" in str(seen[-1].message)


@pytest.mark.parametrize(("lat", "fwhm"), [(-45, 15.0), (-85, 35.0)])
def test_coarse_pixels_and_the_pole_draw_a_warning(lat, fwhm):
    survey = uneven_patch(128, 13, 2.5 / 27.5, lat=lat, fwhm=fwhm, pixel_window=True)
    weights = pcl.pure_weights(survey, pcl.taper(survey, edge=4), BANDS)
    with pytest.warns(UserWarning, match=r"pixels of 27.5 arcmin.*180-220, 220-257"):
        pcl.Estimator(weights)


def test_windows_and_spectra_see_the_same_map():
    aliasing = Aliasing(
        uneven_patch(32, 20, 1.0, lat=-70, fwhm=60.0, pixel_window=True)
    )
    windows = np.random.default_rng(0).uniform(size=(3, 96))
    ours = np.sum(aliasing.to_sky(windows)[:2] * aliasing.sky(THEORY))
    assert aliasing.reach > 95
    assert ours == pytest.approx(
        np.sum(windows[:2] * aliasing.signal(THEORY)), rel=1e-12
    )


def test_point_samples_have_no_aliasing():
    survey = uneven_patch(32, 20, 1.0)
    assert np.array_equal(Aliasing(survey).signal(THEORY), survey.signal(THEORY))
    assert Aliasing(survey).unresolved(THEORY) == 0
