import healpy as hp
import numpy as np
import pytest
from support.brute_force import disc
from support.surveys.uneven import E_ONLY, THEORY, uneven_patch

import purecl_nb as pcl
from purecl_nb.toolkit.engine.forms import pseudo_forms
from purecl_nb.toolkit.survey.tapers import SHAPES


def test_derivatives_match_a_closed_form():
    survey = pcl.Survey.from_pixels(64, disc(64, 0, 0, 40), 1.0)
    theta, phi = hp.pix2ang(64, survey.pixels)
    x = np.sin(theta) * np.cos(phi) - np.cos(np.radians(40))
    slope = -np.cos(theta) * np.cos(phi) + 1j * np.sin(phi)  # eth x, and eth^2 x = 0
    weights = pcl.pure_weights(survey, survey.expand(x**6), pcl.Bands([10, 40])).at(20)
    for ours, exact in (
        (weights.w1, 6 * slope * x**5),
        (weights.w2, 30 * slope**2 * x**4),
    ):
        assert np.sqrt(np.mean(np.abs(ours - exact) ** 2)) < 0.02 * np.abs(exact).max()


@pytest.mark.parametrize("place", [(0, 0), (355, -50)])
def test_derivatives_from_few_orders_leak_no_more_than_from_all(place, monkeypatch):
    """The second patch is on polar rings, which only a quarter turn leaves alike."""
    survey = pcl.Survey.from_pixels(256, disc(256, *place, 6), 1.0, fwhm=30.0)
    window, bands = pcl.taper(survey, edge=3), pcl.Bands([40, 100, 160])

    def weights_and_leak():
        weights = pcl.pure_weights(survey, window, bands)
        return weights.at(50).b, pcl.Estimator(weights).engine.windows(0, 0)[1, :, 0]

    few, from_few = weights_and_leak()
    monkeypatch.setattr(pcl.core.Patch, "stride_for", lambda *_: 1)
    every, from_every = weights_and_leak()
    assert 0 < np.linalg.norm(few - every) < 0.01 * np.linalg.norm(every)
    ee = survey.signal(THEORY)[0]
    np.testing.assert_allclose(from_few @ ee, from_every @ ee, rtol=0.05)


def test_pure_weights_keep_e_out_of_b():
    survey = uneven_patch(128, 20, 1e-9, fwhm=60.0)
    window, bands = pcl.taper(survey, edge=8, holes=6), pcl.Bands([30, 70, 110, 150])
    pure, ordinary = (
        pcl.Estimator(pcl.pure_weights(survey, window, bands, counterterms=c))
        for c in (True, False)
    )
    sky = pcl.simulate(survey, E_ONLY, seed=0, noise=False)
    assert np.all(np.abs(pure(sky).bb) < 1e-5 * pure(sky).ee)
    assert np.abs(ordinary(sky).bb / ordinary(sky).ee).max() > 1e-3


def test_a_window_that_spills_past_the_footprint_draws_a_warning():
    survey, bands = uneven_patch(16, 30, 1.0), pcl.Bands([10, 30])
    with pytest.warns(
        UserWarning, match=f"not zero in {3072 - survey.pixels.size} unobserved"
    ):
        pcl.pure_weights(survey, np.ones(3072), bands)
    with pytest.raises(ValueError, match="zero over the whole footprint"):
        pcl.pure_weights(survey, np.zeros(3072), bands)
    with pytest.raises(ValueError, match="nside 8"):
        pcl.pure_weights(survey, np.ones(768), bands)


@pytest.fixture
def wmap(external_data):
    maps = [
        pcl.read_qu(
            external_data / f"maps/wmap_band_iqumap_r9_7yr_{band}_v4_udgraded32.fits",
            unit="mK",
        )
        for band in "VW"
    ]
    latitude = hp.pix2ang(32, np.arange(12 * 32**2), lonlat=True)[1]
    window = SHAPES["C2"](np.clip((np.abs(latitude) - 20) / 30, 0, 1))
    return (
        maps,
        window,
        pcl.Survey(np.where(window > 0, 2.0, np.inf), pixel_window=False),
    )


def test_pseudo_spectra_of_wmap_match_namaster(wmap, external_data):
    maps, window, survey = wmap
    ell, *reference = np.loadtxt(
        external_data / "reference/wmap_VxW_pseudo_cl.txt", unpack=True
    )

    def pseudo(counterterms):
        weights = pcl.pure_weights(
            survey, window, pcl.Bands([2, 65]), counterterms=counterterms
        )
        spectra = pseudo_forms(weights)[0].spectra([survey.cut(qu) for qu in maps])
        return spectra[:, ell.astype(int)] / (2 * ell + 1)

    assert np.allclose(
        [*pseudo(False)[:2], pseudo(True)[1]], reference, rtol=1e-4, atol=0
    )


def test_the_wmap_cross_spectrum_is_free_of_the_noise_in_each_map(wmap):
    (v, w), _, survey = wmap
    bands = pcl.Bands([12, 25, 38, 51, 64])
    estimator = pcl.Estimator(pcl.optimize_weights(survey, THEORY, bands))
    autos = np.sqrt(estimator(v, v).bb * estimator(w, w).bb)
    modes = survey.fsky * np.diff(bands.edges**2)
    assert np.all(np.abs(estimator(v, w).bb) < 4 * autos / np.sqrt(modes))
    assert np.allclose(estimator(v, w), estimator(w, v))
