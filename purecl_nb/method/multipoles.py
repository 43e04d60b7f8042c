"""The pseudo-multipoles of a weighted map, and the adjoint of that operation."""

import numpy as np

from purecl_nb.maths.arrays import Complex, Real
from purecl_nb.maths.legendre import field_rows
from purecl_nb.maths.transforms import Patch
from purecl_nb.method.coupling import counterterm_factors

GRADIENT, CURL = 0, 1  # the rows of a field's harmonics


def pseudo_multipoles(patch: Patch, e: Real, b: Real, qu: Real, lmax: int) -> Complex:
    """Return the pseudo-multipoles (E, B), with shape (2, orders, lmax + 1).

    `e` is the weight for E. The weights `b` for B have the five rows W0, Re W1, Im W1,
    Re W2, Im W2, or W0 alone, and `qu` has two. All have a column per observed pixel.

    Notes
    -----
    With P = Q + iU, ``-(E + iB) = sum_a c_a sum_x Omega W_a* P (2-a)Y*``.
    """
    q, u = qu
    fields = {"w0": (2, b[0] * qu)}  # each with its spin
    if len(b) > 1:
        _, w1_re, w1_im, w2_re, w2_im = b
        fields["w1"] = 1, np.array([w1_re * q + w1_im * u, w1_re * u - w1_im * q])
        fields["w2"] = 0, np.array([w2_re * u - w2_im * q])  # only Im(W2* P) is B
    if not np.array_equal(e, b[0]):
        fields["e"] = 2, e * qu
    spins, rows = zip(*fields.values(), strict=True)
    stacked = patch.analysis(np.vstack(rows), spins, lmax)
    places = (place for _, place in field_rows(spins))
    alm = {name: stacked[place] for name, place in zip(fields, places, strict=True)}

    pseudo_e, pseudo_b = alm.get("e", alm["w0"])[GRADIENT], alm["w0"][CURL]
    if len(b) > 1:
        _, c1, c2 = counterterm_factors(lmax)
        pseudo_b = pseudo_b + c1 * alm["w1"][CURL] + c2 * alm["w2"][GRADIENT]
    return np.array([pseudo_e, pseudo_b])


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
