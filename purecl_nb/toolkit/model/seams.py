"""The E that pixel averages turn into B along the seams of the HEALPix grid.

A pixel scales a plane wave k by its own anisotropic window W(k). That mixes no modes
where W changes slowly from pixel to pixel. But the pixels' shape jumps at latitudes
+-41.8 degrees, and across the four meridians that divide each polar cap. A jump in W
scatters the wave, as the edge of a mask does.

Near a seam the pixels lie in rows n that run along it. A wave k is recorded as any
wave k' that matches it along the rows, with the amplitude

    a = sum_n g_n W_n(k) exp(i (k - k') . x_n),

where x_n is a pixel's centre and g a broad window, which is 1 on the seam. Either
side's pixels, continued across the seam, would give a_1 or a_2, which `Aliasing` has
counted already. The seam adds |a|^2 - (|a_1|^2 + |a_2|^2) / 2, as if in one row. The
fraction sin^2 of twice the angle from k to k' changes between E and B.

Lengths are in units of 1 / nside and multipoles in units of nside, so one table
serves every resolution. Vectors are complex, with the real part across the seam.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import healpy as hp
import numpy as np

from purecl_nb.core.arrays import Complex, Integer, Real

_MAP_NODES = np.linspace(0, 3, 25)  # the tables' multipoles, in the map
_SKY_EDGES = np.linspace(0, 8, 65)  # and in the sky
_PLACES = 5  # along a seam, each with a table of its own
_DIRECTIONS = 12
_WINDOW_ROWS = 10  # the standard deviation of g
_STEPS = 80  # in a turn of the phase between rows, which resolves that window
_PIXEL_AREA = np.pi / 3


class _Side(NamedTuple):
    """The pixels on one side of a seam.

    Attributes
    ----------
    window
        W(k).
    shift
        How far each row is displaced along the seam from the last, in pixels.
    """

    window: Callable[[Complex], Real]
    shift: float


def seam_table(
    nside: int, pixels: Integer, weights: Real, nodes: Real, reach: int
) -> Real:
    """Return the BB at each of the `nodes` for a unit EE at each l up to `reach`.

    It is the mean over a footprint whose RING `pixels` have these `weights`.
    """
    phi = hp.pix2ang(nside, pixels)[1]
    ring = hp.pix2ring(nside, pixels)
    ring = np.minimum(ring, 4 * nside - ring)  # counted from the nearer pole
    in_quadrant = phi / (np.pi / 2) % 1
    from_meridian = np.minimum(in_quadrant, 1 - in_quadrant)
    beside_meridian = (ring < nside) & (from_meridian * ring < 1)
    seams = [  # each one's table, pixels, their place from 0 to 1, and count of rows
        (_meridian, beside_meridian, ring / nside, 2),
        (_parallel, ring == nside, 2 * from_meridian, 1),
    ]
    total = np.zeros((_MAP_NODES.size, _SKY_EDGES.size - 1))
    for table, on_seam, place, rows in seams:
        index = (place[on_seam] * _PLACES - 1e-9).astype(int)
        shares = np.bincount(index, weights[on_seam]) / (rows * weights.sum())
        for i in np.flatnonzero(shares):
            total += shares[i] * table((i + 0.5) / _PLACES)
    at_nodes = np.transpose([np.interp(nodes / nside, _MAP_NODES, x) for x in total.T])
    width = nside * _SKY_EDGES[1]
    sky_bin = (np.arange(reach + 1) / width).astype(int)
    per_multipole = np.pad(at_nodes / width, ((0, 0), (0, 1)))  # zero past the last bin
    return per_multipole.take(sky_bin, axis=1, mode="clip")


@cache
def _meridian(place: float) -> Real:
    """Return a meridian's table, at a `place` from the pole (0) to 41.8 degrees (1).

    The pixels have one side along it, and lean opposite ways to its east and west.
    """
    width = np.pi / np.sqrt(6) * np.sqrt(1 - place**2 / 6)  # along a ring
    height = _PIXEL_AREA / width

    def side(lean: float) -> _Side:
        def window(k: Complex) -> Real:
            return _mean_along(k, 1j * height) * _mean_along(k, lean + 1j * height)

        return _Side(window, shift=0)

    return _scattered(width, side(width), side(-width), middle_row=None)


@cache
def _parallel(place: float) -> Real:
    """Return the table at 41.8 degrees, from a meridian (0) to midway between (1).

    A pixel is two triangles on its east-west diagonal. Their tips are due north and
    south in the equatorial belt, and lean in the cap. The seam's ring has one of each.
    """
    width = np.pi / 2 * np.sqrt(5) / 3
    height, lean = _PIXEL_AREA / width, (1 - place) / 2
    cap_tip, belt_tip = height + 1j * lean * width, height + 0j

    def triangle(k: Complex, tip: complex) -> Complex:
        """Average a wave over slices, at a fraction t of the way to the tip."""
        points, weights = np.polynomial.legendre.leggauss(5)
        total = np.zeros_like(k)
        for t, weight in zip((points + 1) / 2, weights, strict=True):
            centre = np.exp(1j * _phase(k, t * tip))
            total += weight * (1 - t) * centre * _mean_along(k, 1j * (1 - t) * width)
        return total

    return _scattered(
        height,
        _Side(lambda k: triangle(k, cap_tip).real, shift=0.5 + lean),
        _Side(lambda k: triangle(k, belt_tip).real, shift=0.5),
        middle_row=lambda k: (triangle(k, cap_tip) + triangle(k, -belt_tip)) / 2,
    )


def _scattered(
    spacing: float,
    ahead: _Side,
    behind: _Side,
    middle_row: Callable[[Complex], Complex] | None,
) -> Real:
    """Return the BB that a seam adds at each node, from each bin of the sky's EE.

    The rows are `spacing` apart. The seam lies between two of them, or else along one
    whose window is `middle_row`.
    """
    # k - k' has any phase from row to row, and whole turns from pixel to pixel in one.
    across = 2 * np.pi * np.arange(-2 * _STEPS, 2 * _STEPS + 1) / _STEPS
    along = 2 * np.pi * np.array([-1, 0, 1])[:, None]
    change = across / spacing + 1j * along * spacing / _PIXEL_AREA
    angles = np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    direction = np.exp(1j * angles)[:, None, None]
    rows = np.arange(4 * _WINDOW_ROWS) + (1 if middle_row else 0.5)
    taper = np.exp(-((rows / _WINDOW_ROWS) ** 2) / 2)
    sums = [
        np.exp(sign * 1j * np.multiply.outer(across + along * side.shift, rows)) @ taper
        for sign, side in [(1, ahead), (-1, behind)]
    ]
    table = []
    for node in _MAP_NODES:
        k = node * direction + change  # the axes are (direction, along, across)
        amplitude = middle_row(k) if middle_row else np.zeros_like(k)
        seamless = np.zeros(k.shape)
        for side, one_half in zip((ahead, behind), sums, strict=True):
            window = side.window(k)
            amplitude += window * one_half
            seamless += (window * (2 * one_half.real + bool(middle_row))) ** 2 / 2
        swapped = np.sin(2 * np.angle(k / direction)) ** 2
        power = (np.abs(amplitude) ** 2 - seamless) * swapped / (_STEPS * _DIRECTIONS)
        table.append(np.histogram(np.abs(k), _SKY_EDGES, weights=power)[0])
    return np.array(table)


def _phase(k: Complex, step: complex) -> Real:
    return (k * np.conj(step)).real


def _mean_along(k: Complex, segment: complex) -> Real:
    """Return the mean of a wave over a segment whose middle is the origin."""
    return np.sinc(_phase(k, segment) / (2 * np.pi))
