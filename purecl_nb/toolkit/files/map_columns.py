"""Choosing the columns of a table or the planes of an image, and reading them."""

import healpy as hp
import numpy as np
from numpy.typing import NDArray

from purecl_nb.toolkit.files.files import File, image_planes, table_columns
from purecl_nb.toolkit.files.map_header import MapHeader
from purecl_nb.toolkit.files.sky import is_missing
from purecl_nb.toolkit.running.limits import require_memory

Column = int | str | None


def choose(
    header: MapHeader, column: Column, words: str, what: str, keyword: str = "column"
) -> list[int]:
    """Return the column asked for, or those named by `words`, or the only one.

    healpy gives any two or three maps the names of the Stokes parameters, so Q and U
    are returned from a file that has nothing else.
    """
    values = header.value_columns
    if column is not None:
        return [header.chosen(column)]
    if found := header.named(words) or (values if len(values) == 1 else []):
        return found
    others = set(values) - {*header.signal(), header.stokes("(I|T|TEMPERATURE)")}
    if header.signal() and not others:
        return header.signal()
    raise ValueError(
        f"cannot tell which column holds {what} among {list(header.columns)}: "
        f"choose it with {keyword}="
    )


def read_columns(
    path: File, header: MapHeader, columns: list[int]
) -> NDArray[np.float64]:
    """Return flat maps with NaN for missing data, shape (columns, places)."""
    grid = header.grid
    if header.nested and not hp.isnsideok(grid.equivalent_nside, nest=True):
        raise ValueError(f"a NESTED map needs a power of 2, not {grid}")
    # The maps and one more for the caller; the columns, and their indices twice.
    needed = 8 * (len(columns) + 1) * grid.size + 8 * (len(columns) + 2) * header.listed
    remedy = "average the map down" + ", or cut it" * header.is_image
    require_memory(needed, f"reading {grid}", remedy)
    if header.is_image and header.extensions == 1:
        return _without_sentinels(image_planes(path, columns, 0), header)
    if header.is_image:
        planes = np.vstack([image_planes(path, [0], number) for number in columns])
        return _without_sentinels(planes, header)
    maps = np.full((len(columns), grid.size), np.nan)
    width = len(header.columns) // header.extensions
    for table in {i // width for i in columns}:
        rows = [row for row, i in enumerate(columns) if i // width == table]
        pixels, data = _table(path, header, [columns[x] % width for x in rows], table)
        for row, values in zip(rows, data, strict=True):
            maps[row, pixels] = _without_sentinels(values, header)
    return maps


def _without_sentinels(
    values: NDArray[np.float64], header: MapHeader
) -> NDArray[np.float64]:
    """Put NaN, in place, wherever a value stands for missing data."""
    values[is_missing(values)] = np.nan
    if header.bad_value is not None:
        values[np.isclose(values, header.bad_value, rtol=1e-6, atol=0)] = np.nan
    return values


def _table(
    path: File, header: MapHeader, columns: list[int], table: int
) -> tuple[NDArray[np.int64], list[NDArray[np.float64]]]:
    """Return the RING pixels that one table lists, and its columns."""
    npix, nside = header.grid.npix, header.grid.equivalent_nside
    if header.pixel_column is None:
        data = table_columns(path, columns)
        pixels = np.arange(header.first_pixel, header.first_pixel + data[0].size)
    else:
        listed, *data = table_columns(path, [header.pixel_column, *columns], table)
        if not np.all((listed >= 0) & (listed < npix) & (listed == np.round(listed))):
            raise ValueError(f"the pixel indices do not fit NSIDE = {nside}")
        pixels = listed.astype(np.int64)
        if np.any(np.diff(np.sort(pixels)) == 0):
            raise ValueError("a pixel is listed more than once")
    if any(x.size != pixels.size for x in data) or np.any(pixels[-1:] >= npix):
        raise ValueError("the columns differ in length")
    return hp.nest2ring(nside, pixels) if header.nested else pixels, data
