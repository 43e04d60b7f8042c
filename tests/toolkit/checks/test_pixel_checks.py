"""Each kind of map, declared rightly and wrongly."""

import healpy as hp
import numpy as np
import pytest
from support.brute_force import disc
from support.maps.healpix import healpy_alm, healpy_map

import purecl_nb as pcl

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:.*may be biased .* in the bands 95-128"
)

PLANCK, BANDS = pcl.Theory.planck2018(), pcl.Bands([20, 55, 95, 128])
PIXELS, SIGMA = disc(64, 30, -20, 25), 2 / 55
DEFAULT = pcl.Survey.from_pixels(64, PIXELS, SIGMA, fwhm=60.0)


def estimator(**options):
    survey = pcl.Survey.from_pixels(64, PIXELS, SIGMA, **options)
    return pcl.Estimator(pcl.optimize_weights(survey, PLANCK, BANDS))


def noisy(sky, rng):
    return sky + SIGMA * rng.normal(size=sky.shape)


def band_limited(rng):
    """A sky as from synfast(pixwin=True)."""
    ee, bb = (x[:192] * DEFAULT.transfer**2 for x in (PLANCK.ee, PLANCK.bb))
    return noisy(healpy_map(healpy_alm(rng, 191), ee, bb, 64), rng)


def averaged(rng):
    fine = healpy_map(healpy_alm(rng, 500), PLANCK.ee, PLANCK.bb, 256, 60.0)
    return noisy(hp.ud_grade(fine, 64), rng)


def test_a_band_limited_map_needs_aliasing_off():
    right, wrong = (estimator(fwhm=60.0, aliasing=x) for x in (False, None))
    rng = np.random.default_rng(0)
    found = np.array([right(band_limited(rng)).bb for _ in range(60)])
    bias = (found.mean(axis=0) - right.expected(PLANCK).bb) / found.std(axis=0)
    assert np.abs(bias).max() < 3 / np.sqrt(60)
    with pytest.warns(UserWarning, match="too little BB to be an average"):
        wrong(band_limited(rng))


def test_a_beam_that_holds_the_pixel_window_needs_aliasing_on():
    qu, apart = averaged(np.random.default_rng(0)), estimator(fwhm=60.0)
    joined = {"beam": DEFAULT.transfer, "pixel_window": False}
    right, wrong = (estimator(aliasing=x, **joined) for x in (True, None))
    assert np.array(right(qu)) == pytest.approx(np.array(apart(qu)), rel=1e-6)
    aliased = pytest.warns(UserWarning, match="as much BB as an average over pixels")
    with pytest.warns(UserWarning, match="times the noise power"), aliased:
        wrong(qu)
