"""A filter's sparse matrix, as SciPy or TOAST saved it."""

from typing import Any, NamedTuple
from zipfile import BadZipFile

import healpy as hp
import numpy as np
from scipy import sparse

from purecl_nb.core.arrays import Integer
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.files.files import File, label, opened
from purecl_nb.toolkit.maths.grid import Grid, Healpix

_NO_LEAK = 1e-7  # of temperature: the rounding of single precision


class SavedFilter(NamedTuple):
    """A matrix on whole maps of Q and U, and whether the file was TOAST's."""

    matrix: Any
    from_toast: bool


def read_filter(path: File, grid: Grid, pixels: Integer) -> SavedFilter:
    """Read the filter of a footprint, which is these `pixels`.

    TOAST's matrix is for I, Q and U, or for Q and U in NESTED order. No file states
    its ordering, but the rows that do anything show it. One of any other shape is
    returned as it is, and so is any that is not for HEALPix.

    The rows cannot show it if the filter changes the whole sky. For I, Q and U, NESTED
    wins such a tie.
    """
    matrix = _load(path)
    if not isinstance(grid, Healpix):
        return SavedFilter(matrix, from_toast=False)
    nside, npix = grid.nside, grid.npix
    if matrix.shape == (2 * npix, 2 * npix):
        if not looks_nested(grid, _acting_rows(matrix[:npix]), pixels):
            return SavedFilter(matrix, from_toast=False)
        order = q_and_u(grid, hp.ring2nest(nside, np.arange(npix)))
        return SavedFilter(matrix[order][:, order], from_toast=True)
    if matrix.shape != (3 * npix, 3 * npix):
        return SavedFilter(matrix, from_toast=False)
    in_file = np.arange(npix)  # where each RING pixel is
    if hp.isnsideok(nside, nest=True):
        q_rows = np.flatnonzero(np.diff(matrix.indptr)[npix : 2 * npix])
        as_nested = np.isin(hp.nest2ring(nside, q_rows), pixels).sum()
        if as_nested >= np.isin(q_rows, pixels).sum():
            in_file = hp.ring2nest(nside, in_file)
    order = npix + q_and_u(grid, in_file)
    polarised = matrix[order]
    from_temperature = polarised[q_and_u(grid, pixels)][:, :npix]
    leak = np.linalg.norm(from_temperature.data) / np.sqrt(2 * pixels.size)
    if leak > _NO_LEAK:
        warn(
            f"{label(path)}: the filter leaks temperature into Q and U, by "
            f"{100 * leak:.2g}% of its RMS for a white sky. That is not modelled: "
            "subtract the filtered temperature map if it matters"
        )
    return SavedFilter(polarised[:, order], from_toast=True)


def q_and_u(grid: Grid, pixels: Integer) -> Integer:
    """Return where these pixels' Q and U lie, when two maps are laid end to end."""
    places = grid.places(pixels)
    return np.concatenate([places, places + grid.size])


def looks_nested(grid: Grid, rows: Integer, pixels: Integer) -> bool:
    """Tell whether `rows` fit the RING `pixels` well if NESTED, and worse if RING."""
    if not (isinstance(grid, Healpix) and hp.isnsideok(grid.nside, nest=True)):
        return False
    as_ring = np.isin(rows, pixels).sum()
    as_nested = np.isin(hp.nest2ring(grid.nside, rows), pixels).sum()
    return bool(as_nested > max(as_ring, min(rows.size, pixels.size) / 2))


def _load(path: File) -> Any:
    with opened(path) as stream:
        try:
            matrix = sparse.csr_array(sparse.load_npz(stream))
            matrix.check_format()
        except (ValueError, LookupError, TypeError, EOFError, BadZipFile):
            raise OSError(
                f"{label(path)}: not a SciPy sparse matrix (.npz), or truncated"
            ) from None
    return matrix


def _acting_rows(matrix: Any) -> Integer:
    """Return the rows that are neither zero nor those of the identity."""
    entries = (matrix != 0).sum(axis=1)
    untouched = (entries == 1) & (matrix.diagonal() == 1)
    return np.flatnonzero((entries > 0) & ~untouched)
