"""Null tests: whether the differences between a channel's splits are as modelled."""

from itertools import combinations, combinations_with_replacement

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.linalg import block_diag

from purecl_nb.core.arrays import Real
from purecl_nb.core.multipoles import EB, EE
from purecl_nb.core.results import SPECTRA, Covariance, Spectra
from purecl_nb.toolkit.channels.pairs import Channel
from purecl_nb.toolkit.channels.results import NullTest, Splits, whitened
from purecl_nb.toolkit.channels.sky import Sky, joint_signal
from purecl_nb.toolkit.engine.covariance import Sampling
from purecl_nb.toolkit.survey.theory import Theory

_MOST_EE = 4.0  # that a foreground can have, over its BB, where 2 is usual
_LARGEST_SCORE = 37.0  # the normal tail that double precision can still hold


def null_mixtures(channel: Channel, splits: int) -> dict[Splits, Real]:
    """Return the mixture of each null test, by the splits that it uses.

    Every two splits are tested, and each run of four gives three crossed differences.
    """
    shares, unit = channel.weights(splits), np.eye(splits)

    def difference(a: int, b: int) -> Real:
        return (unit[a] - unit[b]) / np.sqrt(1 / shares[a] + 1 / shares[b])

    def crossed(a: int, b: int, c: int, d: int) -> Real:
        one_way = np.outer(difference(a, b), difference(c, d))
        return (one_way + one_way.T) / 2

    mixtures: dict[Splits, Real] = {
        (a, b): crossed(a, b, a, b) for a, b in combinations(range(splits), 2)
    }
    for start in range(0, splits - 3, 4):
        a, b, c, d = range(start, start + 4)
        for used in (a, b, c, d), (a, c, b, d), (a, d, b, c):
            mixtures[used] = crossed(*used)
    return mixtures


def clean_products(channel: Channel, splits: int, sky: Sky) -> Real:
    """Return the mean q_ij between clean splits. Equal ones need no sky: it cancels."""
    engine, owners = channel.engine, channel.owners(splits)
    noise = channel.variance_factor(splits) * engine.noise[owners]
    mean = np.einsum("ij,ikb->ijkb", np.eye(splits), noise)
    if channel.listed:
        signal = joint_signal(engine, owners, splits * [channel.name], sky)
        mean += engine.sky_mean(signal, owners)
    return mean


def foreground_products(
    channel: Channel, splits: int, sky: Theory, cmb: Theory
) -> Real:
    """Return the part of `clean_products` that a foreground gives.

    An excess of EE with too little BB is no foreground. A wrong gain gives one, which
    must not raise a doubt that would hide it.
    """
    bb = (sky.bb - cmb.bb).clip(min=0)
    ee = np.clip(sky.ee - cmb.ee, 0, _MOST_EE * bb)
    with_it = clean_products(channel, splits, Theory(cmb.ee + ee, cmb.bb + bb))
    return with_it - clean_products(channel, splits, cmb)


class NullTester:
    """The null tests of a channel with this many splits.

    Their covariances are drawn once, for the noise and the `cmb` that unequal filters
    leave in a difference, and then scaled to the power of a brighter sky. A foreground
    may be brightest just where the filters differ, so what they leave of it is also in
    doubt. Bands where it is most of the difference are not tested.
    """

    def __init__(
        self, channel: Channel, splits: int, cmb: Theory, sampling: Sampling
    ) -> None:
        self.channel, self.cmb, self.requested = channel, cmb, channel.engine.requested
        self.drawn_for = clean_products(channel, splits, cmb)
        self.mixtures = null_mixtures(channel, splits)
        self.covariances, self.of_gains = _sampled(
            channel, self.mixtures, cmb, sampling
        )

    def __call__(self, products: Real, sky: Theory) -> list[NullTest]:
        """Test the q_ij of the channel's splits, given the sky that they see."""
        mean = clean_products(self.channel, len(products), sky)
        foreground = foreground_products(self.channel, len(products), sky, self.cmb)
        return [self._test(x, products - mean, mean, foreground) for x in self.mixtures]

    def _test(
        self, used: Splits, residuals: Real, mean: Real, foreground: Real
    ) -> NullTest:
        whole, kept = self._power(used, mean), self._power(used, foreground)
        growth = _ratio(whole, self._power(used, self.drawn_for)).ravel()
        fitted = self._power(used, mean - self.drawn_for)  # foreground or not
        pseudo = self.covariances[used] * np.outer(growth, growth)
        pseudo += block_diag(*map(_doubt, fitted))
        blocks = np.einsum("kakb->kab", pseudo[0].reshape(*whole.shape, *whole.shape))
        testable = np.zeros(whole.shape, bool)
        testable[:, self.requested] = (kept < whole / 2)[:, self.requested]

        residual, scores = np.tensordot(self.mixtures[used], residuals), {}
        for k, (name, bands) in enumerate(zip(SPECTRA, testable, strict=True)):
            block = blocks[k][np.ix_(bands, bands)]
            is_power = len(used) == 2 and k != EB
            scores[name] = _scores(residual[k, bands], block, whole[k, bands], is_power)
        if used in self.of_gains:
            scores["gain"] = self._gain(used, testable[EE], residuals, mean, foreground)

        decoupling = self.channel.decoupling
        requested = self.channel.engine.weights.bands
        matrix = decoupling.flat_matrix(len(SPECTRA))
        estimate, *replicas = matrix @ pseudo @ matrix.T
        spectra = Spectra(requested, *decoupling(residual))
        covariance = Covariance(requested, estimate, np.array(replicas))
        return NullTest(self.channel.name, used, spectra, covariance, scores)

    def _power(self, used: Splits, products: Real) -> Real:
        """Return the power that sets the scatter of a test's EE, BB and EB.

        It is the geometric mean of the powers of the two fields that are multiplied.
        """
        first, second = (
            np.tensordot(self.mixtures[pair], products)[:EB].clip(min=0)
            for pair in (used[:2], used[-2:])
        )
        ee, bb = np.sqrt(first * second)
        return np.array([ee, bb, np.sqrt(ee * bb)])

    def _gain(
        self,
        pair: Splits,
        bands: NDArray[np.bool_],
        residuals: Real,
        mean: Real,
        foreground: Real,
    ) -> Real:
        """Return the EE that one split has over the other, in units of its error."""
        if not bands.any():
            return np.empty(0)
        a, b = pair

        def power(products: Real) -> Real:  # as `_power`, for a - b times (a + b) / 2
            ee = products[:, :, EE, bands]
            own, crossed = ee[a, a] + ee[b, b], 2 * ee[a, b]
            return np.sqrt(((own - crossed) * (own + crossed) / 4).clip(min=0))

        growth = _ratio(power(mean), power(self.drawn_for))
        drawn = self.of_gains[pair][: bands.size, : bands.size][np.ix_(bands, bands)]
        covariance = drawn * np.outer(growth, growth) + _doubt(power(foreground))
        excess = whitened((residuals[a, a] - residuals[b, b])[EE, bands], covariance)
        of_sky = whitened(mean[a, b, EE, bands], covariance)
        return np.array([of_sky @ excess / np.linalg.norm(of_sky)])


def _ratio(power: Real, drawn_for: Real) -> Real:
    return np.divide(power, drawn_for, np.ones_like(power), where=power * drawn_for > 0)


def _doubt(power: Real) -> Real:
    """Return the covariance of a foreground's mean power, which is known only roughly.

    It may be wrong by its whole size in each band alone, and again in all together.
    """
    return np.diag(power**2) + np.outer(power, power)


def _sampled(
    channel: Channel, mixtures: dict[Splits, Real], sky: Sky, sampling: Sampling
) -> tuple[dict[Splits, Real], dict[Splits, Real]]:
    """Return each test's covariance with its replicas, and that of each gain.

    Equal splits need only the mean map's noise. Listed ones need the covariance of all
    their q_ij, whose size goes as their fourth power, so they are drawn four at a time.
    """
    engine = channel.engine
    if not channel.listed:
        (own,) = channel.surveys
        noises, mean = [engine.noises[own]], engine.noise[own]
        alone = engine.covariance(
            [own], [np.ones((1, 1))], None, noises, sampling, mean
        )
        crossed = alone / 2  # two independent noises give half the variance of one
        return {used: alone if len(used) == 2 else crossed for used in mixtures}, {}
    covariances: dict[Splits, Real] = {}
    of_gains: dict[Splits, Real] = {}
    for splits in _four_at_a_time(len(channel.surveys)):
        among, unit = [channel.surveys[i] for i in splits], np.eye(len(splits))
        signal = joint_signal(engine, among, len(among) * [channel.name], sky)
        every = [
            (np.outer(one, other) + np.outer(other, one)) / 2
            for one, other in combinations_with_replacement(unit, 2)
        ]
        noises = [engine.noises[i] for i in among]
        sampled = engine.covariance(among, every, signal, noises, sampling)
        for used in [x for x in mixtures if set(x) <= set(splits)]:
            mixture = mixtures[used][np.ix_(splits, splits)]
            covariances[used] = _covariance_of(mixture, sampled)
            if len(used) == 2:
                a, b = (unit[splits.index(i)] for i in used)
                of_gains[used] = _covariance_of(np.diag(a - b), sampled[0])
    return covariances, of_gains


def _four_at_a_time(splits: int) -> list[list[int]]:
    """Return sets of at most four splits, which hold every two and each run of four."""
    couples = [list(range(splits))[i : i + 2] for i in range(0, splits, 2)]
    return [one + other for one, other in combinations(couples, 2)] or couples


def _covariance_of(mixture: Real, sampled: Real) -> Real:
    """Return a symmetric mixture's covariance, from that of the q_ij with i <= j."""
    shares = (np.triu(mixture) + np.triu(mixture, 1))[np.triu_indices(len(mixture))]
    combining = np.kron(shares, np.eye(sampled.shape[-1] // shares.size))
    return combining @ sampled @ combining.T


def _scores(residual: Real, covariance: Real, power: Real, is_power: bool) -> Real:
    """Turn the pseudo-bandpowers of a test into independent unit Gaussians.

    A `power` that rests on n modes is skewed, like a chi-squared of n degrees of
    freedom. A product of two fields is symmetric, but has the tails of Student's t with
    n + 4. Each band is given the normal deviate of the same probability.
    """
    errors = np.sqrt(np.diag(covariance))
    pulls = residual / errors
    modes = (2 if is_power else 1) * (power / errors) ** 2
    if is_power:
        chi2 = (modes + pulls * np.sqrt(2 * modes)).clip(min=0)
        below, above = special.chdtr(modes, chi2), special.chdtrc(modes, chi2)
    else:
        t = pulls * np.sqrt((modes + 4) / (modes + 2))
        below, above = special.stdtr(modes + 4, t), special.stdtr(modes + 4, -t)
    deviates = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    bounded = deviates.clip(-_LARGEST_SCORE, _LARGEST_SCORE)
    return whitened(bounded, covariance / np.outer(errors, errors))
