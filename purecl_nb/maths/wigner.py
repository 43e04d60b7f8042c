"""Sums and integrals over Wigner's d functions.

Each routine works on a pair: row 0 goes with ``d[l, a, b]`` and row 1 with
``d[l, a, -b]``, for a, b >= 0. One order of a spin transform gives both rows.
"""

from functools import lru_cache
from typing import Any

import ducc0
import numpy as np

from purecl_nb.maths.arrays import Complex, Integer, Real


@lru_cache(maxsize=64)
def gauss_legendre(count: int) -> tuple[Real, Real]:
    """Return angles, and weights for 2 pi times an integral over their cosine."""
    return ducc0.misc.GL_thetas(count), ducc0.misc.GL_weights(count, 1)


def wigner_sum(coefficients: Real | Complex, a: int, b: int, theta: Real) -> Complex:
    """Return ``sum_l coefficients[:, l] d[l, a, +-b](theta)``, shape (2, angles)."""
    lmax = coefficients.shape[-1] - 1
    layout, mixing, norm = _one_order(a, b, lmax, theta)
    alm = _UNMIX @ (coefficients * norm)
    if layout["spin"]:
        leg = ducc0.sht.alm2leg(alm=alm, **layout)
    else:
        leg = np.concatenate([ducc0.sht.alm2leg(alm=x[None], **layout) for x in alm])
    return mixing @ leg[..., 0]


def wigner_integral(values: Real | Complex, a: int, b: int, lmax: int) -> Complex:
    """Return ``2 pi int values d[l, a, +-b] dcos(theta)``, shape (2, lmax + 1).

    `values` are given at the `gauss_legendre` angles.
    """
    theta, weights = gauss_legendre(values.shape[-1])
    layout, mixing, norm = _one_order(a, b, lmax, theta)
    leg = (mixing.conj().T @ (values * weights))[..., None]
    alm: Complex = np.zeros((2, lmax + 1), complex)
    for rows in [slice(0, 2)] if layout["spin"] else [slice(0, 1), slice(1, 2)]:
        ducc0.sht.leg2alm(leg=leg[rows], alm=alm[rows], **layout)
    return np.asarray(_UNMIX.conj().T @ alm * norm, complex)


def wigner_table(orders: Integer, spin: int, theta: Real, lmax: int) -> Real:
    """Return ``sqrt((2l + 1) / 4 pi) d[l, m, +-spin]``: (orders, 2, angles, l)."""
    rows = 2 if spin else 1
    alm = np.zeros((theta.size, 2, orders.size * (lmax + 1)), complex)
    impulse = np.zeros((rows, 1, orders.size), complex)
    impulse[0] = 1
    for index in range(theta.size):
        ducc0.sht.leg2alm(
            leg=impulse,
            alm=alm[index, :rows],
            lmax=lmax,
            theta=theta[index : index + 1],
            spin=spin,
            mval=orders.astype(np.uint64),
            mstart=np.arange(orders.size, dtype=np.uint64) * (lmax + 1),
        )
    gradient, curl = alm[:, 0].real, alm[:, 1].imag
    signs = [-1, -((-1) ** spin)] if spin else [1, 1]
    table = np.array([signs[0] * (gradient + curl), signs[1] * (gradient - curl)])
    return table.reshape(2, theta.size, orders.size, -1).transpose(2, 0, 1, 3)


_UNMIX = np.array([[1, 1], [1j, -1j]]) / 2  # from (G - iC, G + iC) to (G, C)


def _one_order(
    a: int, b: int, lmax: int, theta: Real
) -> tuple[dict[str, Any], Complex, Real]:
    """Return ducc0's arguments, the matrix from its (Q, U) to our pair, and a norm."""
    m, spin = sorted((a, b))
    layout = {
        "lmax": lmax,
        "theta": theta,
        "spin": spin,
        "mval": np.array([m], np.uint64),
        "mstart": np.zeros(1, np.uint64),
    }
    signs = [-((-1) ** (a - m)), -((-1) ** spin)] if spin else [1, 1]
    mixing = np.array(signs)[:, None] * np.array([[1, -1j], [1, 1j]])
    return layout, mixing, np.sqrt(4 * np.pi / (2 * np.arange(lmax + 1) + 1))
