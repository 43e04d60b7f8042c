import healpy as hp
import numpy as np
import pytest

from purecl_nb.inputs.sky import footprint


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
