"""Exact errors for a survey that is symmetric about the polar axis.

Such a survey couples no two orders m. At each order the data are two numbers per
ring, the Fourier coefficients of Q + iU and Q - iU, so dense algebra is cheap. The
rings are treated as continuous, which leaves out only their aliasing in longitude.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.bands import Bands, ee_spectra, measured_bands, with_guards
from purecl_nb.core.coupling import band_weighting, counterterm_factors
from purecl_nb.core.results import Bound, Covariance
from purecl_nb.core.wigner import wigner_table
from purecl_nb.toolkit.estimator import Estimator
from purecl_nb.toolkit.maths.patch import Patch, highest_order
from purecl_nb.toolkit.model.aliasing import Aliasing
from purecl_nb.toolkit.model.noise import Noise
from purecl_nb.toolkit.qml.bound import (
    bandpower_errors,
    bound_from_fisher,
    fisher_templates,
)
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.theory import Theory


@threadpool_limits.wrap(limits=1, user_api="blas")  # the blocks are too small to share
def cap_bound(survey: Survey, theory: Theory, bands: Bands) -> Bound:
    """Return the optimal errors, exactly, for a survey made of whole, even rings."""
    templates = fisher_templates(survey, theory, bands)
    guarded, requested = with_guards(survey, bands)
    for_ee = templates[:, ::-1].copy()  # with EE and BB exchanged, and EE shaped
    for_ee[: len(guarded), 0] = ee_spectra(guarded, survey.lmax) * survey.transfer**2
    fisher = np.zeros((2, len(templates), len(templates)))
    for order in _Rings(survey).orders(theory, spins=[2]):
        whitened = np.linalg.inv(order.root) @ np.hstack(_e_and_b(order.harmonics[0]))
        for total, spectra in zip(fisher, [for_ee, templates], strict=True):
            responses = [_outer(whitened, t[:, order.ell].ravel()) for t in spectra]
            total += order.multiplicity / 2 * _traces(responses)
    ee = bandpower_errors(fisher[0, :-2, :-2])[requested]
    return replace(bound_from_fisher(survey, theory, bands, fisher[1:]), ee=ee)


@threadpool_limits.wrap(limits=1, user_api="blas")
def cap_covariance(estimator: Estimator, theory: Theory) -> Covariance:
    """Return the covariance of EE and BB, exactly, for symmetric noise and weights."""
    survey, sets = estimator.survey, estimator.weights.sets
    if type(estimator) is not Estimator:
        raise ValueError("the exact method handles pseudo-Cl estimators only")
    rings = _Rings(survey)
    for weights in sets:
        rings.require_even(np.array([weights.e, weights.w0]), "the weights")
    # Symmetry leaves W1 and W2 no imaginary parts. The factors c_a go in with them.
    rows = [np.vstack([s.e, s.w0, s.w1.real, s.w2.real]) for s in sets]
    sums = [rings.sums(one * survey.relative_areas) for one in rows]
    widths = [s.hi - s.lo for s in sets]
    from_two = np.repeat(np.stack(sums, axis=-1), widths, axis=-1)  # (weight, ring, l)
    by_ell = survey.pixel_area * np.pad(from_two, ((0, 0), (0, 0), (2, 0)))
    by_ell[1:] *= counterterm_factors(survey.lmax)[:, None]
    guarded = measured_bands(survey, estimator.bands)
    weightings = [
        np.pad(band_weighting(lo, hi), (0, survey.lmax + 1 - hi)) for lo, hi in guarded
    ]
    total = np.zeros((2 * len(guarded), 2 * len(guarded)))
    for order in rings.orders(theory, spins=[2, 1, 0]):
        e, w0, w1, w2 = by_ell[:, order.rings, order.ell]
        two, one, zero = order.harmonics
        one[1] *= -1  # the mirror image of an odd spin changes sign
        e_modes = _e_and_b(e * two)[0]
        b_modes = _e_and_b(w0 * two + w1 * one + w2 * zero)[1]
        # With C = R R^T, the covariance 2 tr(A C B C) needs R^T A R for each form A.
        coloured = order.root.T @ e_modes, order.root.T @ b_modes
        forms = [_outer(x, band[order.ell]) for x in coloured for band in weightings]
        total += 2 * order.multiplicity * _traces(forms)
    return estimator.decouple_covariance(total[None])


class _Order(NamedTuple):
    """The pieces of one order m.

    Attributes
    ----------
    multiplicity
        How many orders, of either sign, it stands for.
    rings, ell
        The rings and multipoles at which its harmonics are not negligible.
    root
        The Cholesky factor of the data's covariance on those rings.
    harmonics
        For each spin that was asked for, the array (helicity, ring, l).
    """

    multiplicity: float
    rings: Integer
    ell: slice
    root: Real
    harmonics: list[Real]


class _Rings:
    """The rings of a symmetric survey."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.patch = survey, Patch(survey.grid, survey.pixels)
        self.counts = np.bincount(self.patch.ring)
        if not self.patch.whole_rings:
            raise ValueError("the exact method needs whole rings: a cap on the pole")
        if survey.filter or survey.noise_covariance is not None:
            raise ValueError(
                "the exact method needs unfiltered maps, with equal noise on Q and U"
            )
        self.require_even(survey.noise[None], "the noise")

    def sums(self, fields: Real) -> Real:
        return np.array([np.bincount(self.patch.ring, field) for field in fields])

    def require_even(self, fields: Real, name: str) -> None:
        means = (self.sums(fields) / self.counts)[:, self.patch.ring]
        if np.any(np.std(fields - means, axis=1) > 0.01 * np.abs(fields).max(axis=1)):
            raise ValueError(
                f"the exact method needs {name} to be even along each ring"
            )

    def orders(self, theory: Theory, spins: Sequence[int]) -> Iterator[_Order]:
        """Yield the pieces of each order m, with the harmonics of these `spins`."""
        signal, lmax = Aliasing(self.survey).signal(theory), self.survey.lmax
        parts = Noise(self.survey)
        red = np.zeros(lmax + 1) if parts.red is None else parts.red[: lmax + 1]
        white, sigma = self.sums(np.array([parts.white[0], parts.sigma])) / self.counts
        noise = white / self.counts
        orders, theta = self.patch.orders(lmax), self.patch.theta
        reached = highest_order(np.arange(lmax + 1) * np.sin(theta).max())
        for chunk in np.array_split(orders, orders.size // 8 + 1):
            used = np.flatnonzero(highest_order(lmax * np.sin(theta)) >= chunk[0])
            ell = slice(np.searchsorted(reached, chunk[0]), None)
            tables = [
                wigner_table(chunk, s, theta[used], lmax)[..., ell] for s in spins
            ]
            for count, *table in zip(
                self.patch.multiplicity(chunk), *tables, strict=True
            ):
                modes, rms = _e_and_b(table[0]), np.tile(sigma[used], 2)[:, None]
                total = np.diag(np.tile(noise[used], 2))
                for rows, power in zip(modes, signal[:, ell], strict=True):
                    total += _outer(rows, power) + _outer(rms * rows, red[ell])
                root = np.linalg.cholesky(total)
                yield _Order(count, used, ell, root, table)


def _e_and_b(table: Real) -> tuple[Real, Real]:
    """Return the E and B modes as columns, given the harmonics of both helicities."""
    plus, minus = table / np.sqrt(2)
    return np.vstack([plus, minus]), np.vstack([plus, -minus])


def _outer(modes: Real, spectrum: Real) -> Real:
    used = np.flatnonzero(spectrum)
    scaled = modes[:, used] * np.sqrt(spectrum[used])
    return scaled @ scaled.T


def _traces(matrices: list[Real]) -> Real:
    """Return tr(A B) for every pair of symmetric matrices."""
    flat = np.reshape(matrices, (len(matrices), -1))
    return flat @ flat.T
