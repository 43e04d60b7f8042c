"""The covariance of the bandpowers on any footprint, from a few random skies.

For Gaussian maps d with covariance C, two forms ``d.A.d`` and ``d.B.d`` have the
covariance ``2 tr(A C B C)``, which is the mean of ``2 (A d).C.(B d)`` over random maps.
We call each random map a draw. Every mode of a band contributes to that mean, so its
noise falls with the number of modes as well as the number of draws. High bands need a
few draws, and low bands some dozens. The paper's section VIII takes the plain scatter
of many simulations instead.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import compress
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.bands import with_guards
from purecl_nb.core.conjugate import gram
from purecl_nb.core.estimator import RINGING, Estimator
from purecl_nb.core.objective import CORRELATION_LENGTH
from purecl_nb.core.results import Covariance, jackknife
from purecl_nb.core.sphere import Patch, random_harmonics
from purecl_nb.core.survey import Theory

FEWEST_DRAWS = 4  # enough for a rough uncertainty
FEWEST_MODES = 12  # a band with fewer gets no more draws for it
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


def covariance(
    estimator: Estimator,
    theory: Theory,
    *,
    seed: int = 0,
    accuracy: float = 0.02,
    map: Callable[..., Iterable[Real]] = map,
) -> Covariance:
    """Return the covariance of EE and BB, for a Gaussian sky with r = 0.

    Parameters
    ----------
    accuracy
        The fractional Monte Carlo uncertainty to aim for on each error bar. The
        result's `uncertainty` is what was reached. Cost goes as its inverse square.
    map
        Runs the independent draws. An executor's `map` runs them side by side.
    """
    modes = np.concatenate([forms.modes() for forms in estimator.forms])
    requested = with_guards(estimator.survey, estimator.bands)[1]
    served = bands_served(draws_needed(modes, accuracy), requested.start)
    seeds = [(seed, number) for number in range(len(served))]
    signal = estimator.survey.signal(theory)
    draws = list(map(partial(_draw, estimator, signal), seeds, served))

    def estimate(kept: Iterable[bool]) -> Real:
        return joined(nested_means(list(compress(draws, kept))), spectra=2)

    return estimator.decouple_covariance(jackknife(estimate, np.arange(len(draws))))


def _draw(estimator: Estimator, signal: Real, seed: Sequence[int], count: int) -> Real:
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
    return 2 * products


def draws_needed(
    modes: Real, accuracy: float, fewest: Real | int = FEWEST_DRAWS
) -> Integer:
    """Return the draws that give an error bar this fractional `accuracy`."""
    check_accuracy(accuracy)
    needed = 1 / (2 * np.maximum(modes, FEWEST_MODES) * accuracy**2)
    return np.ceil(np.maximum(needed, fewest)).astype(int)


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


def nested_means(draws: Sequence[Real]) -> list[Real]:
    """Return the mean of each leading block, over all the draws that reach so far."""
    return [
        np.mean([x[:size, :size] for x in draws if len(x) >= size], axis=0)
        for size in sorted(set(map(len, draws)))
    ]


def joined(means: list[Real], spectra: int) -> Real:
    """Join `nested_means` into one positive definite matrix.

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
