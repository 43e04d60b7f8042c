"""The observed pixels and their white noise, from a map of noise or hits, or a list."""

from collections.abc import Sequence
from typing import Any

import healpy as hp
import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike, NDArray

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.beam import ARCMIN
from purecl_nb.toolkit.files.files import is_file
from purecl_nb.toolkit.files.layout import flattened, is_enmap
from purecl_nb.toolkit.files.map_columns import Column
from purecl_nb.toolkit.files.maps import read_hits
from purecl_nb.toolkit.files.noise import noise_from_array, noise_from_enmap, read_noise
from purecl_nb.toolkit.files.sky import as_sky, is_missing, without_ringing
from purecl_nb.toolkit.files.units import in_microkelvin
from purecl_nb.toolkit.maths.grid import Grid, as_grid

HITS_FLOOR = 1e-6
"""Pixels with less than this fraction of the hit-weighted mean count are unobserved."""

Coverage = tuple[Grid, NDArray[Any], NDArray[Any]]
"""The grid, the sorted pixels, and their RMS or their rows of QQ, QU and UU."""


def from_noise(
    sigma: Any, unit: str | None, column: Column, of_temperature: bool
) -> Coverage:
    """Return the coverage that the arguments of `Survey` describe."""
    _check_column(sigma, column)
    if is_file(sigma):
        sigma, unit = read_noise(sigma, unit=unit, column=column), None
    elif isinstance(sigma, list | tuple) and sigma and isinstance(sigma[0], Quantity):
        sigma = Quantity(sigma)
    grid, given = flattened(sigma, "sigma")
    if is_enmap(sigma):
        noise = noise_from_enmap(given, grid, unit)
    elif unit is not None or isinstance(given, Quantity):
        noise = noise_from_array(given, unit)
    else:
        noise = np.asarray(np.ma.filled(given, 0))
    if noise.shape[:-1] not in ((), (3,)) or noise.dtype.kind not in "biuf":
        raise ValueError(
            "sigma must be one real map, or three of QQ, QU and UU, not "
            f"{noise.dtype} of shape {np.shape(sigma)}"
        )
    if of_temperature and noise.ndim > 1:
        raise ValueError(
            "temperature_noise is for a single map of noise, but this gives that of Q "
            "and U themselves"
        )
    first = np.atleast_2d(noise)[0]
    pixels, observed = _where(~is_missing(first) & (first != 0), noise, grid)
    return grid, pixels, np.sqrt(2) * observed if of_temperature else observed


def from_hits(hits: Any, depth: float, column: Column) -> Coverage:
    """Return the coverage that the arguments of `Survey.from_hits` describe."""
    depth = in_microkelvin(depth, "depth", arcmin=1)
    if not 0 < depth < np.inf:
        raise ValueError(f"depth must be a positive number of uK-arcmin, not {depth}")
    grid, pixels, counts = _counts(hits, column)
    counts /= counts.max()
    counts /= _mean_count(grid, pixels, counts)
    keep = counts >= HITS_FLOOR
    noise = depth * ARCMIN / np.sqrt(grid.pixel_area) / np.sqrt(counts[keep])
    return grid, pixels[keep], noise


def split_depths(hits: Sequence[Any], depth: float, column: Column) -> list[float]:
    """Return each split's depth, given their hits and the depth of their sum."""
    (grid, *_), pixels, counts = zip(*(_counts(x, column) for x in hits), strict=True)
    union, place = np.unique(np.concatenate(pixels), return_inverse=True)
    summed = np.bincount(place, np.concatenate(counts)).astype(float)
    total = _mean_count(grid, union, summed)
    own = [_mean_count(grid, *split) for split in zip(pixels, counts, strict=True)]
    return [depth * np.sqrt(total / count) for count in own]  # a variance is 1 / hits


def _counts(hits: Any, column: Column) -> Coverage:
    """Return a hit map's grid, the sorted pixels that have hits, and their counts."""
    _check_column(hits, column)
    given = read_hits(hits, column=column) if is_file(hits) else hits
    grid, flat = as_sky(given, "hits")
    flat = without_ringing(np.where(is_missing(flat), 0, flat), grid, "the hit map")
    pixels, counts = _where(flat != 0, flat, grid)
    if not pixels.size:
        raise ValueError("the footprint is empty: no pixel has any hits")
    if np.any(counts < 0):
        raise ValueError(
            f"hits are negative in {np.sum(counts < 0)} pixels: is it a hit map?"
        )
    return grid, pixels, counts.astype(float)


def _mean_count(grid: Grid, pixels: Integer, counts: Real) -> float:
    """Return the hit-weighted mean count in the grid's nominal pixel area."""
    return float(np.average(counts / grid.relative_areas(pixels), weights=counts))


def _where(kept: NDArray[np.bool_], maps: Any, grid: Grid) -> tuple[Integer, Any]:
    """Return the sorted pixels of the places that are `kept`, and the maps there."""
    pixels = np.sort(grid.pixels_in(np.flatnonzero(kept)), kind="stable")
    return pixels, maps[..., grid.places(pixels)]


def from_pixels(nside: int | Grid, pixels: ArrayLike, noise: ArrayLike) -> Coverage:
    """Return the coverage that the arguments of `Survey.from_pixels` describe."""
    if not (isinstance(nside, Grid) or hp.isnsideok(nside)):
        raise ValueError(f"{nside} is not a HEALPix nside")
    grid, pixels = as_grid(nside), np.asarray(pixels)
    noise = np.asarray(in_microkelvin(noise, "noise", 2 if np.ndim(noise) == 2 else 1))
    if pixels.ndim != 1 or (pixels.size and pixels.dtype.kind not in "iu"):
        raise ValueError("pixels must be a flat list of integer RING indices")
    if noise.shape not in ((), pixels.shape, (3, pixels.size)):
        raise ValueError(
            f"there are {pixels.size} pixels but noise has shape {noise.shape}"
        )
    order = np.argsort(pixels)
    pixels = pixels[order]
    noise = np.broadcast_to(noise, noise.shape or pixels.shape)[..., order]
    if np.any((pixels < 0) | (pixels >= grid.npix)):
        raise ValueError(f"pixels must lie in 0..{grid.npix - 1} at {grid}")
    if outside := np.count_nonzero(grid.places(pixels) < 0):
        raise ValueError(f"{outside} of the pixels lie outside the grid's cut-out")
    if np.any(np.diff(pixels) == 0):
        raise ValueError("a pixel is listed more than once")
    return grid, pixels, noise


def checked_covariance(covariance: Real) -> Real:
    """Return each pixel's (QQ, QU, UU) as floats, if every one is positive definite."""
    qq, qu, uu = covariance = np.array(covariance, dtype=float)
    if bad := np.count_nonzero(~((qq > 0) & (qu**2 < qq * uu) & (uu < np.inf))):
        raise ValueError(
            f"the noise's QQ, QU and UU are not a covariance in {bad} pixels: QQ and "
            "UU must be positive, and their product over QU squared"
        )
    return covariance


def _check_column(source: Any, column: Column) -> None:
    if column is not None and not is_file(source):
        raise ValueError("column= chooses among a file's columns, but this is an array")
