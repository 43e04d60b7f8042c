"""From the world coordinates of a FITS image to its CAR grid, and back."""

from collections.abc import Mapping
from typing import Any

from purecl_nb.toolkit.maths.car import Car

_AXES = {
    "C": ("RA---CAR", "DEC--CAR"),
    "G": ("GLON-CAR", "GLAT-CAR"),
    "E": ("ELON-CAR", "ELAT-CAR"),
}
_SLACK = 0.02  # of a pixel, anywhere on the sphere: headers round their numbers
_FINEST, _COARSEST = 1 / 3600, 60.0  # steps, in degrees
_LEAST_PHASE = -0.23  # no usual grid is near this, so rounding cannot wrap its phase
_REMEDY = (
    "make the map on a cut-out of pixell's enmap.fullsky_geometry, or reproject it to "
    "one"
)


def grid_from_keywords(keywords: Mapping[str, Any], shape: tuple[int, ...]) -> Car:
    """Return the grid of an image whose last two axes have this `shape`."""
    frame, (height, width) = _frame(keywords), shape[-2:]
    step_x, step_y = _steps(keywords)
    nphi, ntheta = round(360 / abs(step_x)), round(180 / abs(step_y))
    if max(abs(360 / abs(step_x) - nphi), abs(180 / abs(step_y) - ntheta)) > _SLACK:
        raise ValueError(
            f"steps of {abs(step_x):.8g} and {abs(step_y):.8g} degrees do not divide "
            f"360 and 180, so the grid does not tile the sphere: {_REMEDY}"
        )
    eastwards, southwards = (1 if step_x > 0 else -1), (1 if step_y < 0 else -1)

    # Where the first pixel is, in steps from longitude 0 and from the north pole.
    east = _number(keywords, "CRVAL1") * nphi / 360
    east += eastwards * (1 - _number(keywords, "CRPIX1"))
    south = ntheta / 2 + southwards * (1 - _number(keywords, "CRPIX2"))
    half_steps = round(2 * south)
    if abs(south - half_steps / 2) > _SLACK:
        raise ValueError(
            "the rings lie neither on the poles (Clenshaw-Curtis) nor half a pixel off "
            f"them (Fejer), so the grid does not tile the sphere: {_REMEDY}"
        )
    on_poles, first_ring = half_steps % 2 == 0, half_steps // 2
    phase = (east - _LEAST_PHASE) % 1 + _LEAST_PHASE
    first_column = round(east - phase) % nphi
    rows = range(first_ring, first_ring + southwards * height, southwards)
    columns = range(first_column, first_column + eastwards * width, eastwards)
    if not (rows and columns):
        raise ValueError("the image has no pixels")
    ends = rows[0], rows[-1]
    if min(ends) < 0 or max(ends) >= ntheta + on_poles or width > nphi:
        raise ValueError(
            "the image runs past a pole or more than once round the sphere: cut off "
            "the rows or columns that repeat"
        )
    return Car(ntheta, nphi, on_poles, round(phase, 9) + 0.0, rows, columns, frame)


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


def _frame(keywords: Mapping[str, Any]) -> str:
    axes = tuple(str(keywords.get(f"CTYPE{i}", "")).upper() for i in (1, 2))
    for frame, names in _AXES.items():
        if axes == names:
            return frame
        if axes == names[::-1]:
            raise ValueError("the first axis is the latitude: transpose the image")
    raise ValueError(
        f"the axes are {axes[0]!r} and {axes[1]!r}, but the only projection that is "
        f"read is plate carree, as in 'RA---CAR' and 'DEC--CAR': {_REMEDY}"
    )


def _steps(keywords: Mapping[str, Any]) -> tuple[float, float]:
    """Return the degrees from column to column and row to row, and refuse a tilt."""
    upright = {
        **dict.fromkeys(["CRVAL2", "CROTA2", "LONPOLE", "PV1_1", "PV1_2"], 0.0),
        **dict.fromkeys(["PC1_2", "PC2_1", "CD1_2", "CD2_1"], 0.0),
        "LATPOLE": 90.0,
    }
    for key, value in upright.items():
        if abs(_number(keywords, key, value) - value) > 1e-9:
            raise ValueError(
                f"{key} is {keywords[key]:g} and not {value:g}, so the grid is tilted, "
                f"and its rows are not rings of one latitude: {_REMEDY}"
            )
    steps = []
    for i in 1, 2:
        if not str(keywords.get(f"CUNIT{i}", "deg")).lower().startswith("deg"):
            raise ValueError(f"CUNIT{i} is {keywords[f'CUNIT{i}']!r}: give it in deg")
        scaled = _number(keywords, f"CDELT{i}", 1) * _number(keywords, f"PC{i}_{i}", 1)
        steps.append(_number(keywords, f"CD{i}_{i}", scaled))
        if not _FINEST <= abs(steps[-1]) <= _COARSEST:
            raise ValueError(
                f"a pixel is {abs(steps[-1]):g} degrees across, outside the limits of "
                f"1 arcsec and {_COARSEST:g} degrees: check CDELT{i}"
            )
    return steps[0], steps[1]


def _number(keywords: Mapping[str, Any], key: str, default: float = 0.0) -> float:
    value = keywords.get(key, default)
    if not (isinstance(value, int | float) and abs(value) < 1e12):
        raise ValueError(f"{key} is {value!r}, not a number that a grid could have")
    return float(value)
