"""The covariance of the bandpowers on any footprint, from a few random skies."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import compress
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.bands import with_guards
from purecl_nb.core.conjugate import gram
from purecl_nb.core.estimator import RINGING, Estimator
from purecl_nb.core.multipoles import EB
from purecl_nb.core.objective import CORRELATION_LENGTH
from purecl_nb.core.results import Covariance, jackknife
from purecl_nb.core.sphere import Patch, random_harmonics
from purecl_nb.core.survey import Theory

FEWEST_DRAWS = 4  # enough for a rough uncertainty
FEWEST_MODES = 12  # a band with fewer gets no more draws for it
MANY_MODES = 10_000  # a band with more is good to 0.5% from only two draws
FAR_THINNING = 8  # of the orders far above a draw's bands, which only leak into them

AnyPatch = TypeVar("AnyPatch", bound=Patch)


class Tier(NamedTuple, Generic[AnyPatch]):
    """The multipoles ``lo <= l < hi``, and a patch that keeps some of their orders."""

    patch: AnyPatch
    lo: int
    hi: int

    def part_of(self, spectra: Real) -> Real:
        """Return spectra up to `hi`, with zeros below `lo`."""
        return spectra[..., : self.hi] * (np.arange(self.hi) >= self.lo)


class Draw(NamedTuple):
    """One draw's estimate for the lowest bands, and its own pseudo EE and BB there."""

    covariance: Real  # ordered by band, and then by spectrum
    power: Real  # (band, EE or BB)


def covariance(
    estimator: Estimator,
    theory: Theory,
    *,
    seed: int = 0,
    accuracy: float = 0.02,
    scaled: bool = True,
    map: Callable[..., Iterable[Draw]] = map,
) -> Covariance:
    r"""Return the covariance of EE and BB, for a Gaussian sky with r = 0.

    For Gaussian maps d with covariance C, the forms :math:`d^T A d` and :math:`d^T B d`
    have the covariance

    .. math:: 2\,{\rm tr}(ACBC) = \langle\, 2\,(Ad)^T C\,(Bd) \,\rangle.

    We take that mean over random maps, and call each a draw. Every mode of a band
    contributes to it, so its noise falls with the number of modes as well as the number
    of draws. High bands need a few draws, and low bands some dozens.

    Parameters
    ----------
    accuracy
        The fractional Monte Carlo uncertainty to aim for on each error bar. The
        result's `uncertainty` is what was reached. Cost goes as its inverse square.
    scaled
        Scale each draw to its band's true mean power, so that fewer are needed.
    map
        Runs the independent draws. An executor's `map` runs them side by side.
    """
    modes = np.concatenate([forms.modes() for forms in estimator.forms])
    requested = with_guards(estimator.survey, estimator.bands)[1]
    served = bands_served(draws_needed(modes, accuracy, scaled=scaled), requested.start)
    seeds = [(seed, number) for number in range(len(served))]
    signal = estimator.survey.signal(theory)
    draws = list(map(partial(_draw, estimator, signal), seeds, served))

    sky = np.array([theory.ee, theory.bb])[:, : estimator.survey.lmax + 1]
    means = np.tensordot(estimator.coupled[:EB, :, :EB], sky) + estimator.noise[:EB]
    pseudo = pooled(draws, means.T if scaled else None, modes)
    return estimator.decouple_covariance(pseudo)


def _draw(estimator: Estimator, signal: Real, seed: Sequence[int], count: int) -> Draw:
    """Return ``2 (A d).C.(B d)`` for the lowest `count` bands, each for EE and BB."""
    survey, patch = estimator.survey, estimator.forms[0].patch
    rng = np.random.default_rng(seed)
    bands = [band for forms in estimator.forms for band in forms.bands][:count]
    top = bands[-1][1]
    gap = min(CORRELATION_LENGTH, RINGING / top)

    qu = survey.noise * rng.standard_normal((2, survey.pixels.size))
    for tier in sky_tiers(patch, top, survey.lmax, gap, rng):
        unit = random_harmonics(tier.patch, tier.hi - 1, rng)
        qu += tier.patch.synthesis(np.sqrt(tier.part_of(signal))[:, None] * unit, (2,))

    by_band = []
    for forms in estimator.forms:
        if own := [band for band in forms.bands if band in bands]:
            by_band += forms.applied(qu, own, kinds=2)
    images = np.reshape(by_band, (2 * count, *qu.shape))

    # C is the noise in each pixel, plus the sky in each harmonic.
    products = gram(survey.noise * images)
    for tier in sky_tiers(patch, top, survey.lmax, gap, rng):
        counted = tier.patch.multiplicity(tier.patch.orders(tier.hi - 1))[:, None]
        rms = np.sqrt(tier.part_of(signal)[:, None] * counted) / survey.pixel_area
        single = images.astype(np.float32)  # which halves the time along the rings
        alm = np.array([tier.patch.analysis(x, (2,), tier.hi - 1) for x in single])
        products += gram((rms * alm).view(float))
    return Draw(2 * products, np.tensordot(images, qu).reshape(count, 2))


def draws_needed(modes: Real, accuracy: float, *, scaled: bool = False) -> Integer:
    """Return the draws that give an error bar this fractional `accuracy`.

    Draws that are `scaled` to their mean power are typically worth six plain ones.
    They count as two, because they gain less where leaked E dominates, and as 4/3 in
    a band of very few modes.
    """
    check_accuracy(accuracy)
    usual, least = (2, 4 / 3) if scaled else (1, 1)
    worth = np.maximum(usual * modes, least * FEWEST_MODES)
    fewest = np.where(modes > MANY_MODES, 2, FEWEST_DRAWS / least)
    return np.ceil(np.maximum(1 / (2 * worth * accuracy**2), fewest)).astype(int)


def check_accuracy(accuracy: float) -> None:
    """Refuse an accuracy that is no fraction."""
    if not 0 < accuracy <= 1:
        raise ValueError(f"accuracy must be a fraction such as 0.02, not {accuracy}")


def bands_served(needed: Integer, first_requested: int) -> list[int]:
    """Return how many bands each draw serves: all up to the last that still needs it.

    The guard band below the `first_requested` asks for no draws of its own.
    """
    asked = np.where(np.arange(needed.size) < first_requested, 0, needed)
    return [int(np.flatnonzero(asked > done)[-1]) + 1 for done in range(asked.max())]


def sky_tiers(
    patch: AnyPatch, top: int, lmax: int, gap: float, rng: np.random.Generator
) -> list[Tier[AnyPatch]]:
    """Return random orders for the sky of a draw whose bands end at l = `top`.

    Any thinning is right on average. One that leaves a `gap` adds almost no noise.
    """
    stride, far = patch.stride_for(gap), min(max(2 * top, 256), lmax + 1)
    return random_tiers(patch, [0, far, lmax + 1], [stride, FAR_THINNING * stride], rng)


def random_tiers(
    patch: AnyPatch, edges: list[int], strides: list[int], rng: np.random.Generator
) -> list[Tier[AnyPatch]]:
    """Return a tier between each two `edges`, with its stride and a random offset."""
    tiers = []
    for lo, hi, wanted in zip(edges[:-1], edges[1:], strides, strict=True):
        if lo < hi:
            stride = min(wanted, hi // 4 + 1)  # leaves a few orders in any tier
            tiers.append(Tier(patch.every(stride, int(rng.integers(stride))), lo, hi))
    return tiers


def pooled(
    draws: list[Draw], means: Real | None, modes: Real, groups: int | None = None
) -> Real:
    """Return the draws' covariance, ordered by spectrum, and then its replicas.

    `means` are the map's true mean EE and BB, with the axes (band, spectrum). If they
    are given, the draws are scaled by `_luck_factors`. `modes` are those of each band.
    Each replica leaves out one draw, or one of this many `groups` of them.
    """
    spectra = len(draws[0].covariance) // len(draws[0].power)

    def estimate(kept: Iterable[bool]) -> Real:
        used = list(compress(draws, kept))
        blocks = _nested_means([draw.covariance for draw in used])
        if means is not None:
            for block in blocks:
                factors = _luck_factors(used, len(block) // spectra, means, modes)
                by_row = factors[:, :spectra].ravel()
                block *= np.outer(by_row, by_row)
        return joined(blocks, spectra)

    return jackknife(estimate, np.arange(len(draws)) % (groups or len(draws)))


def _luck_factors(draws: list[Draw], bands: int, means: Real, modes: Real) -> Real:
    """Return the factors that undo the luck of the lowest `bands`: (band, spectrum).

    Most of a draw's error arises because it happens to have more or less power in a
    band than the mean, and its estimate of that band's variance goes as its power. The
    windows give the true mean, so each image is multiplied by

        (mean power / power found) ** (1/2 * modes / (modes + 2)).

    The last factor corrects a band of few modes less, since it is tied to its
    neighbours. EB's image is made of the draw's E and its B, which add equally to its
    variance on average, so it takes the mean of their luck.
    """
    found = np.mean([x.power[:bands] for x in draws if len(x.power) >= bands], axis=0)
    known = (means[:bands] > 0) & (found > 0)
    luck = np.divide(found, means[:bands], np.ones_like(found), where=known)
    with_eb = np.column_stack([luck, luck.mean(axis=1)])
    return with_eb ** -(modes / (modes + 2) / 2)[:bands, None]


def _nested_means(draws: Sequence[Real]) -> list[Real]:
    """Return the mean of each leading block, over all the draws that reach so far."""
    return [
        np.mean([x[:size, :size] for x in draws if len(x) >= size], axis=0)
        for size in sorted(set(map(len, draws)))
    ]


def joined(means: list[Real], spectra: int) -> Real:
    """Join `_nested_means` into one positive definite matrix.

    Rows that fewer draws reached are regressed on the rows before them, in those
    draws, and the regression is then applied to the better-known earlier rows. The
    means are ordered by band, with `spectra` rows each, and the result by spectrum.
    """
    result = np.zeros((0, 0))
    for mean in means:
        old, new = slice(0, len(result)), slice(len(result), None)
        unit = np.sqrt(np.diag(mean))[old, None]
        slope = np.linalg.solve(mean[old, old] / unit / unit.T, mean[old, new] / unit)
        lift = np.vstack([np.eye(len(result)), (slope / unit).T])
        result = mean + lift @ (result - mean[old, old]) @ lift.T
    by_spectrum = np.arange(len(result)).reshape(-1, spectra).T.ravel()
    return result[np.ix_(by_spectrum, by_spectrum)]
