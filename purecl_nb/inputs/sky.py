"""Full-sky HEALPix arrays: their size, their gaps, and masks."""

import math
from typing import Any

import healpy as hp
import numpy as np
from numpy.typing import ArrayLike, NDArray

MASK_ROUNDING = 1e-6
"""Mask values within this of zero count as zero."""


def nside_for(npix: int) -> int | None:
    """Return the nside that has this many pixels, if there is one."""
    nside = math.isqrt(npix // 12)
    return nside if 12 * nside**2 == npix > 0 else None


def nside_of(maps: NDArray[Any], name: str) -> int:
    """Return the nside of maps of shape (..., npix), which errors call `name`."""
    nside = nside_for(maps.shape[-1] if maps.ndim else 0)
    if nside is None:
        raise ValueError(
            f"{name} has shape {maps.shape}, but a full-sky HEALPix map has 12 nside^2 "
            "pixels along its last axis"
        )
    return nside


def is_missing(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Return True for NaN, infinity, UNSEEN and any other sentinel as huge."""
    return ~(np.abs(values) < np.float32(1e29))


def as_sky(values: ArrayLike, name: str) -> NDArray[Any]:
    """Return one real full-sky map as a plain array, with 0 where it was masked."""
    sky = np.ma.filled(np.asanyarray(values), 0)
    if sky.ndim != 1 or sky.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be one real HEALPix map, not {sky.dtype} of shape {sky.shape}"
        )
    nside_of(sky, name)
    return sky


def footprint(mask: ArrayLike, nside: int) -> NDArray[np.bool_]:
    """Return the RING pixels at `nside` that a RING mask at any nside keeps.

    A pixel is kept if the mask is above zero all over it. An apodised mask therefore
    gives its support, and a hole in a finer mask takes the whole pixel.
    """
    mask = as_sky(mask, "the mask")
    mask = np.where(is_missing(mask), 0, mask)
    if mask.min() < -0.01 or mask.max() > 1.01:
        raise ValueError(
            "a mask runs from 0 (dropped) to 1 (kept), but this one from "
            f"{mask.min():.3g} to {mask.max():.3g}"
        )
    keep = mask > MASK_ROUNDING
    own = nside_of(mask, "the mask")
    if own == nside:
        return keep
    if not (hp.isnsideok(own, nest=True) and hp.isnsideok(nside, nest=True)):
        raise ValueError(
            f"cannot take a mask from nside {own} to {nside}: both must be powers of 2"
        )
    keep = hp.reorder(keep, r2n=True)
    if own > nside:
        return hp.reorder(keep.reshape(12 * nside**2, -1).all(axis=1), n2r=True)
    return hp.reorder(keep.repeat((nside // own) ** 2), n2r=True)
