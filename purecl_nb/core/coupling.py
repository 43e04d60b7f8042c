"""How the sky and the noise couple into a pseudo-bandpower (App. C of the paper).

The mean pseudo-bandpower is linear in the sky's spectra and quadratic in the
weights. Holding the sky fixed gives `signal_kernel`, which the optimiser needs.
Holding the weights fixed gives `pseudo_windows`, which the estimator needs.
Both are integrals over the angle between two pixels, done exactly by Gauss-Legendre
quadrature.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import i0

from purecl_nb.core.arrays import Complex, Real
from purecl_nb.core.sphere import field_rows
from purecl_nb.core.wigner import gauss_legendre, wigner_integral, wigner_sum
from purecl_nb.toolkit.maths.patch import Patch

ROW_SPINS = [0, 1, 1, 2, 2]
"""The spin of each real row of the weights: W0, Re W1, Im W1, Re W2, Im W2."""

_STEP_DEPTH = 25  # past its band limit, a step's harmonics are under exp(-25)
_PAIRS = list(combinations_with_replacement(range(3), 2))


def counterterm_factors(lmax: int) -> Real:
    """Return c_a(l), which multiplies the spin-a weight: shape (3, lmax + 1)."""
    ell = np.arange(2.0, lmax + 1)
    inner = (ell - 1) * (ell + 2)
    factors = np.zeros((3, ell.size + 2))
    factors[0, 2:] = 1
    factors[1, 2:] = 2 / np.sqrt(inner)
    factors[2, 2:] = 1 / np.sqrt(inner * ell * (ell + 1))
    return factors


def band_weighting(lo: int, hi: int) -> Real:
    """Return W_l for l < hi: l(l + 1) / 2 pi from `lo` upwards, and zero below."""
    ell = np.arange(hi)
    return np.where(ell >= lo, ell * (ell + 1) / (2 * np.pi), 0.0)


def mode_density(lmax: int) -> Real:
    """Return (2l + 1) / 4 pi, the modes per steradian at each multipole."""
    return (2 * np.arange(lmax + 1) + 1) / (4 * np.pi)


def noise_factors(lo: int, hi: int) -> Real:
    """Return what white noise adds to a band, per unit of each row's squared weight."""
    density = mode_density(hi - 1) * band_weighting(lo, hi)
    return np.sum(counterterm_factors(hi - 1) ** 2 * density, axis=1)[ROW_SPINS]


def signal_correlation(signal: Real, theta: Real) -> Real:
    """Return the correlation functions xi+ and xi- of the spectra (EE, BB)."""
    ee, bb = signal * mode_density(signal.shape[1] - 1)
    return wigner_sum(np.array([ee + bb, ee - bb]), 2, 2, theta).real


def signal_kernel(signal: Real, lo: int, hi: int, *, counterterms: bool = True) -> Real:
    """Return the matrix that gives the signal's part of the mean pseudo-BB bandpower.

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
    patch: Patch,
    e: Real,
    b: Real,
    bands: Sequence[tuple[int, int]],
    lmax: int,
    kinds: int = 3,
) -> Real:
    """Return the response of each pseudo-bandpower to each multipole of the sky.

    Parameters
    ----------
    patch
        The observed pixels.
    e, b
        The E weight, shape (pixels,), and the B weights, shape (5 or 1, pixels).
    bands
        The (lo, hi) of every band that uses these weights, in increasing order.
    lmax
        The sky's band limit.
    kinds
        With 4, add a fourth spectrum that two different maps have: (EB - BE) / 2. The
        third is then (EB + BE) / 2.

    Returns
    -------
    d(pseudo EE, BB, EB) / d(smoothed C_l of EE, BB, EB), with the shape
    (kinds, bands, kinds, lmax + 1).

    Notes
    -----
    For X = E + iB made with one set of weights and X' with another, the mean of
    X X'* is ``sum_l T+ (EE + BB)`` and that of X X' is ``sum_l T- (EE - BB + 2i EB)``.
    T is the transform of the band's correlation function times that of the weights.
    """
    thinned, top, step = within_patch(patch, lmax + bands[-1][1] - 1)
    near = step > 0  # no two pixels are further apart
    theta = gauss_legendre(top + 1)[0][near]
    of_weights = _weight_correlations(thinned, e, b, theta, top)
    windows = np.zeros((4, len(bands), 4, lmax + 1))
    for index, (lo, hi) in enumerate(bands):
        of_band = {
            spins: step[near] * _band_correlation(lo, hi, *spins, theta)
            for spins in of_weights["bb"]
        }
        plus, minus = {}, {}  # T+ and T-
        for name, terms in of_weights.items():
            product = np.zeros((2, top + 1), complex)
            product[:, near] = sum(of_band[spins] * terms[spins] for spins in terms)
            transform = wigner_integral(product, 2, 2, lmax) * mode_density(lmax) / 2
            plus[name], minus[name] = transform

        # The means of X X'* and X X', per unit of the sky's EE, BB and EB.
        conjugated = {name: np.outer([1, 1, 0], plus[name]) for name in plus}
        plain = {name: np.outer([1, -1, 2j], minus[name]) for name in minus}
        ee, bb, eb, odd = windows[:, index]
        ee[:3] = (conjugated["ee"] + plain["ee"]).real
        bb[:3] = (conjugated["bb"] - plain["bb"]).real
        eb[:3] = (plain["eb"] - conjugated["eb"]).imag
        odd[3] = 2 * plus["eb"].real
    return windows[:kinds, :, :kinds]


def _weight_correlations(
    patch: Patch, e: Real, b: Real, theta: Real, top: int
) -> dict[str, dict[tuple[int, int], Complex]]:
    """Return the correlation functions (+, -) of the weights that each spectrum uses.

    They are keyed by "ee", "bb" or "eb", and then by the spins of the two weights.
    """
    spins = range(3 if len(b) > 1 else 1)
    if np.array_equal(e, b[0]):  # one taper serves both, and is transformed once
        spectra = patch.spectra(b, spins, top)
        b_weights = _COMPLEX_FIELDS[1:, 1 : len(b) + 1]
        e_weight = b_weights[0]
    else:
        spectra = patch.spectra(np.vstack([e, b]), (0, *spins), top)
        b_weights = _COMPLEX_FIELDS[1:, : len(b) + 1]
        e_weight = _COMPLEX_FIELDS[0, : len(b) + 1]

    def correlation(left: Complex, right: Complex, s: int, t: int) -> Complex:
        plus = np.einsum("i,j,ijl->l", left.conj(), right, spectra)
        minus = np.einsum("i,j,ijl->l", left.conj(), right.conj(), spectra)
        return wigner_sum(np.array([plus, minus]), s, t, theta)

    between_b = {}
    for s, t in combinations_with_replacement(spins, 2):
        orderings = 1 if s == t else 2
        between_b[s, t] = orderings * correlation(b_weights[s], b_weights[t], s, t)
    return {
        "ee": {(0, 0): correlation(e_weight, e_weight, 0, 0)},
        "bb": between_b,
        "eb": {(0, t): correlation(e_weight, b_weights[t], 0, t) for t in spins},
    }


def spectra_from_few_orders(
    patch: Patch, fields: Real, spins: Sequence[int], lmax: int
) -> Real:
    """Return `Patch.spectra` exactly, from the orders that `within_patch` keeps."""
    thinned, top, step = within_patch(patch, lmax)
    theta, _ = gauss_legendre(top + 1)
    with_copies = thinned.spectra(fields, spins, top)
    spectra = np.zeros((len(fields), len(fields), lmax + 1))
    for (s, rows), (t, columns) in combinations_with_replacement(field_rows(spins), 2):
        block = with_copies[rows, columns]
        parts = _FROM_ROWS[:, : block.shape[0], : block.shape[1]]
        correlation = wigner_sum(np.einsum("pij,ijl->pl", parts, block), s, t, theta)
        alone = wigner_integral(step * correlation, s, t, lmax) * mode_density(lmax)
        spectra[rows, columns] = np.einsum("pij,pl->ijl", parts.conj(), alone).real / 2
        spectra[columns, rows] = np.einsum("ijl->jil", spectra[rows, columns])
    return spectra


def within_patch(patch: Patch, top: int) -> tuple[Patch, int, Real]:
    """Return how to sum over pairs of pixels from fewer orders, with the same result.

    Thinning adds copies of the patch. If they stand further off than its diameter, a
    smooth step in the pairs' separation removes them again. This returns the thinned
    patch, the band limit `top` raised by the step's own, and the step at the angles of
    `gauss_legendre`.
    """
    extra, diameter = top // 8 + 1, patch.diameter()
    half = _STEP_DEPTH / extra  # of the angle over which the step falls
    thinned = patch.thinned(diameter + 2 * half)
    if thinned.stride == 1:
        return patch, top, np.ones(top + 1)
    theta, _ = gauss_legendre(top + extra + 1)
    return thinned, top + extra, _smooth_step((theta - diameter) / half - 1)


def _smooth_step(x: Real) -> Real:
    """Fall from 1 at x = -1 to 0 at x = 1, with no frequency above `_STEP_DEPTH`.

    The slope is Kaiser's window, which is close to the narrowest that can do so.
    """
    slope = Chebyshev.interpolate(lambda t: i0(_STEP_DEPTH * np.sqrt(1 - t**2)), 60)
    area = slope.integ(lbnd=1)
    return np.where(x < 1, area(x.clip(-1, 1)) / area(-1), 0)


# The products X* X' and X* X'* of X = G + iC, in terms of those of G and C.
_FROM_ROWS = np.array([[[1, 1j], [-1j, 1]], [[1, -1j], [-1j, -1]]])

# G + iC of the E weight and of W0, W1 and W2, in terms of their six real rows.
_COMPLEX_FIELDS = np.array(
    [
        [1, 0, 0, 0, 0, 0],
        [0, 1, 0, 0, 0, 0],
        [0, 0, 1, 1j, 0, 0],
        [0, 0, 0, 0, 1, 1j],
    ]
)


def _band_correlation(lo: int, hi: int, a: int, b: int, theta: Real) -> Real:
    """Return zeta+ and zeta-, the band's correlation between two spin weights."""
    c = counterterm_factors(hi - 1)
    spectrum = mode_density(hi - 1) * band_weighting(lo, hi) * c[a] * c[b]
    return wigner_sum(np.array([spectrum, spectrum]), 2 - a, 2 - b, theta).real
