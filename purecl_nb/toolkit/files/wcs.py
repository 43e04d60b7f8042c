"""From the world coordinates of a FITS image to its CAR grid, and back."""

import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.coordinates import angular_separation
from astropy.wcs import WCS, FITSFixedWarning, WcsError

from purecl_nb.core.arrays import Real
from purecl_nb.toolkit.maths.car import Car

_AXES = {
    "C": ("RA---CAR", "DEC--CAR"),
    "G": ("GLON-CAR", "GLAT-CAR"),
    "E": ("ELON-CAR", "ELAT-CAR"),
}
_NAMES = re.compile(r"(CTYPE|CUNIT)[12]")
_NUMBERS = re.compile(  # of the first two axes, in today's forms and older ones
    r"(CRVAL|CRPIX|CDELT|CROTA)[12]|(PC|CD)0*[12]_?0*[12]|PV[12]_\d+|L(ON|AT)POLE"
)
_SLACK = 0.02  # of a pixel, anywhere on the sphere: headers round their numbers
_FINEST, _COARSEST = 1 / 3600, 60.0  # steps, in degrees
_LEAST_PHASE = -0.23  # no usual grid is near this, so rounding cannot wrap its phase
_REMEDY = (
    "make the map on a cut-out of pixell's enmap.fullsky_geometry, or reproject it to "
    "one with enmap.project(..., order=1)"
)


def grid_from_keywords(keywords: Mapping[str, Any], shape: tuple[int, ...]) -> Car:
    """Return the grid of an image with this header and `shape`."""
    header = {key: str(keywords[key]) for key in keywords if _NAMES.fullmatch(key)}
    header |= {key: header.get(key, "").upper() for key in ("CTYPE1", "CTYPE2")}
    _frame(header["CTYPE1"], header["CTYPE2"])
    for key in filter(_NUMBERS.fullmatch, keywords):
        header[key] = value = keywords[key]
        # astropy would put a default in its place.
        if not (isinstance(value, int | float) and abs(value) < 1e12):
            raise ValueError(f"{key} is {value!r}, not a number that a grid could have")
    try:
        # These warnings say only that an older form of a keyword was understood.
        with warnings.catch_warnings(action="ignore", category=FITSFixedWarning):
            return grid_from_wcs(WCS(header), shape)
    except WcsError as error:
        cause = str(error).strip().splitlines()[-1]
        raise ValueError(f"astropy cannot place the pixels: {cause}") from None


def grid_from_wcs(wcs: WCS, shape: tuple[int, ...]) -> Car:
    """Return the grid of an image whose last two axes have this `shape`."""
    frame, (height, width) = _frame(*list(wcs.wcs.ctype)[:2]), shape[-2:]
    if not height * width:
        raise ValueError("the image has no pixels")
    (longitude, latitude), (step_x, step_y) = _reference_and_steps(wcs, height, width)
    nphi, ntheta = round(360 / abs(step_x)), round(180 / abs(step_y))
    if max(abs(360 / abs(step_x) - nphi), abs(180 / abs(step_y) - ntheta)) > _SLACK:
        raise ValueError(
            f"steps of {abs(step_x):.8g} and {abs(step_y):.8g} degrees do not divide "
            "360 and 180, so the grid does not tile the sphere: if it was averaged "
            f"down, choose a factor for which they do. Otherwise {_REMEDY}"
        )
    eastwards, southwards = (1 if step_x > 0 else -1), (1 if step_y < 0 else -1)

    # Where the first pixel is, in steps from longitude 0 and from the north pole.
    to_first_x, to_first_y = 1 - wcs.wcs.crpix[:2]
    east = float(longitude * nphi / 360 + eastwards * to_first_x)
    south = float((90 - latitude) * ntheta / 180 + southwards * to_first_y)
    if abs(south - round(2 * south) / 2) <= _SLACK:  # Clenshaw-Curtis or Fejer
        south = round(2 * south) / 2
    first_ring, on_poles = math.floor(south), south % 1 == 0
    shift = 0.0 if on_poles else round(south % 1 - 0.5, 5)
    phase = round((east - _LEAST_PHASE) % 1 + _LEAST_PHASE, 9) + 0.0
    first_column = round(east - phase) % nphi
    rows = range(first_ring, first_ring + southwards * height, southwards)
    columns = range(first_column, first_column + eastwards * width, eastwards)
    ends = rows[0], rows[-1]
    if min(ends) < 0 or max(ends) >= ntheta + on_poles or width > nphi:
        raise ValueError(
            "the image runs past a pole or more than once round the sphere: cut off "
            "the rows or columns that repeat"
        )
    return Car(ntheta, nphi, on_poles, phase, rows, columns, frame, shift)


def keywords_of(grid: Car) -> dict[str, Any]:
    """Return the FITS keywords of a grid, with the reference point in its middle."""
    middle = (len(grid.columns) - 1) / 2
    east = grid.columns.start + grid.columns.step * middle + grid.phase
    to_equator = grid.ntheta / 2 - grid.first_ring - grid.rows.start
    return {
        "CTYPE1": _AXES[grid.frame][0],
        "CTYPE2": _AXES[grid.frame][1],
        "CUNIT1": "deg",
        "CUNIT2": "deg",
        "CRVAL1": (east * 360 / grid.nphi + 180) % 360 - 180,
        "CRVAL2": 0.0,
        "CRPIX1": 1 + middle,
        "CRPIX2": 1 + to_equator * grid.rows.step,
        "CDELT1": grid.columns.step * 360 / grid.nphi,
        "CDELT2": -grid.rows.step * 180 / grid.ntheta,
    }


def _frame(*axes: str) -> str:
    for frame, names in _AXES.items():
        if axes == names:
            return frame
        if axes == names[::-1]:
            raise ValueError("the first axis is the latitude: transpose the image")
    raise ValueError(
        f"the axes are {axes[0]!r} and {axes[1]!r}, but the only projection that is "
        f"read is plate carree, as in 'RA---CAR' and 'DEC--CAR': {_REMEDY}"
    )


def _reference_and_steps(wcs: WCS, height: int, width: int) -> tuple[Real, Real]:
    """Return the reference pixel's longitude and latitude, and their steps, in degrees.

    astropy places the pixels. A grid is refused unless equal steps describe them all.
    """
    wcs = wcs.sub(2)
    wcs.wcs.bounds_check(False, False)  # a cut-out may cross the edge of the whole map
    origin = wcs.wcs.crpix - 1
    reference, *beside = wcs.wcs_pix2world(origin + [(0, 0), (1, 0), (0, 1)], 0)
    steps = (np.diag(beside - reference) + 180) % 360 - 180

    lattice = np.mgrid[0 : width - 1 : 4j, 0 : height - 1 : 4j].reshape(2, -1).T
    placed = np.radians(wcs.wcs_pix2world(lattice, 0))
    stepped = np.radians(reference + steps * (lattice - origin))
    misses = np.degrees(angular_separation(*placed.T, *stepped.T))
    if not misses.max() <= _SLACK * np.abs(steps).max():
        raise ValueError(
            "the grid is tilted, as by a rotation or a CRVAL2 that is not 0, so its "
            f"rows are not rings of one latitude: {_REMEDY}"
        )
    if not _FINEST <= np.abs(steps).min() <= np.abs(steps).max() <= _COARSEST:
        raise ValueError(
            f"a pixel is {abs(steps[0]):g} by {abs(steps[1]):g} degrees, outside the "
            f"limits of 1 arcsec and {_COARSEST:g} degrees: check CDELT1 and CDELT2"
        )
    return reference, steps
