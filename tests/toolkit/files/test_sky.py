import healpy as hp
import numpy as np
import pytest
from scipy.spatial import KDTree

from purecl_nb.toolkit.files.sky import footprint


def test_one_fine_hole_takes_the_whole_coarse_pixel():
    mask = np.ones(hp.nside2npix(16))
    holes = [5, 1234, 3000]
    mask[holes] = 0, np.nan, hp.UNSEEN
    dropped = np.flatnonzero(~footprint(mask, 4))
    assert dropped.tolist() == hp.ang2pix(4, *hp.pix2ang(16, holes)).tolist()


def test_a_coarse_mask_covers_the_same_sky():
    mask = np.random.default_rng(0).random(hp.nside2npix(2)) > 0.5
    parents = hp.ang2pix(2, *hp.pix2ang(8, np.arange(hp.nside2npix(8))))
    assert np.array_equal(footprint(mask, 8), mask[parents])


@pytest.mark.parametrize("saved", [np.array, np.abs, lambda mask: mask.clip(0, 1)])
@pytest.mark.parametrize("fwhm", [1, 2, 4, 6])
def test_the_ringing_of_a_smoothed_mask_is_not_sky(fwhm, saved):
    lon, lat = hp.pix2ang(32, np.arange(12 * 32**2), lonlat=True)
    depth = 20 + 5 * np.cos(np.radians(lon)) - np.abs(lat)  # degrees into the cut
    mask = saved(hp.smoothing(1.0 * (depth < 0), fwhm=np.radians(fwhm)))
    with pytest.warns(UserWarning, match="rings"):
        keep = footprint(mask, 32)
    assert keep[depth < 0].all()
    assert not keep[depth > 2 + 2 * fwhm].any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("width", [3, 10, 30])
def test_a_taper_around_many_holes_is_not_ringing(width):
    vectors = np.array(hp.pix2vec(32, np.arange(12 * 32**2))).T
    holes = np.random.default_rng(0).choice(len(vectors), 300)
    distance = np.degrees(KDTree(vectors[holes]).query(vectors)[0])
    mask = np.sin(np.pi / 2 * np.minimum(distance / width, 1)) ** 2
    assert np.array_equal(footprint(mask, 32), distance > 0)


@pytest.mark.filterwarnings("ignore:the mask rings")
def test_an_apodised_mask_gives_its_support():
    mask = np.r_[-1e-4, 0, 1e-12, 1e-3, 0.5, np.ones(7)]
    assert footprint(mask, 1).tolist() == 3 * [False] + 9 * [True]


@pytest.mark.parametrize(
    ("mask", "cause"),
    [
        (np.full(12, 300), "from 0 .* to 1"),
        (np.full(12, -1), "from 0 .* to 1"),
        (np.ones(108), "powers of 2"),
        (np.ones(50), "12 nside"),
        (np.ones((3, 12)), "one real"),
    ],
)
def test_bad_masks(mask, cause):
    with pytest.raises(ValueError, match=cause):
        footprint(mask, 2)
