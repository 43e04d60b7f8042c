"""How the sky and the noise couple into a pseudo-bandpower (App. C).

The mean pseudo-bandpower is linear in the sky's spectra and quadratic in the
weights. Holding the sky fixed gives `signal_kernel`, which the optimiser needs.
Holding the weights fixed gives `pseudo_windows`, which the estimator needs.
Both are integrals over the angle between two pixels, done exactly by Gauss-Legendre
quadrature, where the paper has sums of 3j symbols.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import i0

from purecl_nb.core.arrays import Complex, Real
from purecl_nb.core.bands import Band, band_weighting
from purecl_nb.core.multipoles import BB, EB, EE, ODD, counterterm_factors
from purecl_nb.core.sphere import Patch, field_rows
from purecl_nb.core.wigner import gauss_legendre, wigner_integral, wigner_sum

ROW_SPINS = [0, 1, 1, 2, 2]
"""The spin of each real row of the weights: W0, Re W1, Im W1, Re W2, Im W2."""

FROM_ROWS = np.array([[[1, 1j], [-1j, 1]], [[1, -1j], [-1j, -1]]])
"""The products X* X' and X* X'* of X = G + iC, in terms of those of G and C."""

_STEP_DEPTH = 25  # past its band limit, a step's harmonics are under exp(-25)
_PAIRS = list(combinations_with_replacement(range(3), 2))
_BySpins = dict[tuple[int, int], Complex]  # correlation functions between two weights


def mode_density(lmax: int) -> Real:
    """Return (2l + 1) / 4 pi, the modes per steradian at each multipole."""
    return (2 * np.arange(lmax + 1) + 1) / (4 * np.pi)


def noise_factors(lo: int, hi: int) -> Real:
    """Return n_a = sum_l (2l + 1) / 4 pi W_l c_a^2, for each of the weights' five rows.

    White noise adds ``sum_x Omega^2 sigma^2 sum_a n_a |W_a|^2`` to a band (Eq. C2).
    """
    density = mode_density(hi - 1) * band_weighting(lo, hi)
    return np.sum(counterterm_factors(hi - 1) ** 2 * density, axis=1)[ROW_SPINS]


def signal_correlation(signal: Real, theta: Real) -> Real:
    """Return xi+- = sum_l (2l + 1) / 4 pi (EE +- BB) d[l, 2, +-2]: (2, angles)."""
    ee, bb = signal * mode_density(signal.shape[1] - 1)
    return wigner_sum(np.array([ee + bb, ee - bb]), 2, 2, theta).real


def _band_correlation(lo: int, hi: int, a: int, b: int, theta: Real) -> Real:
    """Return zeta+-_ab = sum_l (2l + 1) / 4 pi W_l c_a c_b d[l, 2 - a, +-(2 - b)]."""
    c = counterterm_factors(hi - 1)
    spectrum = mode_density(hi - 1) * band_weighting(lo, hi) * c[a] * c[b]
    return wigner_sum(np.array([spectrum, spectrum]), 2 - a, 2 - b, theta).real


def field_correlation(spectra: Real, s: int, t: int, theta: Real) -> Complex:
    """Return the correlation functions (+, -) between two fields of spins s and t.

    `spectra` are those between the fields' rows, with the axes (row, row, l).
    """
    parts = FROM_ROWS[:, : spectra.shape[0], : spectra.shape[1]]
    return wigner_sum(np.einsum("pij,ijl->pl", parts, spectra), s, t, theta)


def signal_kernel(signal: Real, lo: int, hi: int, *, counterterms: bool = True) -> Real:
    r"""Return the matrix that gives the signal's part of the mean pseudo-BB bandpower.

    These are the nine spectra of Eqs. C6 and C7, whose misprints notebook 09 lists.
    With the sky's correlation functions :math:`\xi` and the band's :math:`\zeta`, let

    .. math::
        K^\pm_{ab}(L) = 2\pi \int \xi^\pm \zeta^\pm_{ab} \, d^L_{a,\pm b}\,d\cos\theta.

    The gradients of the weights of spins a and b are then coupled by
    :math:`(K^+ - K^-)/2`, and their curls by :math:`(K^+ + K^-)/2`.

    Parameters
    ----------
    signal
        Beam-smoothed EE and BB, shape (2, lmax + 1). Swap them for the E estimator.
    lo, hi
        The band is ``lo <= l < hi``.
    counterterms
        If false, keep the spin-0 weight alone.

    Returns
    -------
    K, with shape (5, 5, L + 1) or (1, 1, L + 1), where L = lmax + hi - 1. The signal
    term is ``sum_LM w* K w`` over the weights' harmonics w = (G0, G1, C1, G2, C2).
    """
    top = signal.shape[1] + hi - 2
    theta, _ = gauss_legendre(top + 1)
    xi = signal_correlation(signal, theta)
    kernel = np.zeros((5, 5, top + 1))
    gradient, curl = [0, 1, 3], [None, 2, 4]
    for a, b in _PAIRS if counterterms else _PAIRS[:1]:
        zeta = _band_correlation(lo, hi, a, b, theta)
        plus, minus = wigner_integral(xi * zeta, a, b, top).real
        i, j = gradient[a], gradient[b]
        kernel[i, j] = kernel[j, i] = (plus - minus) / 2
        if a > 0:
            kernel[curl[a], curl[b]] = kernel[curl[b], curl[a]] = (plus + minus) / 2
    return kernel if counterterms else kernel[:1, :1]


def pseudo_windows(
    patch: Patch, e: Real, b: Real, bands: Sequence[Band], lmax: int, kinds: int = 3
) -> Real:
    """Return the response of each pseudo-bandpower to each multipole of the sky.

    Summed over the multipoles of each band, this is the matrix K of Eq. 13.

    Parameters
    ----------
    e, b
        The E weight, shape (pixels,), and the B weights, shape (5 or 1, pixels).
    bands
        The (lo, hi) of every band that uses these weights, in increasing order.
    lmax
        The sky's band limit.
    kinds
        How many of the spectra EE, BB, EB and ODD to return.

    Returns
    -------
    d(pseudo-bandpower) / d(smoothed C_l), with the shape (kinds, bands, kinds, l).

    Notes
    -----
    For X = E + iB made with one set of weights and X' with another, the mean of
    X X'* is ``sum_l T+ (EE + BB)`` and that of X X' is ``sum_l T- (EE - BB + 2i EB)``.
    T is the transform of the band's correlation function times that of the weights.
    """
    thinned, top, step = within_patch(patch, lmax + bands[-1][1] - 1)
    near = step > 0  # no two pixels are further apart
    theta = gauss_legendre(top + 1)[0][near]
    for_ee, for_bb, for_eb = _weight_correlations(thinned, e, b, theta, top)

    def transfer(of_band: dict[tuple[int, int], Real], of_weights: _BySpins) -> Complex:
        """Return T+ and T-."""
        product = np.zeros((2, top + 1), complex)
        for spins, correlation in of_weights.items():
            product[:, near] += step[near] * of_band[spins] * correlation
        return wigner_integral(product, 2, 2, lmax) * mode_density(lmax) / 2

    windows = np.zeros((4, len(bands), 4, lmax + 1))
    for band, (lo, hi) in enumerate(bands):
        zeta = {spins: _band_correlation(lo, hi, *spins, theta) for spins in for_bb}

        plus, minus = transfer(zeta, for_ee)
        windows[EE, band, EE] = (plus + minus).real
        windows[EE, band, BB] = (plus - minus).real
        windows[EE, band, EB] = -2 * minus.imag

        plus, minus = transfer(zeta, for_bb)
        windows[BB, band, EE] = (plus - minus).real  # the leak, which purity cancels
        windows[BB, band, BB] = (plus + minus).real
        windows[BB, band, EB] = 2 * minus.imag

        plus, minus = transfer(zeta, for_eb)
        windows[EB, band, EE] = (minus - plus).imag
        windows[EB, band, BB] = -(minus + plus).imag
        windows[EB, band, EB] = 2 * minus.real
        windows[ODD, band, ODD] = 2 * plus.real
    return windows[:kinds, :, :kinds]


def _weight_correlations(
    patch: Patch, e: Real, b: Real, theta: Real, top: int
) -> tuple[_BySpins, _BySpins, _BySpins]:
    """Return the correlation functions of the weights that EE, BB and EB each use."""
    spins = [0, 1, 2] if len(b) > 1 else [0]
    rows = [of_spin for _, of_spin in field_rows(spins)]
    if np.array_equal(e, b[0]):  # one taper serves both, and is transformed once
        spectra, e_row = patch.spectra(b, spins, top), rows[0]
    else:
        spectra = patch.spectra(np.vstack([b, e]), [*spins, 0], top)
        e_row = slice(len(b), None)

    for_ee = {(0, 0): field_correlation(spectra[e_row, e_row], 0, 0, theta)}
    for_bb, for_eb = {}, {}
    for s, t in combinations_with_replacement(spins, 2):
        orderings = 1 if s == t else 2
        between = spectra[rows[s], rows[t]]
        for_bb[s, t] = orderings * field_correlation(between, s, t, theta)
    for t in spins:
        for_eb[0, t] = field_correlation(spectra[e_row, rows[t]], 0, t, theta)
    return for_ee, for_bb, for_eb


def within_patch(patch: Patch, top: int) -> tuple[Patch, int, Real]:
    """Return how to sum over pairs of pixels from fewer orders, with the same result.

    Thinning adds copies of the patch. If they stand further off than its diameter, a
    smooth step in the pairs' separation removes them again. This returns the thinned
    patch, the band limit `top` raised by the step's own, and the step at the angles of
    `gauss_legendre`.
    """
    extra = top // 8 + 1
    half = _STEP_DEPTH / extra  # of the angle over which the step falls
    thinned = patch.thinned(patch.diameter + 2 * half)
    if thinned.stride == 1:
        return patch, top, np.ones(top + 1)
    theta, _ = gauss_legendre(top + extra + 1)
    return thinned, top + extra, _smooth_step((theta - patch.diameter) / half - 1)


def _smooth_step(x: Real) -> Real:
    """Fall from 1 at x = -1 to 0 at x = 1, with no frequency above `_STEP_DEPTH`.

    The slope is Kaiser's window, which is close to the narrowest that can do so.
    """
    slope = Chebyshev.interpolate(lambda t: i0(_STEP_DEPTH * np.sqrt(1 - t**2)), 60)
    area = slope.integ(lbnd=1)
    return np.where(x < 1, area(x.clip(-1, 1)) / area(-1), 0)
