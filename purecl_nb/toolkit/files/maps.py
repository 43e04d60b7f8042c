"""Readers of maps. Each gives float64: full-sky RING, or in a CAR image's shape."""

import re
import weakref
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from purecl_nb.core.arrays import Real
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.files.files import File, label, named_in_errors
from purecl_nb.toolkit.files.layout import shaped
from purecl_nb.toolkit.files.map_columns import Column, choose, read_columns
from purecl_nb.toolkit.files.map_header import MapHeader, read_header
from purecl_nb.toolkit.files.noise import read_noise
from purecl_nb.toolkit.files.sky import thinned, without_ringing
from purecl_nb.toolkit.files.units import microkelvins, warn_of_override

# What `origin` knows of each living array from `read_qu`, by its id.
_ORIGINS: dict[int, tuple[str, str | None, NDArray[Any], NDArray[Any]]] = {}


def read_qu(path: File, *, unit: str | None = None) -> Real:
    """Read the Stokes Q and U maps of a FITS file, which is HEALPix or CAR.

    Parameters
    ----------
    unit
        "K", "mK" or "uK". It overrides the header, with a warning if that gives another
        kind of unit. With neither, uK is assumed, with a warning.

    Returns
    -------
    Shape (2, npix) in RING order, or (2, ny, nx) with a `wcs` for CAR. It is in uK_CMB
    and the COSMO convention, with NaN where unobserved.

    Notes
    -----
    A **HEALPix** file is read from its first table, or from the three extensions of the
    cut-sky layout, whose columns have names such as ``Q_SIGNAL``. It holds the full
    sky, a ``PIXEL`` column, or ``FIRSTPIX`` to ``LASTPIX``, and a full sky may leave
    out ``NSIDE``. ``ORDERING`` is required, because a wrong guess scrambles the sky.
    ``COORDSYS`` gives the frame, and a file with none agrees with any. Q and U have
    names such as ``Q`` or ``Q_STOKES``. Of two or three unnamed columns, the last two
    are taken, with a warning.

    A **CAR** file is one image, or an image for each Stokes parameter. Its first axis
    is longitude, as ``RA---CAR``, ``GLON-CAR`` or ``ELON-CAR``, and either axis may run
    either way. The steps must divide 360 and 180 degrees, but the rings may have any
    offset from the poles, as on Clenshaw-Curtis and Fejer grids. Different cuts are
    aligned, across RA = 0 too. Q and U are the planes that a ``STOKES`` axis,
    ``POLTYPE`` or ``EXTNAME`` names, or else the last two of two or three.

    U changes sign if ``POLCCONV`` or ``POLCONV`` is ``IAU``. For CAR, as in pixell,
    that counts only if U has an image of its own or a ``STOKES`` axis. That axis with
    neither keyword means IAU, with a warning.

    The unit is in ``TUNITn`` or ``BUNIT``, in spellings such as ``K_CMB`` and ``muK``.
    A map with ``WEIGHTED = T`` is refused, since it is multiplied by its inverse noise.
    NaN, infinity, UNSEEN, ``BAD_DATA``, ``TNULL`` and ``BLANK`` mark missing data.
    """
    header = read_header(path)
    with named_in_errors(path):
        if header.weighted:
            raise ValueError(
                "the header says WEIGHTED, so the map is multiplied by its inverse "
                "noise: remove the weights, and save it again"
            )
        columns = _qu_columns(path, header)
        factors = _unit_factors(path, header, columns, unit)
        if header.is_iau():
            factors[1] *= -1
        flat = read_columns(path, header, columns)
    flat *= factors
    qu = shaped(flat, header.grid)
    probes = thinned(np.flatnonzero(np.abs(flat[0]) > 0), 1000).copy()
    _ORIGINS[id(qu)] = label(path), header.frame, probes, flat[0, probes]
    weakref.finalize(qu, _ORIGINS.pop, id(qu))
    return qu


def origin(qu: Any) -> tuple[str | None, str | None]:
    """Return the file and frame of an array that `read_qu` returned, or two Nones.

    They are forgotten once every value has changed, as after a rotation in place.
    """
    if id(qu) in _ORIGINS:
        name, frame, probes, values = _ORIGINS[id(qu)]
        if not probes.size or np.any(qu.take(probes) == values):
            return name, frame
    return None, None


def read_sigma(
    path: File, *, unit: str | None = None, column: Column = None
) -> NDArray[np.float64]:
    """Read the noise RMS per pixel on each of Q and U: uK, NaN where unobserved.

    The file and keywords are those of `read_noise`. Where Q and U differ, this is the
    root of their mean variance, with a warning if they differ by over 10%.
    """
    noise = read_noise(path, unit=unit, column=column)
    if noise.shape == read_header(path).grid.shape:
        return noise
    if np.any(np.abs(np.log(noise[0] / noise[2])) > 0.2):
        warn(
            f"{label(path)}: the noise differs between columns by over 10% in places; "
            "their mean variance is used for both Q and U"
        )
    return np.sqrt((noise[0] + noise[2]) / 2)


def read_hits(path: File, *, column: Column = None) -> NDArray[np.float64]:
    """Read a map of hit counts, with 0 where unobserved.

    `column` is a name or an index from 0.
    """
    header = read_header(path)
    with named_in_errors(path):
        columns = choose(header, column, "N?HITS?|NOBS|COUNTS?", "hits")
        if column is None and columns == header.signal():
            if _is_temperature(header.unit):
                raise ValueError(f"Q and U are in {header.unit}, so they are not hits")
            warn(
                f"{label(path)}: no column is named as hits, so Q and U are taken to "
                "hold them; give column= to choose"
            )
        hits = np.nan_to_num(read_columns(path, header, columns).min(axis=0))
        hits = without_ringing(hits, header.grid, label(path))
        if negative := np.count_nonzero(hits < 0):
            raise ValueError(f"{negative} pixels are negative, so these are not hits")
    return shaped(hits, header.grid)


def read_mask(path: File, *, column: Column = None) -> NDArray[np.float64]:
    """Read a mask on its own grid, with 0 where it has no value.

    Separate Q and U columns give the lesser. `column` is a name or an index from 0.
    """
    header = read_header(path)
    with named_in_errors(path):
        columns = choose(header, column, "P?MASK", "the mask", "mask_column")
        mask = np.nan_to_num(read_columns(path, header, columns).min(axis=0))
    return shaped(mask, header.grid)


def _qu_columns(path: File, header: MapHeader) -> list[int]:
    if named := header.signal():
        return named
    if header.is_image:
        raise ValueError(
            f"no single Q and U pair among the image's planes, {list(header.columns)}: "
            "save one map, of shape (3, ny, nx) or (2, ny, nx), or start the file with "
            "images whose EXTNAME is T, Q and U"
        )
    values = header.value_columns
    unnamed = all(
        re.fullmatch(r"(COL|COLUMN|FIELD|F|SIGNAL|MAP)[_ ]?\d+", header.columns[i])
        for i in values
    )
    if unnamed and len(values) in (2, 3):
        warn(
            f"{label(path)}: the columns have no Stokes names; taking the last two as "
            "Q and U"
        )
        return values[-2:]
    raise ValueError(f"no single Q and U pair among the columns {list(header.columns)}")


def _is_temperature(unit: str | None) -> bool:
    with suppress(ValueError):
        return microkelvins(unit or "") > 0
    return False


def _unit_factors(
    path: File, header: MapHeader, columns: list[int], unit: str | None
) -> NDArray[np.float64]:
    """Return each column's factor to uK, shape (columns, 1)."""
    stated = header.stated_units(columns)
    if unit is not None:
        for own in {x for x in stated if x and not _is_temperature(x)}:
            warn_of_override(label(path), own, unit)
    elif None in stated:
        warn(
            f"{label(path)}: the header gives no unit, so uK is assumed; give the unit "
            "if not"
        )
    return np.array([[microkelvins(unit or own or "uK")] for own in stated])
