"""The one model of the data: each map is d = F s + n.

Simulations, noise biases, covariances, bounds and QML all take their covariance from
here. A map may be a channel or one split of it, and one map is the simplest case.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.errors import Tier
from purecl_nb.core.sphere import random_harmonics
from purecl_nb.toolkit.maths.patch import Patch
from purecl_nb.toolkit.model.aliasing import Aliasing
from purecl_nb.toolkit.model.noise import Noise, same_filter
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.theory import Theory


class DataModel:
    """The covariance of several maps' (Q, U) on one footprint.

    Parameters
    ----------
    surveys
        One for each map. They share their pixels and band limit.
    signal
        The (EE, BB) that each two maps would appear to have without their filters,
        with the axes (map, map, EE or BB, l). None leaves the sky out.
    noises
        Each map's noise, which is independent of the others'. By default it is its
        survey's, and an empty list leaves the noise out.

    Attributes
    ----------
    patch
        The pixels whose sky reaches any map. With a filter they can pass the footprint.
    seen
        For each map, the places in `patch` of the pixels whose sky reaches it.
    groups
        For each map, the number of its filter. The maps of a group see the sky alike,
        so they share their transforms.
    families
        For each map, the first map whose noise has the same pattern and filter, at any
        level. Those share the transforms of their noise.
    """

    def __init__(
        self,
        surveys: Sequence[Survey],
        signal: Real | None,
        noises: Sequence[Noise] | None = None,
    ) -> None:
        self.surveys, self.signal = surveys, signal
        self.noises = [Noise(x) for x in surveys] if noises is None else noises
        seen = [s.filter.sky if s.filter else s.pixels for s in surveys]
        self.patch = Patch(surveys[0].grid, reduce(_union, seen))
        self.seen = [np.searchsorted(self.patch.pixels, pixels) for pixels in seen]
        self.groups = filter_groups(surveys)
        self.families = _first_alike(self.noises, Noise.resembles)
        self._root = None if signal is None else symmetric_root(signal)

    @classmethod
    def of(cls, survey: Survey, theory: Theory, *, noise: bool = True) -> "DataModel":
        """Return the model of one survey's map of a sky."""
        signal = Aliasing(survey).signal(theory)[None, None]
        return cls([survey], signal, None if noise else [])

    @property
    def leaders(self) -> list[int]:
        """The first map of each group."""
        return [self.groups.index(group) for group in range(max(self.groups) + 1)]

    @property
    def has_matrix(self) -> bool:
        """Whether any map has a known F. A simulated filter is the identity here."""
        return any(survey.filter and survey.filter.known for survey in self.surveys)

    def levels(self, index: int) -> tuple[float, float]:
        """Return a map's white variance and squared `sigma`, over its family's."""
        own, first = self.noises[index], self.noises[self.families[index]]
        white = own.white.max() / first.white.max()
        return float(white), float(own.sigma.max() / first.sigma.max()) ** 2

    def observe(self, index: int, qu: Real) -> Real:
        """Multiply fields on `patch` by a map's F, giving fields on the footprint."""
        survey, seen = self.surveys[index], self.seen[index]
        if seen.size < self.patch.pixels.size:
            qu = qu[..., seen]
        return survey.filter(qu) if survey.filter else qu

    def adjoint(self, index: int, qu: Real, *, red: bool = False) -> Real:
        """Multiply by F^T, and then by the RMS that scales the `red` noise if asked."""
        survey, seen = self.surveys[index], self.seen[index]
        back = survey.filter.adjoint(qu) if survey.filter else qu
        if red:
            back = back * self.noises[index].sigma
        if seen.size == self.patch.pixels.size:
            return back
        whole = np.zeros((*back.shape[:-1], self.patch.pixels.size))
        whole[..., seen] = back
        return whole

    def draw(
        self, rng: np.random.Generator, tiers: list[Tier[Patch]] | None = None
    ) -> Real:
        """Return random maps, with the axes (map, Q or U, observed pixel).

        `tiers` thins the sky's orders. The maps then have the right covariance on
        average over the tiers' offsets.
        """
        whole = Tier(self.patch, 0, self.surveys[0].lmax + 1)
        before_filter = self._draw_skies(rng, tiers or [whole])
        white = [noise.draw(rng) for noise in self.noises]
        for index, noise in enumerate(self.noises):
            if noise.red is not None:
                unit = random_harmonics(self.patch, noise.red.size - 1, rng)
                red = self.patch.synthesis(unit * np.sqrt(noise.red), (2,))
                seen = self.seen[index]
                before_filter[index][:, seen] += noise.sigma * red[:, seen]
        maps = np.array([self.observe(i, qu) for i, qu in enumerate(before_filter)])
        return maps + white if white else maps

    def _draw_skies(self, rng: np.random.Generator, tiers: list[Tier[Patch]]) -> Real:
        """Return each map's sky on `patch`, as a mixture of independent unit skies."""
        skies = np.zeros((len(self.surveys), 2, self.patch.pixels.size))
        if self._root is None:
            return skies
        for tier in tiers:
            patch, mixing = tier.patch, tier.part_of(self._root)
            units = np.array([random_harmonics(patch, tier.hi - 1, rng) for _ in skies])
            for sky, shares in zip(skies, mixing, strict=True):
                sky += patch.synthesis(np.einsum("jsl,jsml->sml", shares, units), (2,))
        return skies


def filter_groups(surveys: Sequence[Survey]) -> list[int]:
    """Number the distinct filters as they come, and return each survey's number."""
    first = _first_alike([survey.filter for survey in surveys], same_filter)
    return np.unique(first, return_inverse=True)[1].tolist()


def _union(one: Integer, other: Integer) -> Integer:
    return one if np.array_equal(one, other) else np.union1d(one, other)


def _first_alike(items: Sequence[Any], alike: Callable[[Any, Any], bool]) -> list[int]:
    """Return, for each item, the place of the first that is like it."""
    return [next(i for i, x in enumerate(items) if alike(x, item)) for item in items]


def symmetric_root(signal: Real) -> Real:
    """Return R with ``R R^T = signal``, between the maps, for E and B at each l.

    It is each map's RMS times the symmetric root of their correlation matrix. Other
    roots rest on the signs of eigenvectors, and those follow the last bit of the input.
    """
    rms = np.sqrt(np.einsum("iisl->sli", signal).clip(min=0))
    inverse_rms = 1 / np.where(rms > 0, rms, 1.0)
    correlation = np.einsum("sli,ijsl,slj->slij", inverse_rms, signal, inverse_rms)
    values, vectors = np.linalg.eigh(correlation)
    roots = np.sqrt(np.where(values > 1e-13, values, 0))  # the rest is rounding
    return np.einsum("sli,slik,slk,sljk->ijsl", rms, vectors, roots, vectors)


def simulate(
    survey: Survey, theory: Theory, *, seed: int | Sequence[int], noise: bool = True
) -> Real:
    """Return one random (Q, U) map in uK, with NaN where unobserved.

    Its shape is (2, npix) in RING order, or (2, ny, nx) on a CAR grid.

    The sky is smoothed by the survey's `transfer` and sampled at the pixel centres.
    With `Survey.aliasing`, it also holds the mean power that pixel averages alias. Sky
    and noise go through the survey's filter. The sky is the same for a given seed with
    or without `noise`.
    """
    if survey.filter and not survey.filter.known:
        raise ValueError(
            "no new sky can be passed through a simulated filter: simulate the survey "
            "without it, and give the result to your map-maker"
        )
    model = DataModel.of(survey, theory, noise=noise)
    return survey.expand(model.draw(np.random.default_rng(seed))[0], fill=np.nan)
