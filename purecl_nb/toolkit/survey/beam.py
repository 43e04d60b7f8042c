"""Beams: Gaussian or measured, and the band limit that they set."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline

from purecl_nb.core.arrays import Complex, Integer, Real
from purecl_nb.toolkit.files.spectra import checked_beam
from purecl_nb.toolkit.files.units import in_microkelvin
from purecl_nb.toolkit.maths.grid import Grid, Healpix, as_grid

ARCMIN = np.pi / (180 * 60)
BEAM_POWER_FLOOR = 1e-4
"""By default the signal ends where the squared beam falls below this."""


def limited_beam(
    nside: int | Grid, fwhm: float, measured: ArrayLike | None, lmax: int | None
) -> NDArray[np.float64]:
    """Return b_l from l = 0 to the signal's band limit, as `Survey` describes it."""
    if not 0 <= fwhm <= 180 * 60:
        raise ValueError(f"fwhm must be between 0 and 10800 arcmin, not {fwhm}")
    if lmax is not None and not (lmax >= 2 and float(lmax).is_integer()):
        raise ValueError(f"lmax must be a whole number of at least 2, not {lmax}")
    limit = as_grid(nside).lmax if lmax is None else int(lmax)
    if measured is None:
        ell = np.arange(limit + 1.0)
        variance = (fwhm * ARCMIN) ** 2 / (8 * np.log(2))
        beam = np.exp(-np.maximum(ell * (ell + 1) - 4, 0) * variance / 2)
    else:
        beam = checked_beam(np.array(in_microkelvin(measured, "beam", power=0), float))
    if lmax is None:
        peak = 2 + int(np.argmax(beam[2:]))  # a filtered beam may rise before it falls
        faint = np.flatnonzero(beam[peak:] < np.sqrt(BEAM_POWER_FLOOR))
        limit = min(limit, peak + int(faint[0])) if faint.size else limit
    if beam.size <= limit:
        raise ValueError(
            f"the beam ends at l = {beam.size - 1} but this survey needs l = {limit}: "
            "give a longer beam, or lower the survey's lmax"
        )
    return beam[: limit + 1]


_FOLDING = 2.3  # times nside: a wave of 5.3 nside can look constant on the pixels
_SHAPE_NSIDE = 16  # finer grids have nearly the same mix of pixel shapes
_DIRECTIONS = 12
_STEP = 0.25  # of the interpolation grid, in radians of phase across a pixel


def folding_multipole(grid: Grid) -> int:
    """Return the l from which the pixels also record waves from just under 3 nside."""
    return int(_FOLDING * grid.equivalent_nside)


def footprint_window(grid: Grid, pixels: Integer, weights: Real, lmax: int) -> Real:
    """Return the `pixel_window` of a footprint whose pixels have these `weights`.

    It is the whole sphere's, unless the grid's pixels change in size with latitude.
    """
    if grid.uniform:
        return pixel_window(grid.equivalent_nside, lmax)
    by_ring = np.bincount(grid.ring_of(pixels), weights).astype(float)
    rings = np.flatnonzero(by_ring)
    sides = _in_pixel_sizes(grid, grid.rings().start[rings])
    return _mean_window(sides, by_ring[rings], grid, lmax)


@lru_cache(maxsize=32)
def pixel_window(nside: int, lmax: int) -> NDArray[np.float64]:
    """Return w_l for l = 0..lmax: the factor by which HEALPix pixels scale E and B."""
    coarse = Healpix(min(nside, _SHAPE_NSIDE))
    pixels = np.arange(coarse.npix)
    quadrant = pixels[
        coarse.angles(pixels)[1] < np.pi / 2 - 1e-9
    ]  # the rest are copies
    sides = _in_pixel_sizes(coarse, quadrant)
    window = _mean_window(sides, np.ones(quadrant.size), Healpix(nside), lmax)
    window.flags.writeable = False
    return window


def _in_pixel_sizes(grid: Grid, pixels: Integer) -> Complex:
    """Return the pixels' sides over the root of the nominal area: (2, pixels, 1)."""
    return np.array(grid.sides(pixels))[..., None] / np.sqrt(grid.pixel_area)


def _mean_window(
    sides: Complex, weights: Real, grid: Grid, lmax: int
) -> NDArray[np.float64]:
    """Return w_l for a weighted mix of pixels on a grid.

    A pixel is close to a flat parallelogram with sides a and b, so it scales a plane
    wave by sinc(k.a/2) sinc(k.b/2). w_l^2 is the mean square of that over pixels and
    over the directions of k, with k^2 = l(l+1) - 4 for a spin-2 field.
    """
    ell = np.arange(lmax + 1)
    phase = np.sqrt(np.maximum(ell * (ell + 1.0) - 4, 0)) * np.sqrt(grid.pixel_area)
    nodes = np.arange(0, phase[-1] + 4 * _STEP, _STEP)
    fan = np.exp(-1j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
    along_a, along_b = (sides * fan).real / (2 * np.pi)
    shares = np.outer(weights, np.ones(_DIRECTIONS))
    squares = ((np.sinc(k * along_a) * np.sinc(k * along_b)) ** 2 for k in nodes)
    power = [np.average(square, weights=shares) for square in squares]
    spline = CubicSpline(nodes, np.log(power) / 2, bc_type=((1, 0.0), "not-a-knot"))
    return np.exp(spline(phase))
