"""A Gaussian or measured beam, its band limit, and the pixel window of any grid."""

import numpy as np
from numpy.typing import ArrayLike

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.beam import faint_from, gaussian_beam, mean_window, pixel_window
from purecl_nb.toolkit.files.spectra import checked_beam
from purecl_nb.toolkit.files.units import in_microkelvin
from purecl_nb.toolkit.maths.grid import Grid, as_grid

_FOLDING = 2.3  # times nside: a wave of 5.3 nside can look constant on the pixels


def limited_beam(
    nside: int | Grid, fwhm: float, measured: ArrayLike | None, lmax: int | None
) -> Real:
    """Return b_l from l = 0 to the signal's band limit, as `Survey` describes it."""
    if not 0 <= fwhm <= 180 * 60:
        raise ValueError(f"fwhm must be between 0 and 10800 arcmin, not {fwhm}")
    if lmax is not None and not (lmax >= 2 and float(lmax).is_integer()):
        raise ValueError(f"lmax must be a whole number of at least 2, not {lmax}")
    limit = as_grid(nside).lmax if lmax is None else int(lmax)
    if measured is None:
        beam = gaussian_beam(fwhm, limit)
    else:
        beam = checked_beam(np.array(in_microkelvin(measured, "beam", power=0), float))
    if lmax is None:
        limit = min(limit, faint_from(beam) or limit)
    if beam.size <= limit:
        raise ValueError(
            f"the beam ends at l = {beam.size - 1} but this survey needs l = {limit}: "
            "give a longer beam, or lower the survey's lmax"
        )
    return beam[: limit + 1]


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
    sides = np.array(grid.sides(grid.rings().start[rings]))
    return mean_window(sides, by_ring[rings], np.sqrt(grid.pixel_area), lmax)
