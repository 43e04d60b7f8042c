"""The values of maps: taking some pixels, finding their gaps, and masks."""

from typing import Any

import healpy as hp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from purecl_nb.core.arrays import Integer
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.files.layout import check_grid, flattened
from purecl_nb.toolkit.files.units import in_microkelvin
from purecl_nb.toolkit.maths.grid import Grid, Healpix, as_grid

MASK_ROUNDING = 1e-6
"""Mask values within this of zero count as zero."""
MOST_RINGING = 0.2
"""The deepest dip below zero, over the map's peak, that smoothing can explain."""


def is_missing(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Return True for NaN, infinity, UNSEEN and any other sentinel as huge."""
    return ~(np.abs(values) < np.float32(1e29))


def as_sky(
    values: ArrayLike, name: str, usual: Grid | None = None
) -> tuple[Grid, NDArray[Any]]:
    """Return one real map's grid, and the map as a flat array with 0 where masked."""
    grid, flat = flattened(values, name, usual)
    sky = np.asarray(np.ma.filled(flat, 0))
    if sky.ndim != 1 or sky.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be one real map, not {sky.dtype} of shape {np.shape(values)}"
        )
    return grid, sky


def taken(flat: Any, grid: Grid, pixels: Integer, fill: Any) -> Any:
    """Return some pixels of flat maps on a grid, with `fill` for those it lacks."""
    places = grid.places(pixels)
    values = flat.take(places, axis=-1)
    return np.where(places < 0, fill, values) if np.any(places < 0) else values


def on_pixels(
    maps: Any, grid: Grid, pixels: NDArray[np.int64], name: str = "the map"
) -> NDArray[np.float64]:
    """Return some pixels of maps, with NaN where masked or cut, copying no full map.

    An astropy quantity is converted to uK.
    """
    if isinstance(maps, list | tuple) and maps and np.ndim(maps[0]) >= len(grid.shape):
        return np.array([on_pixels(one, grid, pixels, name) for one in maps])
    own, flat = flattened(maps, name, grid)
    check_grid(own, grid, name)
    if flat.dtype.kind not in "biuf":
        raise ValueError(f"maps must hold real numbers, not {flat.dtype}")
    values = taken(flat, own, pixels, np.nan).astype(float, copy=False)
    return np.asarray(np.ma.filled(in_microkelvin(values, name), np.nan))


def check_present(values: NDArray[Any], name: str = "the map") -> None:
    """Refuse values on the footprint's pixels, shape (..., n), if any is missing."""
    if (missing := is_missing(values)).any():
        size = values.shape[-1]
        raise ValueError(
            f"{name}: {missing.reshape(-1, size).any(axis=0).sum()} of the footprint's "
            f"{size} pixels have no data (NaN, inf, UNSEEN, masked or cut off): leave "
            "them out with a mask, or with Survey.covering"
        )


def thinned(values: NDArray[Any], most: int) -> NDArray[Any]:
    """Return at most `most` evenly spaced entries along the last axis."""
    return values[..., :: values.shape[-1] // most + 1]


def without_ringing(hits: NDArray[Any], grid: Grid, name: str) -> NDArray[Any]:
    """Return hits with 0 for the ripples that smoothing in harmonic space leaves.

    Only hits that dip below zero are changed. Dips past a fifth of the peak are too
    deep to be ripples, and stay.
    """
    low, peak = float(hits.min()), float(hits.max())
    if not 0 < -low <= MOST_RINGING * peak:
        return hits
    floor = 2 * peak * _ripple(hits / peak, grid)
    warn(
        f"{name}: the hits dip to {low:.2g}, as a smoothed map rings, so pixels with "
        f"under {floor:.2g} count as unobserved"
    )
    return np.where(hits > floor, hits, 0)


def footprint(mask: ArrayLike, nside: int | Grid) -> NDArray[np.bool_]:
    """Return the places on a grid, or at an nside, that a mask keeps.

    A HEALPix mask may have any nside, and a CAR one any cut of the same grid.

    A pixel is kept if the mask is above zero all over it. An apodised mask therefore
    gives its support, and a hole in a finer mask takes the whole pixel. The ripples of
    a mask that was smoothed in harmonic space count as zero, up to twice their height.
    """
    grid = as_grid(nside)
    own, mask = as_sky(mask, "the mask", grid)
    if not (isinstance(own, Healpix) and isinstance(grid, Healpix)):
        check_grid(own, grid, "the mask")
    mask = np.where(is_missing(mask), 0, mask)
    if mask.min() < -MOST_RINGING or mask.max() > 1 + MOST_RINGING:
        raise ValueError(
            "a mask runs from 0 (dropped) to 1 (kept), but this one from "
            f"{mask.min():.3g} to {mask.max():.3g}"
        )
    floor = max(MASK_ROUNDING, 2 * _ripple(mask, own))
    if floor > MASK_ROUNDING and np.any((mask > MASK_ROUNDING) & (mask <= floor)):
        warn(
            f"the mask rings, as a smoothed one does, so it is cut at {floor:.2g}. "
            "That keeps more sky than the mask had before smoothing: give the binary "
            "mask if you have it"
        )
    keep = mask > floor
    if own == grid:
        return keep
    if own.tiling == grid.tiling:
        return taken(keep, own, grid.pixels_in(np.arange(grid.size)), False)
    return _at_nside(keep, own.equivalent_nside, grid.equivalent_nside)


def _at_nside(keep: NDArray[np.bool_], own: int, nside: int) -> NDArray[np.bool_]:
    """Return the pixels at `nside` that are wholly kept at the mask's `own`."""
    if not (hp.isnsideok(own, nest=True) and hp.isnsideok(nside, nest=True)):
        raise ValueError(
            f"cannot take a mask from nside {own} to {nside}: both must be powers of 2"
        )
    keep = hp.reorder(keep, r2n=True)
    if own > nside:
        return hp.reorder(keep.reshape(12 * nside**2, -1).all(axis=1), n2r=True)
    return hp.reorder(keep.repeat((nside // own) ** 2), n2r=True)


def _ripple(mask: NDArray[Any], grid: Grid) -> float:
    """Return the height of a mask's ringing, or 0.

    The dips below zero give it. If they were clipped or turned over, the crests remain:
    faint pixels with no higher neighbour. In a true taper those are rare, and not tiny.
    """
    faint = thinned(np.flatnonzero((mask > MASK_ROUNDING) & (mask < 0.1)), 10**6)
    neighbours = grid.neighbours(grid.pixels_in(faint))
    values, around = mask[faint], taken(mask, grid, neighbours, 0)
    crests = (values >= around.max(axis=0)) & (values > around.min(axis=0))
    sharp = crests & (values > 2 * around.min(axis=0))
    ringing = sharp.sum() > 10 + 0.02 * faint.size and np.median(values[sharp]) < 0.02
    ripples = values[(sharp & ringing) | (crests & (values < 1e-3))]
    return max(-float(mask.min()), float(ripples.max(initial=0)))
