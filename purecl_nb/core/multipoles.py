"""The pseudo-multipoles of a weighted map, and the adjoint of that operation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from purecl_nb.core.arrays import Complex, Real
from purecl_nb.core.coupling import (
    counterterm_factors,
    spectra_from_few_orders,
    within_patch,
)
from purecl_nb.toolkit.maths.patch import Patch

GRADIENT, CURL = 0, 1  # the rows of a field's harmonics


def pseudo_multipoles(patch: Patch, e: Real, b: Real, qu: Real, lmax: int) -> Complex:
    """Return the pseudo-multipoles (E, B), with shape (2, orders, lmax + 1).

    `e` is the weight for E. The weights `b` for B have the five rows W0, Re W1, Im W1,
    Re W2, Im W2, or W0 alone, and `qu` has two. All have a column per observed pixel.

    Notes
    -----
    With P = Q + iU, ``-(E + iB) = sum_a c_a sum_x Omega W_a* P (2-a)Y*``.
    """
    spins, fields = _weighted_fields(e, b, qu)
    return _combined(patch.analysis(fields, spins, lmax), e, b)


def pseudo_products(
    patch: Patch, e: Real, b: Real, maps: Sequence[Real], lmax: int
) -> Real:
    """Return the products of maps' pseudo-multipoles, summed over m.

    The axes are (map, E or B, map, E or B, l). On a small patch the sum needs few
    orders, but it is then taken between each two fields, which pays only for few maps.
    """
    count = len(maps)
    if count > 2 or within_patch(patch, lmax)[0].stride == 1:
        alm = np.vstack([pseudo_multipoles(patch, e, b, qu, lmax) for qu in maps])
        return patch.cross_spectra(alm, alm).reshape(count, 2, count, 2, -1)
    spins, fields = zip(*(_weighted_fields(e, b, qu) for qu in maps), strict=True)
    spectra = spectra_from_few_orders(patch, np.vstack(fields), sum(spins, []), lmax)
    by_map = spectra.reshape(count, len(fields[0]), count, len(fields[0]), -1)
    left = _combined(np.einsum("irjsl->rijsl", by_map), e, b)
    both = _combined(np.einsum("aijsl->saijl", left), e, b)
    return np.einsum("baijl->iajbl", both)


def _weighted_fields(e: Real, b: Real, qu: Real) -> tuple[list[int], Real]:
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


def _combined(rows: NDArray[Any], e: Real, b: Real) -> NDArray[Any]:
    """Turn the harmonics of `_weighted_fields`, (rows, ..., l), into (E, B)."""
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
