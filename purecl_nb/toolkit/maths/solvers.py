"""A large positive definite matrix, solved in half the memory of a square array."""

import numpy as np
from scipy.linalg.lapack import dpftrf, dpftrs

from purecl_nb.core.arrays import Real


class PackedMatrix:
    """A matrix of even `size`, in LAPACK's rectangular full packed format.

    Give it every column with `put`, then call `factorise`, and then `solve`.
    """

    def __init__(self, size: int) -> None:
        self.size, self._half = size, size // 2
        self._values = np.empty((size + 1, self._half), order="F")

    def put(self, index: int, column: Real) -> None:
        """Store a column, of which the part from the diagonal down is used."""
        if index < self._half:
            self._values[index + 1 :, index] = column[index:]
        else:  # the later columns lie as rows, in the triangle that the others leave
            row = index - self._half
            self._values[row, row:] = column[index:]

    def factorise(self) -> bool:
        """Replace the matrix by its Cholesky factor, and tell whether it has one."""
        flat = self._values.ravel(order="F")
        self._values, failed = dpftrf(self.size, flat, uplo="L", overwrite_a=True)
        return not failed

    def solve(self, rows: Real) -> Real:
        """Multiply each row by the inverse."""
        return dpftrs(self.size, self._values, rows.T, uplo="L")[0].T
