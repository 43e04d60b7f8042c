"""Sums and integrals over Wigner's d functions.

Each routine works on a pair: row 0 goes with ``d[l, a, b]`` and row 1 with
``d[l, a, -b]``, for a, b >= 0. One order of a spin transform gives both rows.
"""

from functools import lru_cache

import ducc0
import numpy as np

from purecl_nb.core.arrays import Complex, Integer, Real
from purecl_nb.core.sphere import from_harmonics, to_harmonics

_UNMIX = np.array([[1, 1], [1j, -1j]]) / 2  # from (G - iC, G + iC) to (G, C)


@lru_cache(maxsize=64)
def gauss_legendre(count: int) -> tuple[Real, Real]:
    """Return angles, and weights for 2 pi times an integral over their cosine."""
    return ducc0.misc.GL_thetas(count), ducc0.misc.GL_weights(count, 1)


def wigner_sum(coefficients: Real | Complex, a: int, b: int, theta: Real) -> Complex:
    r"""Return a sum over multipoles for each sign of b, with shape (2, angles).

    .. math:: \xi^\pm(\theta) = \sum_\ell c^\pm_\ell \, d^\ell_{a,\pm b}(\theta)
    """
    lmax = coefficients.shape[-1] - 1
    m, spins, mixing, norm = _one_order(a, b, lmax)
    alm = _UNMIX @ (coefficients * norm)
    return mixing @ from_harmonics(alm[:, None], spins, theta, m)[..., 0]


def wigner_integral(values: Real | Complex, a: int, b: int, lmax: int) -> Complex:
    r"""Return an integral over angles for each sign of b, with shape (2, lmax + 1).

    .. math:: 2\pi \int \xi^\pm(\theta) \, d^\ell_{a,\pm b}(\theta) \, d\cos\theta

    The `values` of :math:`\xi^\pm` are given at the `gauss_legendre` angles.
    """
    theta, weights = gauss_legendre(values.shape[-1])
    m, spins, mixing, norm = _one_order(a, b, lmax)
    fourier = (mixing.conj().T @ (values * weights))[..., None]
    used = slice(1 + np.flatnonzero(values.any(axis=0)).max(initial=0))  # then zeros
    alm = to_harmonics(fourier[:, used], spins, theta[used], m, lmax)[:, 0]
    return np.asarray(_UNMIX.conj().T @ alm * norm, complex)


def wigner_table(orders: Integer, spin: int, theta: Real, lmax: int) -> Real:
    """Return ``sqrt((2l + 1) / 4 pi) d[l, m, +-spin]``: (orders, 2, angles, l)."""
    # The harmonics of an impulse on one ring are the functions there. They are real,
    # so an imaginary impulse on a second ring lets one transform serve two angles.
    rows = 2 if spin else 1
    impulses = np.zeros((rows, 2, orders.size), complex)
    impulses[0] = [[1], [1j]]
    alm = np.zeros((2, theta.size + 1, orders.size, lmax + 1))  # with one angle spare
    for i in range(0, theta.size, 2):
        pair = theta[i : i + 2]
        both = to_harmonics(impulses[:, : pair.size], [spin], pair, orders, lmax)
        both[1:] *= -1j  # the curl of a real impulse is imaginary
        alm[:rows, i], alm[:rows, i + 1] = both.real, both.imag
    gradient, curl = alm[:, : theta.size]
    table = -np.array([gradient + curl, (-1) ** spin * (gradient - curl)])
    return np.einsum("saml->msal", table)  # sign, angle, order and multipole


def _one_order(a: int, b: int, lmax: int) -> tuple[Integer, list[int], Complex, Real]:
    """Return the order, the spins, the matrix from (Q, U) to our pair, and a norm."""
    m, spin = sorted((a, b))
    signs = -np.array([(-1) ** (a - m), (-1) ** spin])
    mixing = signs[:, None] * np.array([[1, -1j], [1, 1j]])
    norm = np.sqrt(4 * np.pi / (2 * np.arange(lmax + 1) + 1))
    return np.array([m]), [spin] if spin else [0, 0], mixing, norm
