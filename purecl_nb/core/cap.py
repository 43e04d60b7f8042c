"""Exact errors for a survey that is symmetric about the polar axis (section VII)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.bands import (
    Bands,
    band_weighting,
    flat_spectra,
    measured_bands,
    shaped_spectra,
    with_guards,
)
from purecl_nb.core.conjugate import gram
from purecl_nb.core.estimator import Estimator
from purecl_nb.core.forecasts import amplitude_templates, forecast_from_fisher
from purecl_nb.core.multipoles import counterterm_factors
from purecl_nb.core.results import Bound, Covariance, jackknife_error
from purecl_nb.core.sphere import highest_order
from purecl_nb.core.survey import Survey, Term, Theory
from purecl_nb.core.wigner import wigner_table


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


class Cap:
    """The covariance C of the maps of a survey that is made of whole, even rings.

    Such a survey couples no two orders m. At each order the data are two numbers per
    ring, the Fourier coefficients of Q + iU and Q - iU, so dense algebra is cheap. The
    rings are treated as continuous, which leaves out only their aliasing in longitude.

    Parameters
    ----------
    signal
        The smoothed (EE, BB).
    variance
        That of the white noise in each pixel, if it is not the survey's own.
    terms
        Any further parts of the map.
    """

    def __init__(
        self,
        survey: Survey,
        signal: Real,
        *,
        variance: Real | None = None,
        terms: Sequence[Term] = (),
    ) -> None:
        self.survey, self.patch = survey, survey.patch()
        if not self.patch.whole_rings:
            raise ValueError("the exact method needs whole rings: a cap on the pole")
        self._require_even(survey.noise, "the noise")
        white = survey.noise**2 if variance is None else variance
        self._noise = self._means(white) / self.patch.nphi
        sky = Term(signal, np.ones(survey.pixels.size))
        self._terms = [Term(x.spectra, self._means(x.factor)) for x in (sky, *terms)]

    def bound(
        self, theory: Theory, bands: Bands, ee_shape: Real | None = None
    ) -> Bound:
        r"""Return the optimal errors. `ee_shape` is as in `Estimator`.

        The optimal estimator (Eq. 19) has the inverse of the Fisher matrix as its
        covariance. For templates :math:`P_a`, that matrix is

        .. math:: F_{ab} = \tfrac12 {\rm tr}(C^{-1} P_a C^{-1} P_b).
        """
        survey = self.survey
        guarded, requested = with_guards(survey, bands)
        for_bb = fisher_templates(survey, theory, bands)
        for_ee = for_bb[:, ::-1].copy()  # with EE and BB exchanged, and EE shaped
        shaped = shaped_spectra(guarded, survey.lmax, ee_shape)
        for_ee[: len(guarded), 0] = shaped * survey.transfer**2
        fisher = np.zeros((2, len(for_bb), len(for_bb)))
        for order in self._orders(spins=[2]):
            modes = np.hstack(_e_and_b(order.harmonics[0]))
            whitened = np.linalg.inv(order.root) @ modes
            for total, spectra in zip(fisher, [for_ee, for_bb], strict=True):
                responses = [_outer(whitened, t[:, order.ell].ravel()) for t in spectra]
                total += order.multiplicity / 2 * gram(responses)
        ee = bandpower_errors(fisher[0, :-2, :-2])[requested]
        return replace(bound_from_fisher(survey, theory, bands, fisher[1:]), ee=ee)

    def covariance(self, estimator: Estimator) -> Covariance:
        """Return the covariance ``2 tr(A C B C)`` of EE and BB, for even weights."""
        lmax = self.survey.lmax
        areas = self.patch.pixel_area * self.patch.relative_areas
        by_ell = np.zeros((4, self.patch.theta.size, lmax + 1))  # (weight, ring, l)
        for one in estimator.weights.sets:
            self._require_even(one.e, "the weights")
            self._require_even(one.w0, "the weights")
            # Symmetry leaves W1 and W2 no imaginary parts.
            for row, weight in enumerate([one.e, one.w0, one.w1.real, one.w2.real]):
                per_ring = np.bincount(self.patch.ring, areas * weight)
                by_ell[row, :, one.lo : one.hi] = per_ring[:, None]
        by_ell[1:] *= counterterm_factors(lmax)[:, None]

        measured = measured_bands(self.survey, estimator.bands)
        weightings = [
            np.pad(band_weighting(lo, hi), (0, lmax + 1 - hi)) for lo, hi in measured
        ]
        total = np.zeros((2 * len(measured), 2 * len(measured)))
        for order in self._orders(spins=[2, 1, 0]):
            e, w0, w1, w2 = by_ell[:, order.rings, order.ell]
            two, one_spin, zero = order.harmonics
            one_spin[1] *= -1  # the mirror image of an odd spin changes sign
            e_modes = _e_and_b(e * two)[0]
            b_modes = _e_and_b(w0 * two + w1 * one_spin + w2 * zero)[1]
            # With C = R R^T, the trace needs R^T A R for each form A.
            coloured = order.root.T @ e_modes, order.root.T @ b_modes
            forms = [_outer(x, w[order.ell]) for x in coloured for w in weightings]
            total += 2 * order.multiplicity * gram(forms)
        return estimator.decouple_covariance(total[None])

    def _orders(self, spins: Sequence[int]) -> Iterator[_Order]:
        """Yield the pieces of each order m, with the harmonics of these `spins`."""
        lmax, theta = self.survey.lmax, self.patch.theta
        orders = self.patch.orders(lmax)
        reached = highest_order(np.arange(lmax + 1) * np.sin(theta).max())
        for chunk in np.array_split(orders, orders.size // 8 + 1):
            rings = np.flatnonzero(highest_order(lmax * np.sin(theta)) >= chunk[0])
            ell = slice(np.searchsorted(reached, chunk[0]), None)
            tables = [wigner_table(chunk, s, theta[rings], lmax) for s in spins]
            for place, multiplicity in enumerate(self.patch.multiplicity(chunk)):
                harmonics = [table[place, ..., ell] for table in tables]
                total = np.diag(np.tile(self._noise[rings], 2))
                for spectra, factor in self._terms:
                    modes = _e_and_b(harmonics[0] * factor[rings, None])
                    total += sum(map(_outer, modes, spectra[:, ell]))
                root = np.linalg.cholesky(total)
                yield _Order(multiplicity, rings, ell, root, harmonics)

    def _means(self, field: Real) -> Real:
        return np.bincount(self.patch.ring, field) / self.patch.nphi

    def _require_even(self, field: Real, name: str) -> None:
        ripples = field - self._means(field)[self.patch.ring]
        if ripples.std() > 0.01 * np.abs(field).max():
            raise ValueError(
                f"the exact method needs {name} to be even along each ring"
            )


def fisher_templates(
    survey: Survey, theory: Theory, bands: Bands, *, all_ee: bool = False
) -> Real:
    """Return the smoothed (EE, BB) of each parameter: (parameters, 2, lmax + 1).

    They are the flat BB bandpowers, guards included; then the lowest EE bandpower,
    which on a patch is easily confused with the lowest BB, or `all_ee` bandpowers; and
    then r and A_lens, whose spectra are cut to the multipoles that the requested bands
    cover.
    """
    flat = flat_spectra(with_guards(survey, bands)[0], survey.lmax)
    covered = flat_spectra(bands, survey.lmax).any(axis=0)
    ee = flat if all_ee else flat[:1]
    spectra = np.vstack([flat, ee, amplitude_templates(survey, theory) * covered])
    is_ee = np.repeat([False, True, False], [len(flat), len(ee), 2])[:, None]
    return np.stack([spectra * is_ee, spectra * ~is_ee], axis=1) * survey.transfer**2


def bandpower_errors(fisher: Real) -> Real:
    """Return the error on each parameter with the others free, along the last axes."""
    scale = np.diagonal(fisher, axis1=-2, axis2=-1) ** -0.5
    inverse = np.linalg.inv(fisher * scale[..., None] * scale[..., None, :])
    return scale * np.sqrt(np.diagonal(inverse, axis1=-2, axis2=-1))


def bound_from_fisher(
    survey: Survey, theory: Theory, bands: Bands, fisher: Real
) -> Bound:
    """Return the bound, given the matrix for `fisher_templates` and then its replicas.

    The guard bands are left free when an amplitude is fitted, as in an estimator.
    """
    requested, size = with_guards(survey, bands)[1], fisher.shape[-1] - 2
    errors = bandpower_errors(fisher[:, :size, :size])[:, requested]
    guards = [*range(requested.start), *range(requested.stop, size)]
    information = np.zeros((len(fisher), 2))
    for index in np.flatnonzero(np.diag(fisher[0])[size:]):
        rows = [*guards, size + index]
        information[:, index] = (
            bandpower_errors(fisher[:, rows][:, :, rows])[:, -1] ** -2
        )
    return Bound(
        bands=bands,
        bb=errors[0],
        bb_uncertainty=jackknife_error(errors),
        forecast=forecast_from_fisher(theory, information),
    )


def _e_and_b(table: Real) -> tuple[Real, Real]:
    """Return the E and B modes as columns, given the harmonics of both helicities."""
    plus, minus = table / np.sqrt(2)
    return np.vstack([plus, minus]), np.vstack([plus, -minus])


def _outer(modes: Real, spectrum: Real) -> Real:
    used = np.flatnonzero(spectrum)
    scaled = modes[:, used] * np.sqrt(spectrum[used])
    return scaled @ scaled.T
