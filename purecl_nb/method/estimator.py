"""Unbiased bandpowers from weighted maps."""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from purecl_nb.inputs.aliasing import Aliasing
from purecl_nb.inputs.beam import ARCMIN
from purecl_nb.inputs.binning import flat_spectra, measured_bands, with_guards
from purecl_nb.inputs.files import is_file
from purecl_nb.inputs.read_maps import read_qu
from purecl_nb.inputs.theory import Theory
from purecl_nb.maths.arrays import Real
from purecl_nb.maths.parallel import Progress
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
    weights
        What the estimator was built from. Their `survey` and `bands` are attributes
        here too.
    windows
        The bandpower windows, with shape (3, bands, 3, multipoles). The mean of
        bandpower ``[i, b]`` is ``sum(windows[i, b, j, l] * C[j, l])``, where i and j
        run over EE, BB and EB, and C is the sky's spectrum, without the beam.
        They pass the survey's band limit where the pixels alias power from there.
    noise_bias
        What the noise would add to an auto-spectrum.
    """

    def __init__(self, weights: Weights) -> None:
        self.weights, self.survey, self.bands = weights, weights.survey, weights.bands
        guarded, requested = with_guards(self.survey, self.bands)
        self._forms = self._quadratic_forms()
        self._aliasing = Aliasing(self.survey)
        coupled = np.concatenate([f.windows() for f in self._forms], axis=1)
        coupled = self._aliasing.to_sky(coupled)
        coupling = coupled @ flat_spectra(guarded, self._aliasing.reach).T
        coupling[:, :, 0, -1] += coupled[:, :, 0] @ self._continuation()
        coupling[:2, :, 2] = 0  # so that EE and BB need no EB, which is zero in theory
        self._decoupling = _inverse(coupling)[:, requested]
        self.windows: Real = np.tensordot(self._decoupling, coupled)
        self.noise_bias = self._decouple([f.noise() for f in self._forms])
        self._check_pixels()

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
        sky = self._aliasing.sky(theory)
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
            self._aliasing.signal(theory),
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

    def _continuation(self) -> Real:
        """Return the EE past the band limit that goes with a top bandpower of 1.

        It has the Planck 2018 shape, so that the measured top band sets how much
        aliased power is removed, and the estimator stays quadratic in the maps.
        """
        ee = self._aliasing.sky(_planck(self.survey.lmax))[0]
        top = np.arange(*measured_bands(self.survey, self.bands).edges[-2:])
        weights = (2 * top + 1) * self.survey.transfer[top] ** 2
        level = np.average(ee[top] * top * (top + 1) / (2 * np.pi), weights=weights)
        ee[: self.survey.lmax + 1] = 0
        return ee / level if ee.any() else ee

    def _check_pixels(self) -> None:
        """Warn where the removal of aliased power may leave 0.3 of an error bar."""
        survey, theory = self.survey, _planck(self.survey.lmax)
        bb, doubt = self._aliasing.signal(theory)[1], self._aliasing.doubt(theory)
        noise = (survey.depth * ARCMIN) ** 2
        area = np.sum((noise / survey.pixel_area / survey.noise**2).clip(max=1))
        affected = []
        for lo, hi in self.bands:
            modes = area / (12 * survey.nside**2) * (hi**2 - lo**2)
            error = np.mean(bb[lo:hi] + noise) * np.sqrt(2 / modes)
            if np.mean(doubt[lo:hi]) > 0.3 * error:
                affected.append(f"{lo}-{hi}")
        if affected:
            warnings.warn(
                f"pixels of {np.sqrt(survey.pixel_area) / ARCMIN:.3g} arcmin (nside "
                f"{survey.nside}) alias so much E into B that, even after its removal, "
                f"BB may be biased by over 0.3 of an error bar in the bands "
                f"{', '.join(affected)}: use finer pixels, or leave those bands out",
                stacklevel=3,
            )

    def _decouple(self, pseudo: Sequence[Real]) -> Spectra:
        return Spectra(self.bands, *np.tensordot(self._decoupling, np.hstack(pseudo)))

    def _observed(self, *maps: Any) -> list[Real]:
        observed: list[Real] = [
            self.survey.cut(read_qu(qu) if is_file(qu) else qu)
            for qu in maps
            if qu is not None
        ]
        for qu in observed:
            if qu.shape[:-1] != (2,):
                shape = (*qu.shape[:-1], 12 * self.survey.nside**2)
                raise ValueError(
                    f"a map must be (Q, U), of shape (2, npix), not {shape}"
                )
        return observed


def _planck(lmax: int) -> Theory:
    """Return the real sky's spectra, padded with zeros if they end before `lmax`."""
    theory = Theory.planck2018()
    return Theory(*(np.pad(x, (0, lmax)) for x in (theory.ee, theory.bb)))


def _inverse(coupling: Real) -> Real:
    """Invert a (3, bands, 3, bands) matrix whose entries span many decades."""
    matrix = coupling.reshape(3 * coupling.shape[1], -1)
    columns = np.abs(matrix / np.abs(matrix).max(axis=1, keepdims=True)).max(axis=0)
    rows = np.abs(matrix / columns).max(axis=1, keepdims=True)
    inverse = np.linalg.inv(matrix / columns / rows)
    return (inverse / columns[:, None] / rows.T).reshape(coupling.shape)
