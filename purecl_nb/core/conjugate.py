"""Preconditioned conjugate gradients, and a kindred iteration for square roots."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from purecl_nb.core.arrays import Real

Operator = Callable[[Real], Real]


def dot(a: Real, b: Real) -> float:
    """Return the inner product, summed in an order that no thread count changes."""
    return float(np.sum(a * b, dtype=float))


def conjugate_gradient(
    operator: Operator, rhs: Real, precondition: Operator, *, memory: int = 0
) -> Iterator[tuple[Real, float]]:
    """Yield ever better solutions x of ``operator(x) = rhs``, each with ``rhs . x``.

    That product rises at every step, and what it lacks of its limit is the squared
    error in the operator's own norm.

    The residuals should be orthogonal, but rounding undoes that, and a long solve then
    magnifies a change in the last bit of its input to a part in a thousand. They are
    therefore kept and made orthogonal again, for as long as they fit in `memory` bytes.
    """
    solution, residual = np.zeros_like(rhs), rhs
    direction = smoothed = precondition(residual)
    size, gain = dot(residual, direction), 0.0
    past, duals = np.empty((2, min(memory // (2 * rhs.nbytes), rhs.size), rhs.size))
    for done in itertools.count():
        if not size > 1e-30 * gain:
            return
        image = operator(direction)
        step = size / dot(direction, image)
        solution, gain = solution + step * direction, gain + step * size
        yield solution, gain
        previous_residual, residual = residual, residual - step * image
        if done < len(past):
            past[done], duals[done] = previous_residual.ravel(), smoothed.ravel() / size
            overlaps = duals[: done + 1] @ residual.ravel()
            residual -= (overlaps @ past[: done + 1]).reshape(rhs.shape)
        smoothed = precondition(residual)
        size, previous = dot(residual, smoothed), size
        direction = smoothed + size / previous * direction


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


def solve(
    operator: Operator,
    rhs: Real,
    precondition: Operator,
    tolerance: float,
    max_steps: int,
    *,
    memory: int = 0,
) -> tuple[Real, Real, bool]:
    """Return the solution, ``rhs . x`` after each step, and whether it converged.

    It has converged when the last third of the steps, or three if that is more, have
    raised the product by a fraction under `tolerance`. A window that grows with the
    solve is not fooled by a slow, steady crawl. `memory` is as in `conjugate_gradient`.
    """
    solution, gains = np.zeros_like(rhs), []
    steps = conjugate_gradient(operator, rhs, precondition, memory=memory)
    for solution, gain in steps:
        gains.append(gain)
        lag = max(3, len(gains) // 3)
        if len(gains) > lag and gain < (1 + tolerance) * gains[-1 - lag]:
            break
        if len(gains) >= max_steps:
            return solution, np.array(gains), False
    return solution, np.array(gains), True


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
