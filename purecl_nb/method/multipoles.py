"""The pseudo-multipoles of a weighted map, and the adjoint of that operation."""

import numpy as np

from purecl_nb.maths.arrays import Complex, Real
from purecl_nb.maths.transforms import Patch
from purecl_nb.method.coupling import counterterm_factors


def pseudo_multipoles(patch: Patch, e: Real, b: Real, qu: Real, lmax: int) -> Complex:
    """Return the pseudo-multipoles (E, B), with shape (2, orders, lmax + 1).

    `e` is the weight for E. The weights `b` for B have the five rows W0, Re W1, Im W1,
    Re W2, Im W2, or W0 alone, and `qu` has two. All have a column per observed pixel.

    Notes
    -----
    With P = Q + iU, ``-(E + iB) = sum_a c_a sum_x Omega W_a* P (2-a)Y*``.
    """
    alm = patch.analysis(b[0] * qu, (2,), lmax)
    if not np.array_equal(e, b[0]):
        alm[0] = patch.analysis(e * qu, (2,), lmax)[0]
    if len(b) > 1:
        (q, u), c = qu, counterterm_factors(lmax)
        spin_one = np.array([b[1] * q + b[2] * u, b[1] * u - b[2] * q])
        alm[1] += c[1] * patch.analysis(spin_one, (1,), lmax)[1]
        alm[1] += c[2] * patch.analysis(b[3:4] * u - b[4:] * q, (0,), lmax)[0]
    return alm


def adjoint_e(patch: Patch, e: Real, alm: Complex) -> Real:
    """Return the (Q, U) that the adjoint of the pseudo E makes of one row, `alm`."""
    both = np.array([alm, np.zeros_like(alm)])
    return patch.pixel_area * e * patch.synthesis(both, (2,))


def adjoint_b(patch: Patch, b: Real, alm: Complex) -> Real:
    """Return the (Q, U) that the adjoint of the pseudo B makes of one row, `alm`."""
    both = np.array([np.zeros_like(alm), alm])
    qu = b[0] * patch.synthesis(both, (2,))
    if len(b) > 1:
        c = counterterm_factors(alm.shape[-1] - 1)
        x, y = patch.synthesis(c[1] * both, (1,))
        (z,) = patch.synthesis(c[2] * both[1:], (0,))
        qu += [b[1] * x - b[2] * y - b[4] * z, b[1] * y + b[2] * x + b[3] * z]
    return patch.pixel_area * qu
