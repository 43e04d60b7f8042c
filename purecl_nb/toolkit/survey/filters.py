"""The linear filter F that a map went through, so that the map is d = F s + n."""

import copy
import threading
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.files.files import is_file
from purecl_nb.toolkit.files.filter_matrix import looks_nested, q_and_u, read_filter
from purecl_nb.toolkit.files.layout import nside_for
from purecl_nb.toolkit.maths.grid import Grid, Healpix

NOISE_KINDS = ("binned", "applied")
_REFUSED_GAIN = 100  # or its inverse, of the patterns that a filter passes best
_DOUBTFUL_GAIN = 2
_ONE_CALL = threading.RLock()


class Filter:
    """A filter, checked against a footprint and cut down to the pixels that matter.

    Parameters
    ----------
    source
        As the `filter` of `Survey`.
    pixels, covariance
        The footprint, and its noise's (QQ, QU, UU) before any filtering.
    noise
        "binned" if the filtered noise has the covariance F N, as in a filter-and-bin
        map, or "applied" for F N F^T. The default is "binned" for TOAST's files.

    Attributes
    ----------
    pixels
        The part of the footprint that the filter leaves any data in.
    sky
        The pixels whose sky reaches those. They include `pixels`.
    covariance
        The unfiltered noise on `sky`, which is zero outside the footprint.
    known
        Whether this operator is F itself, and does not merely stand in for it.

    Notes
    -----
    A filter is refused if it has the wrong shape, is NESTED and not a file, misses the
    footprint, holds NaN, or has a wrong adjoint. A gain that is off by a factor of 2
    gives a warning, and one off by 100 is refused. F N is symmetric only for the
    map-maker's own noise, so "binned" with a hit map gives a warning. Red noise passes
    through the filter as the sky does. A `LinearOperator` need not be thread-safe.
    """

    known = True

    def __init__(
        self,
        source: Any,
        grid: Grid,
        pixels: Integer,
        covariance: Real,
        noise: str | None = None,
    ) -> None:
        if noise not in (None, *NOISE_KINDS):
            raise ValueError(
                f"filter_noise must be one of {list(NOISE_KINDS)}, not {noise!r}"
            )
        usual = "applied"
        if isinstance(source, Filter):
            source, usual = source.operator, source.noise
        elif is_file(source):
            source, from_toast = read_filter(source, grid, pixels)
            usual = "binned" if from_toast else "applied"
        self.noise, self.grid = noise or usual, grid
        self.operator: Any = _checked_shape(source, grid)
        self.pixels = _covered(self.operator, grid, pixels)
        self.sky = np.union1d(pixels, _reach(self.operator, grid, self.pixels))
        self.covariance: Real = np.zeros((3, self.sky.size))
        self.covariance[:, np.searchsorted(self.sky, pixels)] = covariance
        self._cut()
        self._check_gain()
        if self.noise == "binned":
            self._check_symmetry()

    def restrict(self, pixels: Integer) -> "Filter":
        """Return the filter followed by a mask. What is masked still feeds the rest."""
        part = copy.copy(self)
        part.pixels = pixels
        part._cut()
        return part

    def __call__(self, qu: Real) -> Real:
        """Filter maps of shape (..., 2, sky), giving (..., 2, pixels)."""
        return self._product(qu, adjoint=False)

    def adjoint(self, qu: Real) -> Real:
        """Multiply maps of shape (..., 2, pixels) by F^T, giving (..., 2, sky)."""
        return self._product(qu, adjoint=True)

    def matches(self, fingerprint: Real) -> bool:
        """Tell whether another filter's `fingerprint` is this one's, to rounding."""
        limit = 1e-5 * np.abs(self.fingerprint).max()
        return bool(np.abs(self.fingerprint - fingerprint).max() <= limit)

    def _product(self, qu: Real, adjoint: bool) -> Real:
        flat = qu.reshape(-1, 2 * qu.shape[-1])
        if self._matrix is not None:
            result = flat @ (self._matrix if adjoint else self._matrix.T)
        else:
            start, end = (q_and_u(self.grid, x) for x in (self.sky, self.pixels))
            if adjoint:
                start, end = end, start
            whole, rows = np.zeros(self.operator.shape[0]), []
            for values in flat:
                whole[start] = values
                rows.append(_times(self.operator, whole, adjoint=adjoint)[end])
            result = np.array(rows)
        return result.reshape(*qu.shape[:-1], -1)

    def _check_gain(self) -> None:
        """Require the patterns that pass best to come out about as they went in.

        A filter removes some modes and keeps others, so its largest eigenvalue is near
        1. Filtering a pattern a few times brings that eigenvalue out.
        """
        own = np.searchsorted(self.sky, self.pixels)
        given = np.zeros((2, self.sky.size))
        passed = _pattern(q_and_u(self.grid, self.pixels)).reshape(2, -1)
        gain = float(np.linalg.norm(passed))
        for _ in range(6):
            given[:, own] = passed / (gain or 1.0)
            passed = self(given)
            gain = float(np.linalg.norm(passed))
        if 1 / _DOUBTFUL_GAIN <= gain <= _DOUBTFUL_GAIN:
            return
        doubt = (
            f"the filter multiplies the patterns that it passes best by {gain:.2g}, "
            "not by about 1. A matrix that is weighted by the inverse noise, as by "
            "TOAST's noiseweight_obs_matrix, must first be multiplied by each pixel's "
            "noise covariance"
        )
        if not 1 / _REFUSED_GAIN <= gain <= _REFUSED_GAIN:
            raise ValueError(doubt)
        warn(doubt)

    def _check_symmetry(self) -> None:
        """Warn if F N is no covariance, as when N is not the map-maker's own."""
        own = np.searchsorted(self.sky, self.pixels)
        sigma = np.sqrt(self.covariance[0, own])
        given = np.zeros((2, self.sky.size))
        given[:, own] = _pattern(q_and_u(self.grid, self.pixels)).reshape(2, -1) / sigma
        one = self(pixel_product(self.covariance, given)) / sigma
        other = pixel_product(self.covariance, self.adjoint(given[:, own]))[:, own]
        excess = np.linalg.norm(one - other / sigma) / np.linalg.norm(one)
        if excess > 0.05:
            warn(
                f"F N is {excess:.0%} from symmetric, so this noise is not what "
                "weighted the filter, and the noise bias will be wrong: give the "
                "map-maker's own QQ, QU and UU, or use filter_noise='applied'"
            )

    def _cut(self) -> None:
        self._matrix = None
        if sparse.issparse(self.operator):
            rows, columns = (q_and_u(self.grid, x) for x in (self.pixels, self.sky))
            self._matrix = self.operator[rows][:, columns]
            if self._matrix.nnz > rows.size * columns.size / 5:  # then BLAS is faster
                self._matrix = self._matrix.toarray()
        filtered = self(_pattern(q_and_u(self.grid, self.sky)).reshape(2, -1)).ravel()
        rows = q_and_u(self.grid, self.pixels)
        self.fingerprint = np.array([filtered @ _pattern(rows + k) for k in range(4)])

    def __repr__(self) -> str:
        return f"Filter({self.sky.size} to {self.pixels.size} pixels, {self.noise})"


def pixel_product(covariance: Real, qu: Real) -> Real:
    """Multiply maps of shape (..., 2, pixels) by each pixel's (QQ, QU, UU)."""
    return covariance[::2] * qu + covariance[1] * qu[..., ::-1, :]


def _times(operator: Any, vector: Real, *, adjoint: bool = False) -> Real:
    """Multiply a whole vector by a user's matrix or operator, or by its transpose.

    An operator may work in a buffer of its own, or in the vector that it is given. So
    only one thread at a time calls any operator, and both vectors are copies.
    """
    with _ONE_CALL:
        return np.array((operator.T if adjoint else operator) @ vector.copy())


def _pattern(index: Integer) -> Real:
    """Return numbers that look random, and are the same in every release."""
    return np.cos((index + 1) ** 2 % 1_000_003)


def _checked_shape(source: Any, grid: Grid) -> Any:
    if not (sparse.issparse(source) or isinstance(source, LinearOperator)):
        raise ValueError(
            "a filter must be a SciPy sparse matrix, a LinearOperator, the path of a "
            f"matrix or a SimulatedFilter, not {type(source).__name__}"
        )
    shape = tuple(map(int, source.shape))
    if shape != (2 * grid.size, 2 * grid.size):
        raise ValueError(f"the filter has shape {shape}: {_misfit(shape, grid)}")
    if np.dtype(source.dtype).kind == "c":
        raise ValueError("the filter must be real, since it acts on Q and U")
    return sparse.csr_array(source, dtype=float) if sparse.issparse(source) else source


def _misfit(shape: tuple[int, ...], grid: Grid) -> str:
    """Say why a filter of this shape is not one for the grid."""
    size = 2 * grid.size
    cause = f"it must be {size} by {size}, for Q and U of shape {grid.shape} end to end"
    if isinstance(grid, Healpix) and shape[0] == shape[-1]:
        for maps in 2, 3:
            if (own := nside_for(shape[0] // maps)) and own != grid.nside:
                cause = f"it is for nside {own}, but the survey has {grid}"
            elif own:
                cause += ". Give a matrix of I, Q and U from TOAST by its path"
    return cause


def _covered(operator: Any, grid: Grid, pixels: Integer) -> Integer:
    """Return the footprint's pixels that have rows, and refuse a filter that misses."""
    given = _pattern(np.arange(operator.shape[1]))
    found = np.reshape(_times(operator, given), (2, -1))
    if not np.isfinite(found).all():
        raise ValueError("the filter holds NaN or infinite values")
    kept = np.abs(found).max(axis=0) > 0
    differs = (found != given.reshape(2, -1)).any(axis=0)
    changed = grid.pixels_in(np.flatnonzero(kept & differs))
    if looks_nested(grid, changed, pixels):
        raise ValueError(
            "the filter's rows fit the footprint only if they are in NESTED order: "
            "give TOAST's matrix by its path, or else reorder its rows and columns to "
            "RING and, for a filter-and-bin map, give filter_noise='binned'"
        )
    has_rows = kept[grid.places(pixels)]
    lost = np.count_nonzero(~has_rows)
    if lost > pixels.size / 2 or (changed.size and not np.isin(changed, pixels).any()):
        raise ValueError(
            "the filter misses the footprint: it acts on "
            f"{np.isin(pixels, changed).sum()} of its {pixels.size} pixels. Check that "
            "it belongs to this map, and is in the same frame"
        )
    if lost:
        warn(
            f"the filter's rows are zero in {lost} of the footprint's {pixels.size} "
            "pixels, which are cut from the footprint"
        )
    return pixels[has_rows]


def _reach(operator: Any, grid: Grid, pixels: Integer) -> Integer:
    """Return the pixels that feed these ones, having tested the operator's adjoint."""
    rows = q_and_u(grid, pixels)
    left, right = np.zeros(operator.shape[0]), _pattern(np.arange(operator.shape[1]))
    left[rows] = _pattern(rows + 7)
    try:
        back = _times(operator, left, adjoint=True)
    except (NotImplementedError, TypeError):
        raise ValueError(
            "the filter has no adjoint: give the LinearOperator an rmatvec"
        ) from None
    terms = left * _times(operator, right)
    if not abs(terms.sum() - back @ right) <= 1e-4 * np.linalg.norm(terms):
        raise ValueError(
            "the filter's adjoint is wrong: rmatvec must be the transpose of matvec, "
            f"but y.(F x) = {terms.sum():.6g} and (F^T y).x = {back @ right:.6g}"
        )
    return grid.pixels_in(np.flatnonzero(back.reshape(2, -1).any(axis=0)))
