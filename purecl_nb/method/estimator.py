"""Unbiased bandpowers from weighted maps."""

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np
from numpy.typing import ArrayLike

from purecl_nb.inputs.theory import Theory
from purecl_nb.maths.arrays import Real
from purecl_nb.maths.parallel import Progress
from purecl_nb.method.binning import flat_spectra, with_guards
from purecl_nb.method.covariance import sample_covariance
from purecl_nb.method.forms import PseudoForms, pseudo_forms
from purecl_nb.method.results import SPECTRA, Covariance, Spectra
from purecl_nb.method.weights import Weights


class Estimator:
    """The estimator of EE, BB and EB that a set of weights defines.

    It sums the pseudo-spectra in bands, subtracts the noise's share, and decouples
    the bands by inverting their response to flat bandpowers. Guard bands take up the
    power below the first edge and above the last, and are then dropped.

    Attributes
    ----------
    weights, survey, bands
        What the estimator was built for.
    windows
        The bandpower windows, with shape (3, bands, 3, lmax + 1). The mean of
        bandpower ``[i, b]`` is ``sum(windows[i, b, j, l] * C[j, l])``, where i and j
        run over EE, BB and EB, and C is the sky's spectrum, without the beam.
    noise_bias
        What the noise would add to an auto-spectrum.
    """

    def __init__(self, weights: Weights) -> None:
        self.weights, self.survey, self.bands = weights, weights.survey, weights.bands
        guarded, requested = with_guards(self.survey, self.bands)
        self._forms = self._quadratic_forms()
        coupled = np.concatenate([f.windows() for f in self._forms], axis=1)
        coupled *= self.survey.transfer**2
        coupling = coupled @ flat_spectra(guarded, self.survey.lmax).T
        coupling[:2, :, 2] = 0  # so that EE and BB need no EB, which is zero in theory
        self._decoupling = _inverse(coupling)[:, requested]
        self.windows: Real = np.tensordot(self._decoupling, coupled)
        self.noise_bias = self._decouple([f.noise() for f in self._forms])

    def __call__(self, qu: ArrayLike, other: ArrayLike | None = None) -> Spectra:
        """Return a map's bandpowers, or the cross-spectrum of two maps.

        Maps are (Q, U) in uK, with shape (2, npix), in RING order and the COSMO
        convention. The noise bias is removed from one map, and not from two, whose
        noise is taken to be independent. Their EB is the mean of EB and BE.
        """
        maps = self._observed(qu, other)
        spectra = self._decouple([f.evaluate(maps) for f in self._forms])
        if other is None:
            return Spectra(self.bands, *(np.asarray(spectra) - self.noise_bias))
        return spectra

    def expected(self, theory: Theory) -> Spectra:
        """Return the mean bandpowers of a sky with r = 0, through the windows."""
        self.survey.signal(theory)  # refuses a theory that is too short
        sky = np.array([theory.ee, theory.bb])[:, : self.survey.lmax + 1]
        return Spectra(self.bands, *np.tensordot(self.windows[:, :, :2], sky))

    def covariance(
        self,
        theory: Theory,
        *,
        seed: int = 0,
        accuracy: float = 0.02,
        cross: bool = False,
        eb: bool = True,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> Covariance:
        """Return the bandpowers' covariance for a Gaussian sky with r = 0.

        Parameters
        ----------
        seed
            Fixes the random draws. Threads and executors do not change the result.
        accuracy
            The fractional Monte Carlo uncertainty to aim for on each error bar. The
            result's `uncertainty` is what was reached. Cost goes as its inverse square.
        cross
            Give the covariance of the cross-spectrum of two maps, each of which has
            the survey's noise, independently of the other.
        eb
            If false, leave EB out, which saves over a third of the time.
        executor
            Runs the draws in parallel.
        progress
            A wrapper such as `tqdm`.
        """
        kinds = len(SPECTRA) if eb else 2
        pseudo = sample_covariance(
            self.survey,
            self.survey.signal(theory),
            self._forms,
            kinds=kinds,
            seed=seed,
            accuracy=accuracy,
            cross=cross,
            executor=executor,
            progress=progress,
        )
        return self.decouple_covariance(pseudo)

    def decouple_covariance(self, pseudo: Real) -> Covariance:
        """Turn covariances of the pseudo-bandpowers, guards included, into ours.

        `pseudo` is the estimate followed by its replicas, each ordered by spectrum
        and then by band, with or without EB.
        """
        size, kinds = len(self.bands), pseudo.shape[-1] // self._decoupling.shape[-1]
        matrix = self._decoupling[:kinds, :, :kinds].reshape(kinds * size, -1)
        full = np.full((len(pseudo), 3 * size, 3 * size), np.nan)
        full[:, : kinds * size, : kinds * size] = matrix @ pseudo @ matrix.T
        full = (full + full.swapaxes(1, 2)) / 2
        return Covariance(self.bands, full[0], full[1:])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.bands)} bands, {self.survey})"

    def _quadratic_forms(self) -> list[PseudoForms]:
        return pseudo_forms(self.weights)

    def _decouple(self, pseudo: Sequence[Real]) -> Spectra:
        return Spectra(self.bands, *np.tensordot(self._decoupling, np.hstack(pseudo)))

    def _observed(self, *maps: ArrayLike | None) -> list[Real]:
        observed = [self.survey.cut(qu) for qu in maps if qu is not None]
        for qu in observed:
            if qu.shape[:-1] != (2,):
                shape = (*qu.shape[:-1], 12 * self.survey.nside**2)
                raise ValueError(
                    f"a map must be (Q, U), of shape (2, npix), not {shape}"
                )
        return observed


def _inverse(coupling: Real) -> Real:
    """Invert a (3, bands, 3, bands) matrix whose entries span many decades."""
    matrix = coupling.reshape(3 * coupling.shape[1], -1)
    columns = np.abs(matrix / np.abs(matrix).max(axis=1, keepdims=True)).max(axis=0)
    rows = np.abs(matrix / columns).max(axis=1, keepdims=True)
    inverse = np.linalg.inv(matrix / columns / rows)
    return (inverse / columns[:, None] / rows.T).reshape(coupling.shape)
