"""The pseudo-multipoles of a weighted map (section IV), and their adjoint.

Throughout, `e` is the weight for E, with shape (pixels,). The weights `b` for B have
the five rows W0, Re W1, Im W1, Re W2, Im W2, or W0 alone. A map `qu` has two rows.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from purecl_nb.core.arrays import Complex, Real
from purecl_nb.core.sphere import CURL, GRADIENT, Patch

E, B = 0, 1
EE, BB, EB, ODD = range(4)
"""The spectra between two maps. EB is (EB + BE) / 2, and ODD is (EB - BE) / 2.

ODD changes sign when the maps are exchanged, so one map has none of it.
"""

FROM_PRODUCTS = np.array(
    [[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 0.5], [0.5, 0]], [[0, 0.5], [-0.5, 0]]]
)
"""How each spectrum is made of the products [[EE, EB], [BE, BB]]."""


def pseudo_multipoles(patch: Patch, e: Real, b: Real, qu: Real, lmax: int) -> Complex:
    r"""Return the pseudo-multipoles (E, B), with shape (2, orders, lmax + 1).

    This is Eq. 14. With pixels of area :math:`\Omega`, and weights of spin a,

    .. math::
        -(\tilde E + i\tilde B)_{\ell m} = \sum_{a=0}^2 c_a(\ell)
        \sum_x \Omega\, W_a^*\, (Q + iU) \; {}_{2-a}Y^*_{\ell m},

    .. math::
        c_0 = 1, \quad c_1 = \frac{2}{\sqrt{(\ell-1)(\ell+2)}}, \quad
        c_2 = \frac{1}{\sqrt{(\ell-1)\ell(\ell+1)(\ell+2)}}.

    E keeps only a = 0, with its own weight `e`. The weights `b` are as in
    `BandWeights`.
    """
    spins, fields = weighted_fields(e, b, qu)
    return sum_of_terms(patch.analysis(fields, spins, lmax), e, b)


def counterterm_factors(lmax: int) -> Real:
    """Return the c_a(l) of `pseudo_multipoles`, with shape (3, lmax + 1)."""
    ell = np.arange(2.0, lmax + 1)
    inner = (ell - 1) * (ell + 2)
    factors = np.zeros((3, ell.size + 2))
    factors[0, 2:] = 1
    factors[1, 2:] = 2 / np.sqrt(inner)
    factors[2, 2:] = 1 / np.sqrt(inner * ell * (ell + 1))
    return factors


def weighted_fields(e: Real, b: Real, qu: Real) -> tuple[list[int], Real]:
    """Return the spins and the rows of a map times W0, W1, W2 and E's own weight."""
    q, u = qu
    fields = [(2, b[0] * qu)]
    if len(b) > 1:
        _, w1_re, w1_im, w2_re, w2_im = b
        fields.append((1, np.array([w1_re * q + w1_im * u, w1_re * u - w1_im * q])))
        fields.append((0, w2_re * u - w2_im * q))  # only Im(W2* P) is B
    if not np.array_equal(e, b[0]):
        fields.append((2, e * qu))
    return [spin for spin, _ in fields], np.vstack([rows for _, rows in fields])


def sum_of_terms(rows: NDArray[Any], e: Real, b: Real) -> NDArray[Any]:
    """Turn the harmonics of `weighted_fields`, (rows, ..., l), into (E, B)."""
    from_w0, from_e = rows[:2], rows[:2] if np.array_equal(e, b[0]) else rows[-2:]
    pseudo_b = from_w0[CURL]
    if len(b) > 1:
        from_w1, from_w2 = rows[2:4], rows[4:5]
        _, c1, c2 = counterterm_factors(rows.shape[-1] - 1)
        pseudo_b = pseudo_b + c1 * from_w1[CURL] + c2 * from_w2[GRADIENT]
    return np.array([from_e[GRADIENT], pseudo_b])


def adjoints(
    patch: Patch, e: Real, b: Real, alm: Complex, *, first_b: int = 0
) -> tuple[Real, Real]:
    """Return the (Q, U) that the adjoints of the pseudo E and B make of harmonics.

    `alm` has the shape (n, orders, lmax + 1), and both results (n, 2, pixels). The one
    for B leaves out the sets of harmonics before `first_b`.
    """

    def gradients(harmonics: Complex, spin: int) -> Real:
        no_curl = np.zeros(
            (len(harmonics), 2 if spin else 1, *alm.shape[1:]), alm.dtype
        )
        no_curl[:, GRADIENT] = patch.pixel_area * harmonics
        rows = no_curl.reshape(-1, *alm.shape[1:])
        fields = patch.synthesis(rows, len(harmonics) * [spin])
        return fields.reshape(len(harmonics), -1, patch.pixels.size)

    # A curl is i times the gradient that has the same harmonics.
    spin2 = gradients(alm, 2)
    q, u = -b[0] * spin2[first_b:, 1], b[0] * spin2[first_b:, 0]
    if len(b) > 1:
        _, c1, c2 = counterterm_factors(alm.shape[-1] - 1)
        _, w1_re, w1_im, w2_re, w2_im = b
        spin1_re, spin1_im = gradients(c1 * alm[first_b:], 1).swapaxes(0, 1)
        spin0 = gradients(c2 * alm[first_b:], 0)[:, 0]
        q -= w1_re * spin1_im + w1_im * spin1_re + w2_im * spin0
        u += w1_re * spin1_re - w1_im * spin1_im + w2_re * spin0
    return e * spin2, np.stack([q, u], axis=1)
