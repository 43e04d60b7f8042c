"""Each channel's splits, and every pair of channels as a mixture of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import flat_spectra
from purecl_nb.core.multipoles import BB, EB
from purecl_nb.toolkit.channels.results import JointSpectra, Pair
from purecl_nb.toolkit.channels.sky import Sky, pair_sky
from purecl_nb.toolkit.engine.engine import Decoupling, Engine
from purecl_nb.toolkit.survey.theory import Theory


@dataclass(frozen=True, eq=False)
class Channel:
    """A channel whose surveys have these numbers in an `Engine`.

    Several surveys are one for each split. A single one describes the mean of any
    number n of equal splits, which then each have n times its variance.

    Its mean map weights the splits by w_i, the inverse of their noise. Its own spectra
    are the mean of q_ij over pairs of different splits, weighted by ``w_i w_j``. If it
    shares the scans of a `deeper` channel, those pairs take that channel's weights.
    """

    engine: Engine
    name: str
    surveys: list[int]
    deeper: "Channel | None" = None

    @property
    def listed(self) -> bool:
        """Whether each split has its own survey."""
        return len(self.surveys) > 1

    def owners(self, splits: int) -> list[int]:
        """Return the survey that describes each split."""
        return self.surveys if self.listed else splits * self.surveys

    def variance_factor(self, splits: int) -> int:
        """Return each split's noise variance over that of its survey."""
        return 1 if self.listed else splits

    def weights(self, splits: int) -> Real:
        """Return each split's share w_i of the mean map."""
        return self._listed_weights if self.listed else np.full(splits, 1 / splits)

    @cached_property
    def _listed_weights(self) -> Real:
        engine, inverse_noise = self.engine, []
        flat = flat_spectra(engine.guarded, engine.surveys[0].lmax).sum(axis=0)
        for i in self.surveys:
            sky = engine.windows(i, i)[BB, :, BB] @ (
                flat * engine.surveys[i].transfer ** 2
            )
            inverse_noise.append((sky / engine.noise[i, BB])[engine.requested])
        # The median over bands suits splits whose knees or filters differ.
        shares = np.median(inverse_noise / np.sum(inverse_noise, axis=0), axis=1)
        return shares / shares.sum()

    def crossing(self, splits: int) -> Real:
        """Return the mixture of its splits that gives the channel's own spectra."""
        if splits == 1:
            return np.ones((1, 1))
        shares = (self.deeper or self).weights(splits)
        pairs = np.outer(shares, shares)
        np.fill_diagonal(pairs, 0)
        return pairs / pairs.sum()

    def shares_scans(self, other: "Channel") -> bool:
        """Tell whether each split was observed together with that of another."""
        return (self.deeper or self) is (other.deeper or other)

    def crossed_with(self, other: "Channel", ours: int, theirs: int) -> Real:
        """Return the mixture of our splits and theirs that gives a pair's spectra."""
        if self.shares_scans(other):
            return self.crossing(ours)
        return np.outer(self.weights(ours), other.weights(theirs))

    def scatter(self, splits: int) -> Real:
        """Return the mixture that measures the mean map's noise from the differences.

        It is the splits' weighted variance about their mean, over n - 1.
        """
        shares = self.weights(splits)
        return (np.diag(shares) - np.outer(shares, shares)) / (splits - 1)

    def spread(self, mixture: Real, other: "Channel | None" = None) -> Real:
        """Return a mixture of our surveys, and another's, as one of the engine's."""
        whole = np.zeros((len(self.engine.surveys), len(self.engine.surveys)))
        whole[np.ix_(self.surveys, (other or self).surveys)] = mixture
        return whole

    def mixture(self, other: "Channel") -> Real:
        """Return the mixture of the engine's surveys behind a pair's spectra."""
        crossed = self.crossed_with(other, len(self.surveys), len(other.surveys))
        return self.spread(crossed, other)

    @cached_property
    def decoupling(self) -> Decoupling:
        """That of the channel's own spectra."""
        return self.engine.decoupling(self.mixture(self))

    def in_mean_map(self, noise: Real) -> Real:
        """Return the mean map's part of something that each survey's noise gives."""
        return np.tensordot(
            self.weights(len(self.surveys)) ** 2, noise[self.surveys], 1
        )

    def measured_noise(self, products: Real) -> tuple[Real, Real]:
        """Return the mean map's pseudo noise, and the sky that was taken out of it.

        Unequal filters or beams leave some sky in a difference. The channel's own
        spectra say how much.
        """
        splits = len(products)
        found = np.tensordot(self.scatter(splits), products)
        if not self.listed:
            return found, np.zeros_like(found)
        sky = self.decoupling.sky(np.tensordot(self.crossing(splits), products))[:EB]
        left = np.tensordot(self._leftover[:, :, :EB, : sky.shape[1]], sky)
        return found - left, left

    @cached_property
    def _leftover(self) -> Real:
        return self.engine.coupling(self.spread(self.scatter(len(self.surveys))))

    def positive_noise(self, pseudo_noise: Real, theory: Theory) -> Real:
        """Return EE and BB bandpowers that stand for all but the sky's own spectrum.

        Decoupling subtracts neighbouring bands and leaked E, so the decoupled noise can
        be small, or even negative, where their variance remains. Here they are added.

        `pseudo_noise` is the mean map's, and `theory` is the sky that leaks.
        """
        coupled, sky = self._coupled[:EB, :, :EB], np.array([theory.ee, theory.bb])
        size = min(coupled.shape[-1], sky.shape[-1])
        leaked = np.einsum("kbkl,kl->kb", coupled[:, :, ::-1, :size], sky[::-1, :size])
        own = np.einsum("kbkg->kbg", self.decoupling.matrix[:EB, :, :EB])
        return np.einsum("kbg,kg->kb", np.abs(own), pseudo_noise[:EB] + np.abs(leaked))

    @cached_property
    def _coupled(self) -> Real:
        return self.engine.coupling(self.mixture(self))


TO_PAIR = np.array([[1.0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 1], [0, 0, 1, -1]])
"""Takes EE, BB, (EB + BE) / 2 and (EB - BE) / 2 to EE, BB, EB and BE."""


class Pairs:
    """The channels of an `Engine`, whose surveys come channel by channel.

    `counts` says how many surveys each has, and `sharing` lists the sets of channels
    that share their scans, each from its deepest. Wherever a method takes `splits`,
    that is the number of maps in each channel, and the maps come channel by channel.
    """

    def __init__(
        self,
        engine: Engine,
        counts: Mapping[str, int],
        sharing: Sequence[Sequence[str]] = (),
    ) -> None:
        self.engine, self.bands = engine, engine.weights.bands
        self.channels = {
            name: Channel(engine, name, list(range(place.start, place.stop)))
            for name, place in places(counts).items()
        }
        for deepest, *others in sharing:
            for name in others:
                own = self.channels[name]
                self.channels[name] = replace(own, deeper=self.channels[deepest])
        self.mixtures, self.decouplings = {}, {}
        for a, b in combinations_with_replacement(self.channels.values(), 2):
            self.mixtures[a.name, b.name] = mixture = a.mixture(b)
            self.decouplings[a.name, b.name] = (
                a.decoupling if a is b else engine.decoupling(mixture)
            )

    @cached_property
    def couplings(self) -> dict[Pair, Real]:
        """Each pair's pseudo EE and BB for each unit of the sky's, as in `Engine`."""
        return {
            pair: self.engine.coupling(mixture)[:EB, :, :EB].copy()
            for pair, mixture in self.mixtures.items()
        }

    def owners(self, splits: Mapping[str, int]) -> list[int]:
        """Return the survey that describes each map."""
        return [i for name, x in self.channels.items() for i in x.owners(splits[name])]

    def split_mixtures(self, splits: Mapping[str, int]) -> list[Real]:
        """Return the `mixtures` as mixtures of every split, in place of the surveys."""
        place, found = places(splits), list[Real]()
        for a, b in self.mixtures:
            first, second = self.channels[a], self.channels[b]
            whole = np.zeros(2 * [sum(splits.values())])
            whole[place[a], place[b]] = first.crossed_with(second, splits[a], splits[b])
            found.append(whole)
        return found

    def between_means(self, products: Real, splits: Mapping[str, int]) -> Real:
        """Return the pseudo-bandpowers between the channels' mean maps."""
        shares = np.zeros((len(self.channels), len(products)))
        for row, (name, place) in zip(shares, places(splits).items(), strict=True):
            row[place] = self.channels[name].weights(splits[name])
        return np.einsum("ai,bj,ijkl->abkl", shares, shares, products, optimize=True)

    def pseudo(self, products: Real, splits: Mapping[str, int]) -> dict[Pair, Real]:
        """Return each pair's pseudo-bandpowers, free of noise, from the maps' own."""
        mixed = np.tensordot(self.split_mixtures(splits), products)
        found = dict(zip(self.mixtures, mixed, strict=True))
        for name, channel in self.channels.items():
            if splits[name] == 1:
                self.engine.require_noise_bias(channel.surveys[0])
                found[name, name] -= channel.in_mean_map(self.engine.noise)
        return found

    def decoupled(self, pseudo: Mapping[Pair, Real]) -> JointSpectra:
        """Return the bandpowers of every pair, given its pseudo-bandpowers."""
        found = {
            pair: _as_pair(x(pseudo[pair])) for pair, x in self.decouplings.items()
        }
        return JointSpectra(self.bands, found, pseudo=dict(pseudo))

    def expected(self, sky: Sky) -> JointSpectra:
        """Return the mean bandpowers of a sky."""
        found = {}
        for pair, decoupling in self.decouplings.items():
            theory = pair_sky(sky, *pair)
            self.engine.surveys[0].signal(theory)  # refuses a theory that is too short
            found[pair] = _as_pair(decoupling.expected(theory))
        return JointSpectra(self.bands, found)


def places(counts: Mapping[str, int]) -> dict[str, slice]:
    """Return where each channel's items lie, in a list that has this many of each."""
    ends = np.cumsum(list(counts.values())).tolist()
    return {
        name: slice(end - count, end)
        for (name, count), end in zip(counts.items(), ends, strict=True)
    }


def _as_pair(spectra: Real) -> Real:
    """Return EE, BB, EB and BE. A channel with itself has only three spectra."""
    return TO_PAIR[:, : len(spectra)] @ spectra
