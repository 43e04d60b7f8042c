"""Pseudo-bandpowers as quadratic forms in the map."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from purecl_nb.inputs.binning import measured_bands
from purecl_nb.inputs.survey import Survey
from purecl_nb.maths.arrays import Real
from purecl_nb.maths.transforms import Patch
from purecl_nb.method.coupling import band_weighting, noise_factors, pseudo_windows
from purecl_nb.method.multipoles import adjoint_b, adjoint_e, pseudo_multipoles
from purecl_nb.method.weights import Weights

RINGING = 40.0
"""A band's correlations have faded this many radians away, over its width in l."""


@dataclass(frozen=True, eq=False)
class PseudoForms:
    """The pseudo EE, BB and EB, each ``d.A.d``, of bands that share their weights.

    Maps here hold the observed pixels only, and results have shape (3, bands).
    """

    survey: Survey
    patch: Patch
    bands: list[tuple[int, int]]
    e: Real
    b: Real

    def spectra(self, maps: Sequence[Real]) -> Real:
        """Return EE, BB and EB of one map, or between two, summed over m at each l."""
        lmax = self.bands[-1][1] - 1
        alms = [pseudo_multipoles(self.patch, self.e, self.b, qu, lmax) for qu in maps]
        (ee, eb), (be, bb) = self.patch.cross_spectra(alms[0], alms[-1])
        return np.array([ee, bb, (eb + be) / 2])

    def evaluate(self, maps: Sequence[Real]) -> Real:
        """Return the pseudo-bandpowers of one map, or between two."""
        spectra = self.spectra(maps)
        sums = [spectra[:, :hi] @ band_weighting(lo, hi) for lo, hi in self.bands]
        return np.transpose(sums)

    def noise(self) -> Real:
        """Return the mean pseudo-bandpowers of the noise alone."""
        variance = (self.survey.pixel_area * self.survey.noise) ** 2
        e, b = np.sum(variance * self.e**2), np.sum(variance * self.b**2, axis=1)
        factors = np.array([noise_factors(*band) for band in self.bands])
        return np.array(
            [factors[:, 0] * e, factors[:, : len(b)] @ b, 0 * factors[:, 0]]
        )

    def windows(self) -> Real:
        """Return the response to the smoothed spectra: (3, bands, 3, lmax + 1)."""
        return pseudo_windows(self.patch, self.e, self.b, self.bands, self.survey.lmax)

    def images(self, qu: Real, count: int, kinds: int) -> Iterator[Real]:
        """Yield ``A.d`` for the first `kinds` spectra of the first `count` bands.

        The transforms are thinned, which moves a covariance by a few parts in 1000.
        """
        bands = self.bands[:count]
        patch = self.patch.thinned(RINGING / min(hi - lo for lo, hi in bands))
        alm = pseudo_multipoles(patch, self.e, self.b, qu, bands[-1][1] - 1)
        for lo, hi in bands:
            e, b = alm[:, : patch.orders(hi - 1).size, :hi] * band_weighting(lo, hi)
            yield adjoint_e(patch, self.e, e)
            yield adjoint_b(patch, self.b, b)
            if kinds > 2:
                yield (adjoint_e(patch, self.e, b) + adjoint_b(patch, self.b, e)) / 2

    def modes(self) -> Real:
        """Return roughly how many independent modes each band's BB rests on."""
        squared = (self.b[0] / np.abs(self.b[0]).max()) ** 2
        fsky = self.survey.fsky * np.mean(squared) ** 2 / np.mean(squared**2)
        return fsky * np.array([hi**2 - lo**2 for lo, hi in self.bands])


def pseudo_forms(weights: Weights) -> list[PseudoForms]:
    """Return the forms of every band, guards included, in order."""
    survey = weights.survey
    patch = Patch(survey.nside, survey.pixels)
    guarded = measured_bands(survey, weights.bands)
    return [
        PseudoForms(
            survey, patch, [x for x in guarded if s.lo <= x[0] < s.hi], s.e, s.b
        )
        for s in weights.sets
    ]
