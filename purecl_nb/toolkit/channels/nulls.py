"""Null tests: whether the differences between a channel's splits are as modelled."""

from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy import special

from purecl_nb.core.arrays import Real
from purecl_nb.core.multipoles import EB, EE
from purecl_nb.core.results import SPECTRA, Covariance, Spectra
from purecl_nb.toolkit.channels.pairs import Channel
from purecl_nb.toolkit.channels.results import NullTest, Splits, whitened
from purecl_nb.toolkit.channels.sky import Sky, joint_signal
from purecl_nb.toolkit.engine.covariance import Sampling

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


class NullTester:
    """The null tests of a channel with this many splits, for a given sky."""

    def __init__(
        self, channel: Channel, splits: int, sky: Sky, sampling: Sampling
    ) -> None:
        self.channel, self.requested = channel, channel.engine.requested
        self.mean = clean_products(channel, splits, sky)
        self.mixtures = null_mixtures(channel, splits)
        # With a - b crossed with a + b, a gain shows at first order.
        self.contrasts: dict[Splits, Real] = {
            (a, b): np.diag(np.eye(splits)[a] - np.eye(splits)[b])
            for a, b in combinations(range(splits), 2)
            if channel.listed
        }
        sampled = _sampled(channel, sky, sampling)
        matrix, bands = channel.decoupling.flat_matrix(3), channel.engine.weights.bands
        self.blocks, self.covariances = {}, {}
        for used, mixture in self.mixtures.items():
            if channel.listed:
                pseudo = _covariance_of(mixture, sampled)
            else:  # two independent noises give half the variance of one with itself
                pseudo = sampled if len(used) == 2 else sampled / 2
            estimate, *replicas = matrix @ pseudo @ matrix.T
            self.covariances[used] = Covariance(bands, estimate, np.array(replicas))
            self.blocks[used] = self._blocks(pseudo[0])
        self.contrast_blocks = {
            used: self._blocks(_covariance_of(contrast, sampled[:1])[0])[EE]
            for used, contrast in self.contrasts.items()
        }

    def __call__(self, products: Real) -> list[NullTest]:
        """Test the q_ij of the channel's splits."""
        channel, residuals, tests = self.channel, products - self.mean, []
        for used, mixture in self.mixtures.items():
            residual, modes = np.tensordot(mixture, residuals), self._modes(used[:2])
            scores = {}
            for k, name in enumerate(SPECTRA):
                is_power = len(used) == 2 and k != EB
                inside = residual[k, self.requested]
                scores[name] = _scores(inside, self.blocks[used][k], modes[k], is_power)
            if used in self.contrasts:
                scores["gain"] = self._gain_score(used, residuals)
            covariance = self.covariances[used]
            spectra = Spectra(covariance.bands, *channel.decoupling(residual))
            tests.append(NullTest(channel.name, used, spectra, covariance, scores))
        return tests

    def _blocks(self, pseudo: Real) -> Real:
        """Return each spectrum's covariance between the requested bands."""
        by_spectrum = pseudo.reshape(2 * (3, len(pseudo) // 3))
        return np.einsum("kakb->kab", by_spectrum[:, self.requested, :, self.requested])

    def _modes(self, pair: Splits) -> list[Real]:
        """Return how many modes a difference's EE, BB and EB rest on, in each band."""
        power = np.tensordot(self.mixtures[pair], self.mean)[:EB, self.requested]
        ee, bb = 2 * power**2 / np.einsum("kbb->kb", self.blocks[pair][:EB])
        return [ee, bb, np.minimum(ee, bb)]

    def _gain_score(self, pair: Splits, residuals: Real) -> Real:
        """Return the EE that one split has over the other, in units of its error."""
        (a, b), covariance = pair, self.contrast_blocks[pair]
        excess = np.tensordot(self.contrasts[a, b], residuals)[EE, self.requested]
        of_sky = whitened(self.mean[a, b, EE, self.requested], covariance)
        return np.array([of_sky @ whitened(excess, covariance)]) / np.linalg.norm(
            of_sky
        )


def _sampled(channel: Channel, sky: Sky, sampling: Sampling) -> Real:
    """Return the covariance that a channel's null tests rest on, and its replicas.

    For equal splits it is that of the mean map's noise alone. Otherwise it is that of
    every q_ij with i <= j.
    """
    engine, among = channel.engine, channel.surveys
    noises = [engine.noises[i] for i in among]
    if not channel.listed:
        mean = engine.noise[among[0]]
        return engine.covariance(among, [np.ones((1, 1))], None, noises, sampling, mean)
    signal = joint_signal(engine, among, len(among) * [channel.name], sky)
    mixtures = [
        (np.outer(one, other) + np.outer(other, one)) / 2
        for one, other in combinations_with_replacement(np.eye(len(among)), 2)
    ]
    return engine.covariance(among, mixtures, signal, noises, sampling)


def _covariance_of(mixture: Real, sampled: Real) -> Real:
    """Return a symmetric mixture's covariance, from that of the q_ij with i <= j."""
    shares = (np.triu(mixture) + np.triu(mixture, 1))[np.triu_indices(len(mixture))]
    combining = np.kron(shares, np.eye(sampled.shape[-1] // shares.size))
    return combining @ sampled @ combining.T


def _scores(residual: Real, covariance: Real, modes: Real, is_power: bool) -> Real:
    """Turn the pseudo-bandpowers of a test into independent unit Gaussians.

    A power that rests on n modes is skewed, like a chi-squared of n degrees of freedom.
    A product of two fields is symmetric, but has the tails of Student's t with n + 4.
    Each band is given the normal deviate of the same probability.
    """
    errors = np.sqrt(np.diag(covariance))
    pulls = residual / errors
    if is_power:
        chi2 = (modes + pulls * np.sqrt(2 * modes)).clip(min=0)
        below, above = special.chdtr(modes, chi2), special.chdtrc(modes, chi2)
    else:
        t = pulls * np.sqrt((modes + 4) / (modes + 2))
        below, above = special.stdtr(modes + 4, t), special.stdtr(modes + 4, -t)
    deviates = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    bounded = deviates.clip(-_LARGEST_SCORE, _LARGEST_SCORE)
    return whitened(bounded, covariance / np.outer(errors, errors))
