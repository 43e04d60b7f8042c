"""Slow, explicit versions of the mathematics, which share no code with the package."""

from functools import cache
from math import comb, factorial

import healpy as hp
import numpy as np
from scipy.special import eval_jacobi


def wigner_d(ell, m, n, theta):
    """Wigner's d function, from its closed form in Jacobi polynomials."""
    if ell < max(abs(m), abs(n)):
        return np.zeros_like(theta)
    a, b = abs(m - n), abs(m + n)
    k = ell - (a + b) // 2
    norm = (comb(k + a + b, a) / comb(k + a, a)) ** 0.5 * (-1) ** max(m - n, 0)
    half = theta / 2
    return (
        norm
        * np.sin(half) ** a
        * np.cos(half) ** b
        * eval_jacobi(k, a, b, np.cos(theta))
    )


def harmonic(spin, ell, m, theta, phi):
    norm = (-1) ** spin * np.sqrt((2 * ell + 1) / (4 * np.pi))
    return norm * wigner_d(ell, m, -spin, theta) * np.exp(1j * m * phi)


def real_harmonics(spin, ell, theta, phi):
    """The spin-raised partners of the 2l + 1 real scalar harmonics, as rows."""

    def y(m):
        return harmonic(spin, ell, m, theta, phi)

    rows = [y(0)]
    for m in range(1, ell + 1):
        mirror = (-1) ** m * y(-m)
        rows += [(y(m) + mirror) / 2**0.5, (y(m) - mirror) / (1j * 2**0.5)]
    return np.array(rows)


def as_qu(rows):
    return np.hstack([rows.real, rows.imag])


class DenseSky:
    """Explicit matrices on the vector (Q, U) of a few pixels."""

    def __init__(self, nside, pixels):
        self.angles = hp.pix2ang(nside, pixels)
        self.area = hp.nside2pixarea(nside)
        self.y = cache(lambda spin, ell: real_harmonics(spin, ell, *self.angles))

    def modes(self, ell):
        """The E modes and the B modes of one multipole, as rows."""
        return as_qu(-self.y(2, ell)), as_qu(-1j * self.y(2, ell))

    def covariance(self, signal, noise):
        total = np.diag(np.tile(noise**2, 2))
        for ell in range(2, signal.shape[1]):
            for power, rows in zip(signal[:, ell], self.modes(ell), strict=True):
                total += power * rows.T @ rows
        return total

    def filters(self, weights, lo, hi):
        """Rows that turn a map into its pseudo E, and B, times the root of W_l."""
        w = np.pad(weights, ((0, 5 - len(weights)), (0, 0)))
        fields = w[0], w[1] + 1j * w[2], w[3] + 1j * w[4]
        rows = []
        for ell in range(lo, hi):
            c1 = 2 / np.sqrt((ell - 1) * (ell + 2))
            c2 = np.sqrt(factorial(ell - 2) / factorial(ell + 2))
            mode = sum(
                c * fields[a] * self.y(2 - a, ell) for a, c in enumerate([1, c1, c2])
            )
            rows.append(-self.area * np.sqrt(ell * (ell + 1) / (2 * np.pi)) * mode)
        return as_qu(np.vstack(rows)), as_qu(1j * np.vstack(rows))

    def forms(self, e_weight, b_weights, lo, hi):
        """The matrices A of pseudo EE, BB and EB = d.A.d."""
        e = self.filters(e_weight[None], lo, hi)[0]
        b = self.filters(b_weights, lo, hi)[1]
        return np.array([e.T @ e, b.T @ b, (e.T @ b + b.T @ e) / 2])


def disc(nside, lon, lat, radius):
    centre = hp.ang2vec(lon, lat, lonlat=True)
    return np.sort(hp.query_disc(nside, centre, np.radians(radius)))
