import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from scipy.special import eval_legendre

from purecl_nb.core.beam import pixel_window


@pytest.mark.parametrize("nside", [32, 128, 512])
def test_matches_healpix(nside, external_data):
    table = fits.getdata(external_data / f"pixel_windows/pixel_window_n{nside:04}.fits")
    published = table.field(1).ravel()
    assert pixel_window(nside, 4 * nside)[2:] == pytest.approx(published[2:], rel=5e-3)


def test_matches_a_sum_over_pairs_of_points_in_each_pixel():
    nside, split = 16, 16
    pixels = np.arange(0, 12 * nside**2, 29)
    inside = pixels[:, None] * split**2 + np.arange(split**2)
    points = np.array(hp.pix2vec(nside * split, inside, nest=True))
    cosines = np.einsum("xpi,xpj->pij", points, points[..., ::3])
    for ell in (nside, 2 * nside):
        scalar = np.sqrt(eval_legendre(ell, cosines).mean())
        assert pixel_window(nside, ell)[ell] == pytest.approx(scalar, rel=5e-3)


@pytest.mark.parametrize("nside", [1, 3, 64])
def test_stays_sensible_far_beyond_the_pixel_scale(nside):
    window = pixel_window(nside, 20 * nside)
    assert np.all((window > 0) & (window <= 1))
    assert np.all(np.diff(window[: 4 * nside]) <= 0)
    assert window[-1] < 0.1
