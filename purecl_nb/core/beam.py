"""How a Gaussian beam and the pixels smooth E and B."""

from functools import lru_cache

import healpy as hp
import numpy as np
from scipy.interpolate import CubicSpline

from purecl_nb.core.arrays import Complex, Integer, Real

ARCMIN = np.pi / (180 * 60)
BEAM_POWER_FLOOR = 1e-4
"""By default the signal ends where the squared beam falls below this."""

_SHAPE_NSIDE = 16  # finer grids have nearly the same mix of pixel shapes
_DIRECTIONS = 12
_STEP = 0.25  # of the interpolation grid, in radians of phase across a pixel


def gaussian_beam(fwhm: float, lmax: int) -> Real:
    """Return b_l from l = 0 for a spin-2 field, given the FWHM in arcmin."""
    ell = np.arange(lmax + 1.0)
    variance = (fwhm * ARCMIN) ** 2 / (8 * np.log(2))
    return np.exp(-np.maximum(ell * (ell + 1) - 4, 0) * variance / 2)


def faint_from(beam: Real) -> int | None:
    """Return the l at which the squared beam falls below `BEAM_POWER_FLOOR`, if any."""
    peak = 2 + int(np.argmax(beam[2:]))  # a filtered beam may rise before it falls
    faint = np.flatnonzero(beam[peak:] < np.sqrt(BEAM_POWER_FLOOR))
    return peak + int(faint[0]) if faint.size else None


@lru_cache(maxsize=32)
def pixel_window(nside: int, lmax: int) -> Real:
    """Return w_l for l = 0..lmax: the factor by which HEALPix pixels scale E and B."""
    coarse = min(nside, _SHAPE_NSIDE)
    pixels = np.arange(hp.nside2npix(coarse))
    _, phi = hp.pix2ang(coarse, pixels)
    quadrant = pixels[phi < np.pi / 2 - 1e-9]  # the rest are copies
    sides = np.array(healpix_sides(coarse, quadrant))
    sides *= coarse / nside
    window = mean_window(sides, np.ones(quadrant.size), hp.nside2resol(nside), lmax)
    window.flags.writeable = False
    return window


def healpix_sides(nside: int, pixels: Integer) -> tuple[Complex, Complex]:
    """Return each pixel's two sides in radians, as complex numbers."""
    # The outline alternates corners and midpoints. Opposite midpoints span a pixel.
    outline = hp.boundaries(nside, pixels, step=2).reshape(-1, 3, 8)
    a, b = outline[..., 1] - outline[..., 5], outline[..., 3] - outline[..., 7]
    length_a, length_b = np.linalg.norm([a, b], axis=-1)
    opening = np.arccos(np.sum(a * b, axis=-1) / (length_a * length_b))
    return length_a + 0j, length_b * np.exp(1j * opening)


def mean_window(sides: Complex, weights: Real, size: float, lmax: int) -> Real:
    """Return w_l for a weighted mix of pixels, with `sides` of shape (2, pixels).

    A pixel is close to a flat parallelogram with sides a and b, so it scales a plane
    wave by sinc(k.a/2) sinc(k.b/2). w_l^2 is the mean square of that over pixels and
    over the directions of k, with k^2 = l(l+1) - 4 for a spin-2 field. It is computed
    at a few phases across a pixel of the typical `size`, and interpolated.
    """
    ell = np.arange(lmax + 1)
    phase = np.sqrt(np.maximum(ell * (ell + 1.0) - 4, 0)) * size
    nodes = np.arange(0, phase[-1] + 4 * _STEP, _STEP)
    fan = np.exp(-1j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
    along_a, along_b = (sides[..., None] / size * fan).real / (2 * np.pi)
    shares = np.outer(weights, np.ones(_DIRECTIONS))
    squares = ((np.sinc(k * along_a) * np.sinc(k * along_b)) ** 2 for k in nodes)
    power = [np.average(square, weights=shares) for square in squares]
    spline = CubicSpline(nodes, np.log(power) / 2, bc_type=((1, 0.0), "not-a-knot"))
    return np.exp(spline(phase))
