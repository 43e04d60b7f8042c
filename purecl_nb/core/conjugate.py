"""Preconditioned conjugate gradients, which solve Eq. C10 without storing Q."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from purecl_nb.core.arrays import Real

Operator = Callable[[Real], Real]


def dot(a: Real, b: Real) -> float:
    """Return the inner product, summed in an order that no thread count changes."""
    return float(np.sum(a * b, dtype=float))


def gram(arrays: ArrayLike) -> Real:
    """Return the inner products of several arrays: tr(A B), if they are symmetric."""
    stacked = np.asarray(arrays)
    flat = stacked.reshape(len(stacked), -1)
    return flat @ flat.T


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
        if size <= 1e-30 * gain:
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
        if not np.isfinite(gain):
            raise ValueError(
                "the solver met a number that is not finite: check that the noise and "
                "the spectra are in uK, and that neither is zero or enormous"
            )
        gains.append(gain)
        lag = max(3, len(gains) // 3)
        if len(gains) > lag and gain < (1 + tolerance) * gains[-1 - lag]:
            break
        if len(gains) >= max_steps:
            return solution, np.array(gains), False
    return solution, np.array(gains), True
