"""The one estimator: quadratic forms between maps, their means and their covariance."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from purecl_nb.core import estimator
from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import Bands, measured_bands, with_guards
from purecl_nb.core.multipoles import EB, EE
from purecl_nb.core.weights import Weights
from purecl_nb.toolkit.engine.covariance import Quantities, Sampling, sample_covariance
from purecl_nb.toolkit.engine.forms import Forms, pseudo_forms
from purecl_nb.toolkit.model.aliasing import Aliasing
from purecl_nb.toolkit.model.data_model import DataModel
from purecl_nb.toolkit.model.noise import Noise
from purecl_nb.toolkit.model.response import Response
from purecl_nb.toolkit.running.parallel import Work, run_tasks
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.theory import Theory

_ROUGH_PROBES = 32  # for a response that only the error bars use


class Decoupling(estimator.Decoupling):
    """The core's `Decoupling`, with the shape of the real sky's EE in each band.

    The top guard's EE runs on past the band limit, where the pixels alias it.

    EB is rescaled to have the same response to the real EE as EE has, so that the ratio
    of the two measures an angle of polarisation. The factors are 1, but where the
    reionisation bump, which the shape leaves out, leaks into a band.
    """

    def __init__(self, coupled: Real, survey: Survey, bands: Bands) -> None:
        real_ee, size = Theory.planck2018().ee, coupled.shape[-1]
        super().__init__(coupled, survey, bands, real_ee)
        pseudo = coupled @ np.pad(real_ee, (0, size), mode="edge")[:size]
        response = np.einsum("kbsg,sgk->kb", self.matrix, pseudo)
        factors = np.clip(response[EE] / response[EB:], 0.5, 2)[..., None, None]
        self.matrix[EB:] *= factors
        self.windows[EB:] *= factors

    def sky(self, pseudo: Real) -> Real:
        """Return the spectra, at every multipole, that explain pseudo-bandpowers."""
        amplitudes = np.tensordot(self._inverse, pseudo[: len(self.matrix)])
        return np.einsum("sg,sgl->sl", amplitudes, self._shapes)


class Engine:
    """What `Estimator`, `QMLEstimator` and `JointEstimator` are fronts for.

    It knows a few kinds of map, each described by one of `surveys`. Between any two
    maps it measures pseudo-bandpowers q_ij. A front asks for a *mixture* of those,
    ``sum_ij M_ij q_ij``, such as the mean over pairs of different splits. The engine
    gives that mixture's mean, decoupling and covariance.

    Parameters
    ----------
    weights
        They define the pseudo-Cl forms. The surveys share their pixels and band limit.
    better
        Forms of another kind, which take the place of those wherever they apply.
    probes, seed
        As for `Estimator`.

    Attributes
    ----------
    measured, requested
        The bands of the pseudo-bandpowers, guards included, and where the user's lie.
    modes
        Roughly how many independent modes each of those has.
    noise
        What each survey's noise adds to a map's own pseudo-bandpowers, with the axes
        (survey, spectrum, band).
    """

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
        if not probes >= 1:
            raise ValueError(f"probes must be at least 1, not {probes}")
        self.weights, self.surveys = weights, surveys
        self.guarded, self.requested = with_guards(weights.survey, weights.bands)
        self.measured = measured_bands(weights.survey, weights.bands)
        self.filtered = any(survey.filter for survey in surveys)

        pseudo = pseudo_forms(weights)
        self.modes = np.concatenate([forms.modes() for forms in pseudo])
        replaced = [band for x in better if len(x.kinds) == 4 for band in x.bands]
        self._pseudo = [
            replace(forms, bands=kept)
            for forms in pseudo
            if (kept := [band for band in forms.bands if band not in replaced])
        ]
        self._better = better

        model = DataModel(surveys, None)
        self.groups, self.noises = model.groups, model.noises
        self._response = self._respond(model, probes, seed, work)
        self.noise = self._response.white.copy()
        for index, noise in enumerate(self.noises):
            if noise.red is not None:
                per_unit = self._response.red[index, ..., : noise.red.size]
                self.noise[index] += per_unit @ noise.red
        self._aliasings: dict[tuple[int, int], Aliasing] = {}

    @property
    def forms(self) -> list[Forms]:
        """All the forms. Where two measure the same thing, the later one counts."""
        return [*self._pseudo, *self._better]

    def evaluate(self, maps: Sequence[Real], owners: Sequence[int]) -> Real:
        """Return q between each two maps, with the axes (map, map, spectrum, band).

        `owners` has the number of each map's survey.
        """
        groups = [self.groups[owner] for owner in owners]
        return evaluate_forms(self.forms, self.measured, maps, groups)

    def require_noise_bias(self, index: int) -> None:
        """Refuse the spectra of one map alone, if its `noise` is not known."""

    def windows(self, i: int, j: int) -> Real:
        """Return the response of q_ij to the spectra that the maps appear to have."""
        return self._response.sky[self.groups[i], self.groups[j]]

    def aliasing(self, i: int, j: int) -> Aliasing:
        """Return what takes the sky's spectra to those between two surveys' maps."""
        first, second = sorted((i, j))
        if (first, second) not in self._aliasings:
            found = Aliasing(self.surveys[first], self.surveys[second])
            self._aliasings[first, second] = found
        return self._aliasings[first, second]

    def coupling(self, mixture: Real) -> Real:
        """Return a mixture's response to the sky: (spectrum, band, spectrum, l)."""
        pairs = np.argwhere(mixture).tolist()
        reach = max(self.aliasing(i, j).reach for i, j in pairs)
        total = np.zeros((4, len(self.measured), 4, reach + 1))
        for i, j in pairs:
            coupled = self.aliasing(i, j).to_sky(self.windows(i, j))
            total[..., : coupled.shape[-1]] += mixture[i, j] * coupled
        return total

    def decoupling(self, mixture: Real) -> Decoupling:
        """Return the step from a mixture to its unbiased bandpowers."""
        kinds = Sampling().kinds(mixture)
        coupled = self.coupling(mixture)[:kinds, :, :kinds]
        return Decoupling(coupled, self.weights.survey, self.weights.bands)

    def sky_mean(self, signal: Real, among: Sequence[int]) -> Real:
        """Return the sky's part of q between some surveys, given their `signal`."""
        mean = np.empty((len(among), len(among), 4, len(self.measured)))
        for (row, i), (column, j) in product(enumerate(among), repeat=2):
            from_ee_and_bb = self.windows(i, j)[:, :, :EB]
            mean[row, column] = np.tensordot(from_ee_and_bb, signal[row, column])
        return mean

    def covariance(
        self,
        among: Sequence[int],
        mixtures: Sequence[Real],
        signal: Real | None,
        noises: Sequence[Noise],
        sampling: Sampling,
        noise_mean: Real | None = None,
    ) -> Real:
        """Return the covariance of mixtures and its replicas, as `sample_covariance`.

        There is one map for each of the surveys numbered in `among`, and `signal` and
        `noises` describe those maps as in `DataModel`. For a single map, `noise_mean`
        is what its noise adds to q, which lets the draws be scaled.
        """
        model = DataModel([self.surveys[i] for i in among], signal, noises)
        quantities = Quantities(
            model,
            self.forms,
            list(self.measured),
            [self.groups[i] for i in among],
            mixtures,
            [sampling.kinds(mixture) for mixture in mixtures],
        )
        means = None
        if len(among) == 1 and noise_mean is not None:
            sky_mean = 0 if signal is None else self.sky_mean(signal, among)[0, 0]
            means = (sky_mean + noise_mean)[:EB].T
        return sample_covariance(
            quantities, self.modes, self.requested, means, sampling
        )

    @cached_property
    def noise_response(self) -> tuple[Real, Real]:
        """`Response.white`, and roughly `Response.red` even for white noise."""
        size = self.surveys[0].lmax + 1
        if all(noise.red is not None for noise in self.noises):
            return self._response.white, self._response.red[..., :size]
        noises = [noise.rescaled(1.0, np.ones(size)) for noise in self.noises]
        model = DataModel(self.surveys, None, noises)
        rough = self._respond(model, _ROUGH_PROBES, 0, Work())
        return self._response.white, rough.red

    def _respond(
        self, model: DataModel, probes: int, seed: int, work: Work
    ) -> Response:
        """Return the response of every form to a model of the surveys."""
        tasks, where, size = self.forms, Work(), 1000.0 * model.patch.pixels.size
        if model.has_matrix:  # each band is then a long sum, and a task of its own
            singly = [replace(x, bands=[b]) for x in self._pseudo for b in x.bands]
            tasks, where, size = [*singly, *self._better], work, size + 2e8
        shared = model, probes, seed
        found = dict(
            run_tasks(_respond, shared, tasks, where, label="windows", task_bytes=size)
        )
        parts = [(forms, found[index]) for index, forms in enumerate(tasks)]
        return _gathered(parts, self.measured, model)


def _gathered(
    parts: list[tuple[Forms, Response]], measured: Bands, model: DataModel
) -> Response:
    """Lay the responses of some forms side by side. A later one replaces an earlier."""
    _, first = parts[0]
    groups, maps = len(model.leaders), len(model.surveys)  # a part may have one for all
    *_, spectra, _, sky_spectra, multipoles = first.sky.shape
    red_multipoles = first.red.shape[-1]
    sky = np.zeros((groups, groups, spectra, len(measured), sky_spectra, multipoles))
    white = np.zeros((maps, spectra, len(measured)))
    red = np.zeros((maps, spectra, len(measured), red_multipoles))
    for forms, part in parts:
        kinds, bands = _places(forms, measured)
        sky[:, :, kinds, bands] = part.sky[:, :, forms.kinds]
        white[:, kinds, bands] = part.white[:, forms.kinds]
        red[:, kinds, bands] = part.red[:, forms.kinds]
    return Response(sky, white, red)


def _places(forms: Forms, measured: Bands) -> tuple[np.ndarray, ...]:
    """Return the index of some forms' entries along (spectrum, band)."""
    every = list(measured)
    return np.ix_(forms.kinds, [every.index(band) for band in forms.bands])


def evaluate_forms(
    every: Sequence[Forms], measured: Bands, maps: Sequence[Real], groups: Sequence[int]
) -> Real:
    """Return what `Engine.evaluate` does, given its forms and each map's group."""
    values = np.empty((len(maps), len(maps), 4, len(measured)))
    for forms in every:
        kinds, bands = _places(forms, measured)
        values[:, :, kinds, bands] = forms.evaluate(maps, groups)[:, :, forms.kinds]
    return values


def _respond(shared: tuple[DataModel, int, int], forms: Forms) -> Response:
    return forms.response(*shared)
