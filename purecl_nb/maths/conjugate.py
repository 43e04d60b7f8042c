"""Preconditioned conjugate gradients, one step at a time."""

from collections.abc import Callable, Iterator

import numpy as np

from purecl_nb.maths.arrays import Real

Operator = Callable[[Real], Real]


def dot(a: Real, b: Real) -> float:
    """Return the inner product, summed in an order that no thread count changes."""
    return float(np.sum(a * b, dtype=float))


def conjugate_gradient(
    operator: Operator, rhs: Real, precondition: Operator
) -> Iterator[tuple[Real, float]]:
    """Yield ever better solutions x of ``operator(x) = rhs``, each with ``rhs . x``.

    That product rises at every step, and what it lacks of its limit is the squared
    error in the operator's own norm. The caller decides when it has risen enough.
    """
    solution, residual = np.zeros_like(rhs), rhs
    direction = precondition(residual)
    size, gain = dot(residual, direction), 0.0
    while size > 1e-30 * gain:
        image = operator(direction)
        step = size / dot(direction, image)
        solution, gain = solution + step * direction, gain + step * size
        yield solution, gain
        residual = residual - step * image
        smoothed = precondition(residual)
        size, previous = dot(residual, smoothed), size
        direction = smoothed + size / previous * direction
