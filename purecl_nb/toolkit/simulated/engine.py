"""The engine, corrected by the skies that went through a simulated filter."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.multipoles import B, E
from purecl_nb.core.weights import Weights
from purecl_nb.toolkit.checks.pixels import check_window
from purecl_nb.toolkit.engine.covariance import Sampling
from purecl_nb.toolkit.engine.engine import Engine, evaluate_forms
from purecl_nb.toolkit.engine.forms import Forms
from purecl_nb.toolkit.model.data_model import DataModel, filter_groups
from purecl_nb.toolkit.model.noise import Noise
from purecl_nb.toolkit.model.response import Response
from purecl_nb.toolkit.running.parallel import Work
from purecl_nb.toolkit.simulated.crossed_skies import Parts, crossed_covariance, mixed
from purecl_nb.toolkit.simulated.transfer import Transfer, measuring_skies
from purecl_nb.toolkit.survey.simulated_filter import (
    UNKNOWN_NOISE,
    FilterPairs,
    is_simulated,
)
from purecl_nb.toolkit.survey.survey import Survey


def make_engine(
    weights: Weights,
    surveys: Sequence[Survey],
    better: Sequence[Forms] = (),
    *,
    probes: int,
    seed: int,
    work: Work,
) -> Engine:
    """Return the `Engine` of these surveys, corrected for any simulated filters."""
    if not isinstance(weights.survey, Survey):
        raise TypeError("weights for a core.Survey need a core.Estimator")
    sets = [weights.at(lo) for lo, _ in weights.bands]
    check_window(weights.survey, weights.bands, [(x.e, x.w0) for x in sets])
    simulated = any(is_simulated(survey.filter) for survey in surveys)
    kind = SimulatedEngine if simulated else Engine
    return kind(weights, surveys, better, probes=probes, seed=seed, work=work)


class SimulatedEngine(Engine):
    """An `Engine` whose model has the identity in place of each simulated filter.

    Its response is corrected by a `Transfer`, its noise bias comes from any maps of the
    noise, and its covariance comes from the filtered skies.
    """

    transfer: Transfer

    def __init__(
        self,
        weights: Weights,
        surveys: Sequence[Survey],
        better: Sequence[Forms] = (),
        *,
        probes: int,
        seed: int,
        work: Work,
    ) -> None:
        groups = filter_groups(surveys)
        filters = [surveys[groups.index(x)].filter for x in range(max(groups) + 1)]
        self._skies = measuring_skies(filters, shaped=bool(better))
        super().__init__(weights, surveys, better, probes=probes, seed=seed, work=work)
        self._simulated_noise = self._measure_noise_maps()
        for index, values in self._simulated_noise.items():
            self.noise[index] = values.mean(axis=0)

    def require_noise_bias(self, index: int) -> None:
        """Refuse the spectra of one map alone, if no maps of its noise were given."""
        simulated = is_simulated(self.surveys[index].filter)
        if simulated and index not in self._simulated_noise:
            raise ValueError(UNKNOWN_NOISE)

    def covariance(
        self,
        among: Sequence[int],
        mixtures: Sequence[Real],
        signal: Real | None,
        noises: Sequence[Noise],
        sampling: Sampling,
        noise_mean: Real | None = None,
    ) -> Real:
        """Return what `Engine.covariance` does, but from the filtered skies."""
        noise = self._noise_parts(among, noises)
        return self.simulated_filter_covariance(
            among, mixtures, signal, noise, sampling
        )

    def simulated_filter_covariance(
        self,
        among: Sequence[int],
        mixtures: Sequence[Real],
        signal: Real | None,
        noise: DataModel | Real,
        sampling: Sampling,
    ) -> Real:
        """Return `covariance` from the filtered skies, with `noise` as in `Parts`.

        It includes the `simulation_errors`.
        """
        parts = Parts(self.transfer, [self.groups[i] for i in among], signal, noise)
        errors = self.simulation_errors(among, mixtures, signal, sampling)
        added = sum(rows.T @ rows for rows in errors.values())
        return crossed_covariance(parts, mixtures, sampling) + added

    def simulation_errors(
        self,
        among: Sequence[int],
        mixtures: Sequence[Real],
        signal: Real | None,
        sampling: Sampling,
    ) -> dict[str, Real]:
        """Return the doubt that a finite number of "e", "b" and "noise" maps leaves.

        Each has a row X for each simulation, and adds ``X^T X`` to the `covariance`.
        """
        by_map, groups = {}, [self.groups[i] for i in among]
        if signal is not None:
            by_map["e"] = self.transfer.pair_errors(groups, signal, E)
            by_map["b"] = self.transfer.pair_errors(groups, signal, B)
        of_noise = []
        for place, index in enumerate(among):
            if (values := self._simulated_noise.get(index)) is not None:
                count = len(values)
                rows = np.zeros((count, len(among), len(among), *values.shape[1:]))
                rows[:, place, place] = values - self.noise[index]
                of_noise.append(rows / np.sqrt(count * (count - 1)))
        if of_noise:
            by_map["noise"] = np.concatenate(of_noise)
        kinds = [sampling.kinds(mixture) for mixture in mixtures]
        return {name: mixed(rows, mixtures, kinds) for name, rows in by_map.items()}

    def _respond(
        self, model: DataModel, probes: int, seed: int, work: Work
    ) -> Response:
        """Return the corrected response. The first call measures the corrections."""
        unfiltered = super()._respond(model, probes, seed, work)
        if not hasattr(self, "transfer"):
            evaluate = partial(evaluate_forms, self.forms, self.measured)
            self.transfer = Transfer(
                evaluate,
                self._skies,
                unfiltered.sky,
                self.surveys[0],
                self.requested,
                work,
            )
        return self.transfer.corrected(unfiltered, self.groups)

    def _noise_parts(
        self, among: Sequence[int], noises: Sequence[Noise]
    ) -> DataModel | Real:
        """Return `Parts.noise`: the filters' maps of it, if they stand for `noises`."""
        surveys = [self.surveys[i] for i in among]
        unchanged = list(noises) == [self.noises[i] for i in among]
        if not (unchanged and all(i in self._simulated_noise for i in among)):
            return DataModel(surveys, None, noises)
        maps = [
            x.filter.noise_maps for x in surveys if isinstance(x.filter, FilterPairs)
        ]
        count = min(map(len, maps))
        return np.stack([own[:count] for own in maps], axis=1)

    def _measure_noise_maps(self) -> dict[int, Real]:
        """Return q for each map of noise that a survey's filter has, by survey."""
        found = {}
        for index, survey in enumerate(self.surveys):
            if isinstance(survey.filter, FilterPairs) and survey.filter.noise_maps.size:
                maps = (qu.astype(float) for qu in survey.filter.noise_maps)
                values = [self.evaluate([qu], [index])[0, 0] for qu in maps]
                found[index] = np.array(values)
        return found
