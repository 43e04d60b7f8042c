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
    (q, u), fields, spins = qu, [b[0] * qu], [2]
    if len(b) > 1:
        fields += [[b[1] * q + b[2] * u, b[1] * u - b[2] * q], [b[3] * u - b[4] * q]]
        spins += [1, 0]
    if own := not np.array_equal(e, b[0]):
        fields, spins = [*fields, e * qu], [*spins, 2]
    alm = patch.analysis(np.vstack(fields), spins, lmax)
    if len(b) > 1:
        c = counterterm_factors(lmax)
        alm[1] += c[1] * alm[3] + c[2] * alm[4]
    return alm[[-2 if own else 0, 1]]


def adjoints(patch: Patch, e: Real, b: Real, pairs: Complex) -> Real:
    """Return the (Q, U) that the adjoints of the pseudo E and B make of harmonics.

    `pairs` has the shape (n, 2, orders, lmax + 1). The first of each pair goes through
    the adjoint of E, and the second through that of B, giving (n, 2, 2, pixels).
    """
    spins = (2, 2, 1, 0) if len(b) > 1 else (2, 2)
    alm = np.zeros((len(pairs), 2 + len(b) + (len(b) == 1), *pairs.shape[2:]), complex)
    alm[:, 0], alm[:, 3] = pairs[:, 0], pairs[:, 1]
    if len(b) > 1:
        alm[:, 5:] = counterterm_factors(pairs.shape[-1] - 1)[1:, None] * pairs[:, 1:]
    fields = patch.synthesis(alm.reshape(-1, *pairs.shape[2:]), len(pairs) * spins)
    fields = fields.reshape(*alm.shape[:2], -1)
    qu = np.stack([e * fields[:, :2], b[0] * fields[:, 2:4]], axis=1)
    if len(b) > 1:
        x, y, z = fields[:, 4:].swapaxes(0, 1)
        qu[:, 1, 0] += b[1] * x - b[2] * y - b[4] * z
        qu[:, 1, 1] += b[1] * y + b[2] * x + b[3] * z
    return patch.pixel_area * qu
