"""Unbiased bandpowers between every two channels, from splits of their data."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from os import PathLike
from typing import Any

import numpy as np

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.multipoles import BB, EB, ODD
from purecl_nb.core.results import Spectra
from purecl_nb.core.warning import warn
from purecl_nb.core.weights import Weights
from purecl_nb.toolkit.channels import errors, measured, nulls
from purecl_nb.toolkit.channels.inputs import (
    Described,
    aligned,
    as_list,
    listed_maps,
    named,
    observed_splits,
)
from purecl_nb.toolkit.channels.likelihood import likelihood_noise
from purecl_nb.toolkit.channels.noise_maps import (
    NoiseMaps,
    check_noise_level,
    read_noise_maps,
)
from purecl_nb.toolkit.channels.pairs import TO_PAIR, Channel, Pairs, places
from purecl_nb.toolkit.channels.results import (
    EXCHANGED,
    JointCovariance,
    JointSpectra,
    NullTest,
    Pair,
    Splits,
)
from purecl_nb.toolkit.channels.scans import (
    Scans,
    check_equally_many,
    deepest_first,
    qml_references,
    sharing_scans,
    warn_if_unlike,
)
from purecl_nb.toolkit.channels.sky import Sky, pair_sky
from purecl_nb.toolkit.checks.pixels import check_correction
from purecl_nb.toolkit.checks.spectra import MapChecks
from purecl_nb.toolkit.engine.covariance import Sampling
from purecl_nb.toolkit.engine.forms import PROBES
from purecl_nb.toolkit.pickling import Pickled
from purecl_nb.toolkit.qml.filters import qml_forms
from purecl_nb.toolkit.qml.forms import QMLForms
from purecl_nb.toolkit.running.parallel import Progress, Work
from purecl_nb.toolkit.simulated.checks import check_simulations
from purecl_nb.toolkit.simulated.engine import make_engine
from purecl_nb.toolkit.survey.simulated_filter import is_simulated
from purecl_nb.toolkit.survey.theory import Theory, real_sky


class JointEstimator(Pickled):
    """The estimator of EE, BB, EB and BE between every two channels.

    Parameters
    ----------
    weights
        They serve every channel. Optimise them for the one that matters most, or for
        the `coadd` of its splits.
    surveys
        The channels, by name. A list has one survey for each split, with that split's
        own noise, footprint and filter. A single survey describes the mean of equal
        splits, so n of them each have n times its variance. All are cut to the weights'
        footprint. A beam that ends before another is continued as a Gaussian.
    theory
        The CMB's spectra, by default Planck 2018. QML's filters are made for them, and
        errors from the data never take the sky to be fainter.
    qml
        Bands whose upper edge is at most this get quadratic maximum likelihood, as in
        `QMLEstimator`. Every channel's filters are made for the deepest one's noise.
    scans
        A label for each channel, or for some. Channels with the same label share their
        scans split by split, and are crossed between different splits only. Uneven
        foregrounds then cancel between pairs, and noise that the channels share brings
        no bias. Channels with no label share their scans if they list equally many
        splits, all filtered.
    probes, seed, checkpoint, executor, progress
        As for `QMLEstimator`. Each distinct filter's factorisation is one task.

    Attributes
    ----------
    surveys
        The channels as they are used, on one footprint and with one band limit.
    survey
        The weights' survey, on that footprint and with that band limit.
    pairs
        Every two channels, in the order of the results.
    noise_bias
        What the modelled noise would add to the spectra of each channel's mean map.

    Notes
    -----
    Each split is weighted by one number, the inverse of its noise in BB. Pixels that a
    listed split lacks are cut from the weights, with a warning. Of the channels with
    one label in `scans`, either each is a list of surveys or each is a single one.
    """

    def __init__(
        self,
        weights: Weights,
        surveys: Mapping[str, Described],
        *,
        theory: Theory | None = None,
        qml: int | None = None,
        scans: Scans | None = None,
        probes: int = PROBES,
        seed: int = 0,
        checkpoint: str | PathLike[str] | None = None,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> None:
        if not isinstance(theory, Theory | None):
            raise ValueError("theory must be one Theory, of the CMB alone")
        fitted, self.surveys = aligned(weights, surveys)
        self.weights, self.survey, self.bands = weights, fitted.survey, weights.bands
        self.theory = theory or real_sky(self.survey.lmax)
        every = [x for channel in self.surveys.values() for x in as_list(channel)]
        ranked = deepest_first(self.surveys, int(self.bands.edges[-1]))
        self._sharing = sharing_scans(ranked, {} if scans is None else scans)
        warn_if_unlike(self.surveys, self._sharing)
        work, better = Work(executor, progress), list[QMLForms]()
        if qml is not None:
            references = qml_references(self.surveys, deepest=next(iter(ranked)))
            better = qml_forms(
                every, self.theory, self.bands, qml, work, checkpoint, references
            )
        engine = make_engine(fitted, every, better, probes=probes, seed=seed, work=work)

        self.engine = engine
        counts = {name: len(as_list(x)) for name, x in self.surveys.items()}
        self._pairs = Pairs(engine, counts, self._sharing)
        self._checks = MapChecks(engine)
        self._channels, self.pairs = self._pairs.channels, list(self._pairs.mixtures)
        self._testers: dict[tuple[str, int, int, float], nulls.NullTester] = {}
        noise = dict.fromkeys(self.pairs, np.zeros_like(engine.noise[0]))
        for name, channel in self._channels.items():
            noise[name, name] = channel.in_mean_map(engine.noise)
            first = channel.surveys[0]
            check_correction(engine.aliasing(first, first), self.bands, f"{name}: ")
            check_simulations(engine, first, f"{name}: ")
        self.noise_bias = self._pairs.decoupled(noise)

    def __call__(self, maps: Mapping[str, Any]) -> JointSpectra:
        """Return the bandpowers of every pair, given each channel's list of splits.

        A split is a path or an array, as for `Estimator`. A channel's own spectra come
        from pairs of different splits, so they do not rest on the noise model. One with
        a single map has its noise bias subtracted instead, with a warning.
        """
        given = listed_maps(self.surveys, maps)
        splits = {name: len(x) for name, x in given.items()}
        check_equally_many(self._sharing, splits, "maps")
        every = [
            qu
            for name, channel in self.surveys.items()
            for qu in observed_splits(name, channel, given[name])
        ]
        products = self.engine.evaluate(every, self._pairs.owners(splits))
        pseudo = self._pairs.pseudo(products, splits)
        self._check(every, splits, products, pseudo)

        own = {name: products[x, x] for name, x in places(splits).items()}
        with_splits = [x for name, x in self._channels.items() if splits[name] > 1]
        return replace(
            self._pairs.decoupled(pseudo),
            splits=splits,
            noise={x.name: self._noise(x, own[x.name]) for x in with_splits},
            differences={
                x.name: self._differences(x, own[x.name]) for x in with_splits
            },
            products=own,
        )

    @cached_property
    def windows(self) -> dict[Pair, Real]:
        """For each pair in either order, as `Estimator.windows` but with BE last."""
        windows, back = {}, np.linalg.inv(TO_PAIR)
        for (a, b), decoupling in self._pairs.decouplings.items():
            own = decoupling.windows
            if a == b:  # nothing tells its EB from its BE, so each is given one window
                own = np.pad(own, ((0, 1), (0, 0), (0, 1), (0, 0)))
                own[ODD, :, ODD] = own[EB, :, EB]
            one = np.einsum("pk,kbsl,sq->pbql", TO_PAIR, own, back, optimize=True)
            windows[b, a], windows[a, b] = one[EXCHANGED][:, :, EXCHANGED], one
        return windows

    def expected(self, sky: Sky) -> JointSpectra:
        """Return the mean bandpowers, through the windows.

        `sky` is one `Theory`, or a dictionary of them by pair of channels, which is how
        foregrounds enter. Each pair is needed once, in either order.
        """
        return self._pairs.expected(sky)

    def smooth_sky(self, spectra: JointSpectra) -> dict[Pair, Theory]:
        """Return the sky that `covariance` fits to measured spectra, pair by pair.

        It is the CMB plus a smooth excess, whose cross-spectra may be negative.
        """
        self._check_measured(spectra)
        noise = measured.smooth_noise(self._pairs, spectra, self.theory)
        return measured.smooth_sky(self._pairs, spectra, self.theory, noise)

    def covariance(
        self,
        sky: Sky | JointSpectra,
        *,
        splits: Mapping[str, int] | int | None = None,
        noise: NoiseMaps | None = None,
        seed: int = 0,
        accuracy: float = 0.02,
        eb: bool = True,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> JointCovariance:
        """Return the covariance of all the bandpowers, for a Gaussian sky.

        The keywords that are not listed here are those of `Estimator.covariance`.

        Parameters
        ----------
        sky
            The measured spectra, for errors from the data: smooth spectra are fitted to
            their sky, foregrounds included, and to the noise that their splits show. Or
            a sky as in `expected`, for errors from that and the surveys' noise.
        splits
            For a sky, the number of maps in each channel that is a single survey, or in
            all. The default is one.
        noise
            Simulations of the noise alone, such as sign flips, in a list. Each is laid
            out as the maps are. Skies are added to them, and the covariance is the
            scatter of the results, so it holds whatever stripes the noise has.

        Notes
        -----
        The fitted sky is the CMB plus a smooth excess that is never negative, so a low
        fluctuation earns no smaller error bar. A faint excess, such as r at under two
        standard deviations, barely enters. A simulated filter's rough windows in the
        lower guard band can give a false excess, which raises the errors. Where unequal
        filters leave more foreground than noise in the differences, the surveys' noise
        stands in for the fitted one.

        At least 600 skies are added to `noise`, and at least ten for each bandpower.
        """
        sampling = Sampling(seed, accuracy, eb, Work(executor, progress))
        if isinstance(sky, JointSpectra):
            self._check_measured(sky)
            counts = sky.splits
            if splits is not None and self._counts(splits) != counts:
                raise ValueError(f"the spectra are from {counts} splits, not {splits}")
            noises = measured.smooth_noise(self._pairs, sky, self.theory)
            model: Sky = measured.smooth_sky(self._pairs, sky, self.theory, noises)
        else:
            if noise and splits is None:
                splits = {
                    x: len(y) for x, y in listed_maps(self.surveys, noise[0]).items()
                }
            model, counts = sky, self._counts(splits)
            noises = measured.modelled_noise(self._pairs)
        if noise is None:
            return errors.sampled_covariance(
                self._pairs, model, noises, counts, sampling
            )
        maps = read_noise_maps(self.surveys, noise, counts)
        if isinstance(sky, JointSpectra):
            for name, own in places(counts).items():
                check_noise_level(self._channels[name], maps[:, own], noises[name].mean)
        return errors.covariance_with_noise_maps(
            self._pairs, model, maps, counts, sampling
        )

    def null_tests(
        self,
        spectra: JointSpectra,
        *,
        seed: int = 0,
        accuracy: float = 0.02,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> list[NullTest]:
        """Test the differences between splits that came with measured `spectra`.

        Every two splits of a channel are tested, and each run of four gives three
        crossed differences. The tests allow for the fitted sky that unequal filters
        leave in a difference, and leave out the bands where that is mostly foreground.
        The keywords are those of `covariance`.

        A foreground that is just too faint for the fit to find raises the share of
        probabilities under 0.05 to about 9%.
        """
        tests, work = [], Work(executor, progress)
        sky: Sky = self.theory  # it cancels between equal splits
        if any(self._channels[name].listed for name in spectra.differences):
            noise = measured.modelled_noise(self._pairs)
            sky = measured.smooth_sky(self._pairs, spectra, self.theory, noise)
        for name in spectra.differences:
            channel, count = self._channels[name], spectra.splits[name]
            key = name, count, seed, accuracy
            if key not in self._testers:
                sampling = Sampling([seed, channel.surveys[0], 1], accuracy, work=work)
                self._testers[key] = nulls.NullTester(
                    channel, count, self.theory, sampling
                )
            tester = self._testers[key]
            tests += tester(spectra.products[name], pair_sky(sky, name, name))
        return tests

    def likelihood_noise(self, spectra: JointSpectra, sky: Sky) -> JointSpectra:
        """Return the noise for a Hamimeche-Lewis likelihood, as `write_sacc` stores it.

        It is what the splits measured, or the model's for a single map. But if any map
        is filtered, or the likelihood could not use that noise, it is an offset that
        also counts the E of `sky` that leaks into BB.
        """
        return likelihood_noise(self._pairs, self.noise_bias, spectra, sky)

    def bb_layout(self, covariance: JointCovariance) -> tuple[Real, Integer]:
        """Return what `forecast` fits: each pair's BB windows, and their rows."""
        size = self.survey.lmax + 1
        windows = [self.windows[pair][BB, :, BB, :size] for pair in self.pairs]
        rows = [covariance.rows((*pair, "bb")) for pair in self.pairs]
        return np.array(windows), np.array(rows)

    def __repr__(self) -> str:
        return f"JointEstimator({len(self.bands)} bands, channels {[*self.surveys]})"

    def _noise(self, channel: Channel, products: Real) -> Spectra:
        noise, _ = channel.measured_noise(products)
        return Spectra(self.bands, *channel.decoupling(noise))

    def _differences(self, channel: Channel, products: Real) -> dict[Splits, Spectra]:
        residual = products - nulls.clean_products(channel, len(products), self.theory)
        return {
            used: Spectra(self.bands, *channel.decoupling(np.tensordot(x, residual)))
            for used, x in nulls.null_mixtures(channel, len(products)).items()
        }

    def _check(
        self,
        maps: list[Real],
        splits: Mapping[str, int],
        products: Real,
        pseudo: Mapping[Pair, Real],
    ) -> None:
        """Warn of single maps, and of maps that contradict their description."""
        for name, place in places(splits).items():
            channel, count = self._channels[name], splits[name]
            from_noise_maps = is_simulated(
                self.engine.surveys[channel.surveys[0]].filter
            )
            if count == 1 and not from_noise_maps:
                warn(
                    f"{name} has one map, so its modelled noise bias is subtracted, "
                    "and any error in that model biases its spectra: give two splits "
                    "or more"
                )
            self._checks.channel(
                maps[place],
                channel.owners(count),
                products[place, place],
                pseudo[name, name],
                splits=channel.variance_factor(count),
                name=f"{name}: ",
            )
        means = self._pairs.between_means(products, splits)
        for (i, a), (j, b) in combinations(enumerate(self._channels.values()), 2):
            owners, names = (a.surveys[0], b.surveys[0]), f"{a.name} and {b.name}"
            self._checks.correlation(owners, means[np.ix_([i, j], [i, j])], names)

    def _check_measured(self, spectra: JointSpectra) -> None:
        if [*spectra.products] != [*self.surveys] or spectra.bands != self.bands:
            raise ValueError(
                "these spectra were not measured from maps by this estimator: give "
                "those, or a Theory"
            )

    def _counts(self, splits: Mapping[str, int] | int | None) -> dict[str, int]:
        """Return the number of maps in each channel. A list of surveys sets its own."""
        listed = {x: len(y.surveys) for x, y in self._channels.items() if y.listed}
        if isinstance(splits, Mapping):
            given = listed | dict(splits)
        else:
            given = (
                dict.fromkeys(self.surveys, 1 if splits is None else splits) | listed
            )
        counts = named(given, [*self.surveys], "splits")
        if not all(n >= 1 and n == int(n) for n in counts):
            raise ValueError(f"splits must be whole numbers from 1, not {given}")
        if wrong := [name for name, count in listed.items() if given[name] != count]:
            raise ValueError(
                f"the channel {wrong[0]!r} has a survey for each of "
                f"{listed[wrong[0]]} splits, not {given[wrong[0]]}"
            )
        check_equally_many(self._sharing, given, "splits")
        return {name: int(given[name]) for name in self.surveys}
