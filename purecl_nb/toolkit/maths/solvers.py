"""Solves and square roots of matrices that are too large to treat plainly."""

import numpy as np
from scipy.linalg.lapack import dpftrf, dpftrs

from purecl_nb.core.arrays import Real
from purecl_nb.core.conjugate import Operator


class PackedMatrix:
    """A positive definite matrix of even `size`, in half the memory of a square array.

    It is in LAPACK's rectangular full packed format. Give it every column with `put`,
    then call `factorise`, and then `solve`.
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


def deflated(operator: Operator, precondition: Operator, vectors: Real) -> Operator:
    """Return `precondition`, made exact on the space that a few `vectors` span.

    Each eigenvalue far above the rest costs a step or more. If the vectors are close
    to those eigenvectors, the steps are saved.
    """
    basis = np.linalg.qr(vectors.reshape(len(vectors), -1).T)[0].T
    images = np.array([operator(x.reshape(vectors.shape[1:])).ravel() for x in basis])
    duals = np.linalg.solve(basis @ images.T, basis)

    def balanced(residual: Real) -> Real:
        amplitudes = duals @ residual.ravel()
        rest = precondition(residual - (amplitudes @ images).reshape(residual.shape))
        exact = amplitudes @ basis - (images @ rest.ravel()) @ duals
        return rest + exact.reshape(residual.shape)

    return balanced


def root_times(operator: Operator, vector: Real, steps: int = 24) -> Real:
    """Multiply by the square root of a symmetric operator, by Lanczos iteration.

    Negative eigenvalues count as zero. The error is about 1 / `steps` of the largest
    root where the eigenvalues crowd down to zero, and otherwise far less.
    """
    basis = [vector.ravel() / np.linalg.norm(vector)]
    images: list[Real] = []
    while len(images) < len(basis):
        image = operator(basis[-1].reshape(vector.shape)).ravel()
        images.append(image)
        known, rest = np.array(basis), image
        for _ in range(2):  # once leaves rounding errors that grow
            rest = rest - (known @ rest) @ known
        if len(basis) < steps and np.linalg.norm(rest) > 1e-8 * np.linalg.norm(image):
            basis.append(rest / np.linalg.norm(rest))
    # Take the root within the basis, where the vector is the first unit vector.
    values, axes = np.linalg.eigh(known @ np.transpose(images))
    amplitudes = axes @ (np.sqrt(values.clip(min=0)) * axes[0])
    return np.linalg.norm(vector) * (amplitudes @ known).reshape(vector.shape)
