"""Quadratic maximum likelihood for the lowest BB bands, joined to the weights above.

The optimal estimator of band a is ``d.C^-1.P_a.C^-1.d``. On a patch P_a has low rank,
``P_a = sum_i p_i p_i``, so the estimator is the sum of the squares of ``v_i . d`` for a
few filters ``v_i = C^-1 p_i``. Their windows and noise bias are computed from the
filters themselves. An imperfect solve or a wrong theory therefore costs a little
precision, but brings no bias.

The lowest BB band, usually a guard, rests on modes that could as well be E. The two
lowest EE bands get filters too, so that they see the same modes and these cancel.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from purecl_nb.inputs.bands import Bands
from purecl_nb.inputs.binning import flat_spectra, with_guards
from purecl_nb.inputs.survey import Survey
from purecl_nb.inputs.theory import Theory
from purecl_nb.maths.arrays import Real
from purecl_nb.maths.parallel import Progress, run_tasks
from purecl_nb.method.estimator import Estimator
from purecl_nb.method.forms import PseudoForms
from purecl_nb.method.weights import Weights
from purecl_nb.optimal.inverse import InverseCovariance, Modes, mode_count, sky_response

_Key = tuple[int, tuple[int, int]]  # 0 for EE or 1 for BB, and a band


class QMLEstimator(Estimator):
    """An `Estimator` whose lowest BB bands are quadratic maximum likelihood.

    So is the lowest EE band. The rest come from `weights`. All are decoupled together,
    and `covariance` is their joint covariance.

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
        survey, replaced = (
            weights.survey,
            _replaced(weights.survey, weights.bands, below),
        )
        inverse, tasks = InverseCovariance(survey, theory), []
        for key in replaced:
            vectors = _modes(inverse, key).leading(
                mode_count(survey, *key[1]), survey.noise
            )
            tasks += [(key, vector) for vector in vectors]
        filters = np.empty((len(tasks), 2, survey.pixels.size), np.float32)
        windows = np.empty((len(tasks), 3, survey.lmax + 1))
        for i, solved in run_tasks(
            _filter,
            inverse,
            tasks,
            executor=executor,
            progress=progress,
            label="filters",
        ):
            filters[i], windows[i] = solved
        starts = np.cumsum([mode_count(survey, *band) for _, band in replaced])[:-1]
        self._filters = {
            key: _Filters(vectors, response.sum(axis=0))
            for key, vectors, response in zip(
                replaced,
                np.split(filters, starts),
                np.split(windows, starts),
                strict=True,
            )
        }
        super().__init__(weights)

    def _quadratic_forms(self) -> list[PseudoForms]:
        return [
            _JoinedForms(
                **vars(forms),
                filters={
                    (kind, forms.bands.index(band)): filters
                    for (kind, band), filters in self._filters.items()
                    if band in forms.bands
                },
            )
            for forms in super()._quadratic_forms()
        ]


def filter_count(survey: Survey, bands: Bands, below: int) -> int:
    """Return how many filters a `QMLEstimator` solves for and keeps."""
    return sum(mode_count(survey, *band) for _, band in _replaced(survey, bands, below))


def _replaced(survey: Survey, bands: Bands, below: int) -> list[_Key]:
    if below < bands.edges[1]:
        raise ValueError(
            f"no band lies below l = {below}: the lowest one ends at {bands.edges[1]}"
        )
    low = [
        x for x in with_guards(survey, bands)[0] if x[1] <= min(below, bands.edges[-1])
    ]
    return [(0, band) for band in low[:2]] + [(1, band) for band in low]


def _modes(inverse: InverseCovariance, key: _Key) -> Modes:
    (kind, band), survey = key, inverse.survey
    flat = flat_spectra(Bands(band), survey.lmax) * survey.transfer**2
    return Modes(inverse.patch, np.eye(2)[:, [kind]] * flat)


def _filter(inverse: InverseCovariance, task: tuple[_Key, Real]) -> tuple[Real, Real]:
    solved = inverse(_modes(inverse, task[0]).field(task[1])).astype(np.float32)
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
    """Forms in which `filters` replace some entries, keyed by spectrum and band."""

    filters: dict[tuple[int, int], _Filters]

    def evaluate(self, maps: Sequence[Real]) -> Real:
        result = super().evaluate(maps)
        for entry, f in self.filters.items():
            result[entry] = f.amplitudes(maps[0]) @ f.amplitudes(maps[-1])
        return result

    def noise(self) -> Real:
        result = super().noise()
        for entry, f in self.filters.items():
            result[entry] = np.einsum(
                "isx,isx,x->", f.vectors, f.vectors, self.survey.noise**2
            )
        return result

    def windows(self) -> Real:
        result = super().windows()
        for entry, f in self.filters.items():
            result[entry] = f.windows
        return result

    def images(self, qu: Real, count: int, kinds: int) -> Iterator[Real]:
        for index, image in enumerate(super().images(qu, count, kinds)):
            if f := self.filters.get((index % kinds, index // kinds)):
                image = np.einsum("i,isx->sx", f.amplitudes(qu), f.vectors)
            yield image
