"""Quadratic maximum likelihood for the lowest BB bands, joined to the weights above.

The optimal estimator of band a is ``d.C^-1.P_a.C^-1.d``. On a patch P_a has low rank,
``P_a = sum_i p_i p_i``, so the estimator is the sum of the squares of ``v_i . d`` for a
few filters ``v_i = C^-1 p_i``. Their windows and noise bias are computed from the
filters themselves. An imperfect solve or a wrong theory therefore costs a little
precision, but brings no bias.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from purecl_nb.inputs.bands import Bands
from purecl_nb.inputs.survey import Survey
from purecl_nb.inputs.theory import Theory
from purecl_nb.maths.arrays import Real
from purecl_nb.maths.parallel import Progress, run_tasks
from purecl_nb.method.binning import flat_spectra, with_guards
from purecl_nb.method.estimator import Estimator
from purecl_nb.method.forms import PseudoForms
from purecl_nb.method.inverse import BModes, InverseCovariance, mode_count, sky_response
from purecl_nb.method.weights import Weights


class QMLEstimator(Estimator):
    """An `Estimator` whose lowest BB bands are quadratic maximum likelihood.

    EE, EB and the higher BB bands come from `weights`. All are decoupled together, and
    `covariance` is their joint covariance.

    Parameters
    ----------
    theory
        The sky that the filters are made for.
    below
        Bands whose upper edge is at most this are replaced. The cost is one solve
        with the maps' covariance for each mode, of which there are two to three times
        ``fsky * below**2``.
    executor
        Runs the solves in parallel.
    progress
        A wrapper such as `tqdm`.
    """

    def __init__(
        self,
        weights: Weights,
        theory: Theory,
        *,
        below: int,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> None:
        survey = weights.survey
        bands, inverse = (
            _replaced(survey, weights.bands, below),
            InverseCovariance(survey, theory),
        )
        spectra = flat_spectra(bands, survey.lmax) * survey.transfer**2
        tasks = [
            (index, vector)
            for index, band in enumerate(bands)
            for vector in BModes(inverse.patch, spectra[index]).leading(
                mode_count(survey, *band), survey.noise
            )
        ]
        owner = np.array([index for index, _ in tasks])
        filters = np.empty((len(tasks), 2, survey.pixels.size), np.float32)
        windows = np.empty((len(tasks), 3, survey.lmax + 1))
        for i, solved in run_tasks(
            _filter,
            (inverse, spectra),
            tasks,
            executor=executor,
            progress=progress,
            label="filters",
        ):
            filters[i], windows[i] = solved
        starts = np.searchsorted(owner, np.arange(1, len(bands)))
        self._filters = {
            band: _Filters(vectors, response.sum(axis=0))
            for band, vectors, response in zip(
                bands, np.split(filters, starts), np.split(windows, starts), strict=True
            )
        }
        super().__init__(weights)

    def _quadratic_forms(self) -> list[PseudoForms]:
        return [
            _JoinedForms(
                **vars(f),
                filters=[self._filters[b] for b in f.bands if b in self._filters],
            )
            for f in super()._quadratic_forms()
        ]


def filter_count(survey: Survey, bands: Bands, below: int) -> int:
    """Return how many filters a `QMLEstimator` solves for and keeps."""
    return sum(mode_count(survey, *band) for band in _replaced(survey, bands, below))


def _replaced(survey: Survey, bands: Bands, below: int) -> Bands:
    if below < bands.edges[1]:
        raise ValueError(
            f"no band lies below l = {below}: the lowest one ends at {bands.edges[1]}"
        )
    edges = with_guards(survey, bands)[0].edges
    return Bands(edges[edges <= min(below, bands.edges[-1])])


def _filter(
    job: tuple[InverseCovariance, Real], task: tuple[int, Real]
) -> tuple[Real, Real]:
    (inverse, spectra), (index, vector) = job, task
    solved = inverse(BModes(inverse.patch, spectra[index]).field(vector)).astype(
        np.float32
    )
    return solved, sky_response(
        inverse.patch, solved.astype(float), inverse.survey.lmax
    )


@dataclass(frozen=True, eq=False)
class _Filters:
    vectors: Real
    windows: Real

    def amplitudes(self, qu: Real) -> Real:
        return np.einsum("isx,sx->i", self.vectors, qu)


@dataclass(frozen=True, eq=False)
class _JoinedForms(PseudoForms):
    """Forms in which `filters` supply the BB of the first few bands."""

    filters: list[_Filters]

    def evaluate(self, maps: Sequence[Real]) -> Real:
        result = super().evaluate(maps)
        for band, f in enumerate(self.filters):
            result[1, band] = f.amplitudes(maps[0]) @ f.amplitudes(maps[-1])
        return result

    def noise(self) -> Real:
        result = super().noise()
        for band, f in enumerate(self.filters):
            result[1, band] = np.einsum(
                "isx,isx,x->", f.vectors, f.vectors, self.survey.noise**2
            )
        return result

    def windows(self) -> Real:
        result = super().windows()
        for band, f in enumerate(self.filters):
            result[1, band] = f.windows
        return result

    def images(self, qu: Real, count: int, kinds: int) -> Iterator[Real]:
        for index, image in enumerate(super().images(qu, count, kinds)):
            band, kind = divmod(index, kinds)
            if kind == 1 and band < len(self.filters):
                f = self.filters[band]
                image = np.einsum("i,isx->sx", f.amplitudes(qu), f.vectors)
            yield image
