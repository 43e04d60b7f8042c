"""Readers of HEALPix FITS files. Each returns full-sky RING float64 maps."""

import re
import warnings

import healpy as hp
import numpy as np
from numpy.typing import NDArray

from purecl_nb.inputs.files import File, label, table_columns
from purecl_nb.inputs.map_header import MapHeader, read_header
from purecl_nb.inputs.sky import is_missing

# FITS headers are ASCII, so a micro sign in one arrives as question marks.
_PREFIXES = {"": 1e6, "m|milli": 1e3, r"u|mu|micro|μ|\?\??": 1.0, "n|nano": 1e-3}


def microkelvins(unit: str) -> float:
    """Return the number of uK_CMB in a unit such as "K", "mK_CMB" or "muK"."""
    text = re.sub(r"[\s_,.\-()\[\]{}$\\]|mathrm|rm\b", "", unit.casefold())
    if re.search("rj|rayleigh|antenna|brightness", text):
        raise ValueError(
            f"{unit!r} is a Rayleigh-Jeans unit: convert the map to CMB temperature, "
            "which depends on its frequency"
        )
    for prefix, factor in _PREFIXES.items():
        if re.fullmatch(f"({prefix})(k|kelvins?)(t?cmb|thermo(dynamic)?)*", text):
            return factor
    raise ValueError(f"the unit {unit!r} is not K, mK or uK of CMB temperature")


def read_qu(path: File, *, unit: str | None = None) -> NDArray[np.float64]:
    """Read the Stokes Q and U maps of a HEALPix FITS file.

    Parameters
    ----------
    unit
        "K", "mK" or "uK". It overrides the header. With neither, uK is assumed,
        with a warning.

    Returns
    -------
    Shape (2, npix): RING, uK_CMB, COSMO convention, NaN where unobserved.
    """
    header = read_header(path)
    if header.convention not in (None, "COSMO", "HEALPIX", "IAU"):
        raise ValueError(
            f"{label(path)}: POLCCONV is {header.convention!r}, not COSMO or IAU"
        )
    columns = _qu_columns(path, header)
    factors = _unit_factors(path, header, columns, unit)
    if header.convention == "IAU":
        factors[1] *= -1
    qu = _read(path, header, columns)
    qu *= factors
    return qu


def read_sigma(
    path: File, *, unit: str | None = None, column: int | str | None = None
) -> NDArray[np.float64]:
    """Read the noise RMS per pixel on each of Q and U: uK, NaN where unobserved.

    Separate Q and U columns give the root of their mean variance. `unit` is as in
    `read_qu`, and `column` is a name or an index from 0.
    """
    header = read_header(path)
    columns = _choose(path, header, column, "SIGMA|RMS|NOISE|STD")
    factors = _unit_factors(path, header, columns, unit)
    sigma = _read(path, header, columns) * factors
    if negative := np.count_nonzero((sigma < 0).any(axis=0)):
        raise ValueError(
            f"{label(path)}: {negative} pixels are negative, so this is not a noise RMS"
        )
    sigma[sigma == 0] = np.nan
    if np.any(np.abs(np.log(sigma[0] / sigma[-1])) > 0.1):
        warnings.warn(
            f"{label(path)}: the noise differs between columns by over 10% in places; "
            "their mean variance is used for both Q and U",
            stacklevel=2,
        )
    return np.sqrt(np.mean(sigma**2, axis=0))


def read_hits(path: File, *, column: int | str | None = None) -> NDArray[np.float64]:
    """Read a map of hit counts, with 0 where unobserved.

    `column` is a name or an index from 0.
    """
    header = read_header(path)
    hits = _read(path, header, _choose(path, header, column, "N?HITS?|NOBS|COUNTS?"))
    if negative := np.count_nonzero((hits < 0).any(axis=0)):
        raise ValueError(
            f"{label(path)}: {negative} pixels are negative, so these are not hits"
        )
    return np.nan_to_num(hits.min(axis=0), copy=False)


def read_mask(path: File, *, column: int | str | None = None) -> NDArray[np.float64]:
    """Read a mask at its own nside, with 0 where it has no value.

    Separate Q and U columns give the lesser. `column` is a name or an index from 0.
    """
    header = read_header(path)
    masks = _read(path, header, _choose(path, header, column, "P?MASK"))
    return np.nan_to_num(masks.min(axis=0), copy=False)


def _qu_columns(path: File, header: MapHeader) -> list[int]:
    q, u = header.stokes("Q"), header.stokes("U")
    if q is not None and u is not None:
        return [q, u]
    values = header.value_columns
    unnamed = all(
        re.fullmatch(r"(COL|COLUMN|FIELD|F|SIGNAL|MAP)[_ ]?\d+", header.columns[i])
        for i in values
    )
    if unnamed and len(values) in (2, 3):
        warnings.warn(
            f"{label(path)}: the columns have no Stokes names; taking the last two as "
            "Q and U",
            stacklevel=3,
        )
        return values[-2:]
    raise ValueError(
        f"{label(path)}: no single Q and U pair among the columns "
        f"{list(header.columns)}"
    )


def _choose(
    path: File, header: MapHeader, column: int | str | None, words: str
) -> list[int]:
    """Return the column asked for, or named by `words`, or Q and U, or the only one."""
    values = header.value_columns
    q, u = header.stokes("Q", words), header.stokes("U", words)
    if column is not None:
        chosen = [
            i for i in values if str(column).upper() in (str(i), header.columns[i])
        ][:1]
    elif (named := header.find(f"({words})(MAP)?")) is not None:
        chosen = [named]
    elif q is not None and u is not None:
        chosen = [q, u]
    else:
        chosen = values if len(values) == 1 else []
    if not chosen:
        problem = (
            "cannot tell which column to use"
            if column is None
            else f"no column {column!r}"
        )
        raise ValueError(
            f"{label(path)}: {problem} among {list(header.columns)}; "
            "save one alone, or choose it with column="
        )
    return chosen


def _unit_factors(
    path: File, header: MapHeader, columns: list[int], unit: str | None
) -> NDArray[np.float64]:
    """Return each column's factor to uK, shape (columns, 1)."""
    if unit is not None:
        return np.full((len(columns), 1), microkelvins(unit))
    # Some writers give the unit on only one of the Stokes columns.
    stokes = [header.stokes(letter) for letter in ("Q", "U", "(I|T|TEMPERATURE)")]
    siblings = [
        header.units[i] for i in stokes if i is not None and columns[0] in stokes
    ]
    shared = next(filter(None, siblings), None)
    units = [header.units[i] or shared for i in columns]
    if None in units:
        warnings.warn(
            f"{label(path)}: the header gives no unit, so uK is assumed; give the unit "
            "if not",
            stacklevel=3,
        )
    try:
        return np.array([[microkelvins(text or "uK")] for text in units])
    except ValueError as error:
        raise ValueError(f"{label(path)}: {error}") from None


def _read(path: File, header: MapHeader, columns: list[int]) -> NDArray[np.float64]:
    """Return full-sky RING maps with NaN for missing data, shape (columns, npix)."""
    npix = 12 * header.nside**2
    if header.nested and not hp.isnsideok(header.nside, nest=True):
        raise ValueError(
            f"{label(path)}: a NESTED map needs a power of 2, not nside {header.nside}"
        )
    if header.pixel_column is None:
        data = table_columns(path, columns)
        pixels = np.arange(header.first_pixel, header.first_pixel + data[0].size)
    else:
        listed, *data = table_columns(path, [header.pixel_column, *columns])
        if not np.all((listed >= 0) & (listed < npix) & (listed == np.round(listed))):
            raise ValueError(
                f"{label(path)}: the pixel indices do not fit NSIDE = {header.nside}"
            )
        pixels = listed.astype(np.int64)
        if np.any(np.diff(np.sort(pixels)) == 0):
            raise ValueError(f"{label(path)}: a pixel is listed more than once")
    if any(values.size != pixels.size for values in data) or np.any(
        pixels[-1:] >= npix
    ):
        raise ValueError(f"{label(path)}: the columns differ in length")
    if header.nested:
        pixels = hp.nest2ring(header.nside, pixels)
    maps = np.full((len(columns), npix), np.nan)
    for sky, values in zip(maps, data, strict=True):
        values[is_missing(values)] = np.nan
        if header.bad_value is not None:
            values[np.isclose(values, header.bad_value, rtol=1e-6, atol=0)] = np.nan
        sky[pixels] = values
    return maps
