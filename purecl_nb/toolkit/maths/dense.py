"""A convolution on the sphere, written out as a matrix on a few pixels."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy.interpolate import CubicSpline

from purecl_nb.core.arrays import Complex, Integer, Real
from purecl_nb.core.sphere import field_rows
from purecl_nb.core.wigner import wigner_sum
from purecl_nb.toolkit.maths.grid import Grid, as_grid

_TILE = 160  # pixels, whose pairs stay in the cache


class DenseKernel:
    """The matrix elements of `Patch.convolve`, for pixels up to `reach` radians apart.

    The kernel must be symmetric and must not couple a gradient to a curl. Its
    correlation functions are interpolated, to about 1e-6 of their peak. Angles that are
    n times `finer` make that n^4 times smaller.
    """

    def __init__(
        self,
        nside: int | Grid,
        spins: Sequence[int],
        kernel: Real,
        reach: float,
        *,
        finer: int = 1,
    ) -> None:
        self.grid, self.rows = as_grid(nside), len(kernel)
        self._pairs = list(combinations_with_replacement(field_rows(spins), 2))
        ell = np.arange(kernel.shape[-1])
        modes = (2 * ell + 1) / (4 * np.pi) * self.grid.pixel_area
        theta = np.linspace(
            0, min(reach, np.pi), finer * (int(6 * reach * ell.size) + 8)
        )
        self._correlations = []
        for (a, rows), (b, columns) in self._pairs:
            gradient = kernel[rows.start, columns.start]
            curl = kernel[rows.start + 1, columns.start + 1] if a and b else gradient
            halves = np.array([gradient + curl, gradient - curl]) * modes / 2
            table = wigner_sum(halves, a, b, theta).real
            self._correlations.append(CubicSpline(theta, table, axis=1))

    def __call__(self, pixels: Integer) -> Real:
        """Return the matrix on these pixels, ordered by row and then by pixel."""
        matrix = np.empty((self.rows, pixels.size, self.rows, pixels.size))
        axes = _axes(self.grid, pixels)
        for start in range(0, pixels.size, _TILE):
            first = slice(start, start + _TILE)
            for other in range(0, start + 1, _TILE):
                second = slice(other, other + _TILE)
                tile = self._between(axes[:, first], axes[:, second])
                matrix[:, first, :, second] = tile
                matrix[:, second, :, first] = np.einsum("ricj->cjri", tile)
        return matrix.reshape(self.rows * pixels.size, -1)

    def _between(self, first: Real, second: Real) -> Real:
        """Return (row, pixel, row, pixel) for two sets of pixels, given their axes."""
        angle, here, there = _geodesics(first, second)
        tile = np.empty((self.rows, len(angle), self.rows, angle.shape[1]))
        for ((a, rows), (b, columns)), correlation in zip(
            self._pairs, self._correlations, strict=True
        ):
            xi = correlation(angle)
            tile[rows, :, columns] = _turned(xi, a, here, b, there)
            if rows != columns:  # along the same path, from its other end
                block = _turned(xi, a, -there, b, -here)
                tile[columns, :, rows] = np.einsum("ricj->cirj", block)
        return tile


def _turned(xi: Real, a: int, here: Complex, b: int, there: Complex) -> Real:
    """Turn <f g*> and <f g>, for the spins a and b, from a geodesic's axes."""
    xi_plus, xi_minus = xi
    of_f, of_g = here**a, there**b
    plus, minus = xi_plus * of_f * of_g.conj(), (-1) ** b * xi_minus * of_f * of_g
    total, difference = plus + minus, plus - minus
    parts = np.array([[total.real, -difference.imag], [total.imag, difference.real]])
    block = parts[: 2 if a else 1, : 2 if b else 1]  # a scalar has one row
    return np.einsum("rcij->ricj", block)


def _axes(grid: Grid, pixels: Integer) -> Real:
    """Return each pixel's centre, south and east, as unit vectors: (3, pixels, 3)."""
    _, phi = grid.angles(pixels)
    centre = grid.vectors(pixels)
    east = np.transpose([-np.sin(phi), np.cos(phi), 0 * phi])
    return np.array([centre, np.cross(east, centre), east])


def _geodesics(first: Real, second: Real) -> tuple[Real, Complex, Complex]:
    """Return the angle from each pixel i to each j, and the path's direction at both.

    A direction is a unit complex number in that pixel's axes, south + i east.
    """
    (start, south, east), (end, end_south, end_east) = first, second
    leaving = (south + 1j * east) @ end.T
    arriving = -start @ (end_south + 1j * end_east).T
    sine = np.abs(leaving)
    angle = np.arctan2(sine, start @ end.T)
    # To the same pixel or to its antipode, any path will do. Take the one due south.
    any_path = sine < 1e-12
    leaving[any_path] = arriving[any_path] = sine[any_path] = 1
    arriving[any_path & (angle > 1)] = -1
    return angle, leaving / sine, arriving / sine
