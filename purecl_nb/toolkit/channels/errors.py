"""The covariance of every pair of channels, for a model of the sky and the noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from purecl_nb.core.arrays import Real
from purecl_nb.core.results import with_replicas
from purecl_nb.toolkit.channels.noise_maps import recombined, reuses
from purecl_nb.toolkit.channels.pairs import TO_PAIR, Channel, Pairs
from purecl_nb.toolkit.channels.results import JointCovariance, Pair, labels_of
from purecl_nb.toolkit.channels.simulations import jackknifed
from purecl_nb.toolkit.channels.sky import Sky, joint_signal
from purecl_nb.toolkit.engine.covariance import Sampling
from purecl_nb.toolkit.model.data_model import DataModel
from purecl_nb.toolkit.model.noise import Noise
from purecl_nb.toolkit.running.parallel import Work, run_tasks
from purecl_nb.toolkit.simulated.engine import SimulatedEngine


@dataclass(frozen=True)
class ChannelNoise:
    """The noise of each of a channel's surveys, and its mean map's pseudo noise."""

    noises: Sequence[Noise]
    mean: Real

    @classmethod
    def modelled(cls, channel: Channel) -> "ChannelNoise":
        """Return the noise as the surveys state it."""
        engine = channel.engine
        noises = [engine.noises[i] for i in channel.surveys]
        return cls(noises, channel.in_mean_map(engine.noise))


def sampled_covariance(
    pairs: Pairs,
    sky: Sky,
    noise: Mapping[str, ChannelNoise],
    splits: Mapping[str, int],
    sampling: Sampling,
) -> JointCovariance:
    """Return the covariance for a Gaussian sky and Gaussian noise.

    Equal splits need only their mean map. The mean over pairs of n different splits is
    the spectrum of that map, less the noise measured from their differences. The two
    are independent, and the second has the variance of the noise's spectrum over n - 1.
    The same holds between two channels that share their scans.
    """
    engine, channels = pairs.engine, pairs.channels
    every = range(len(engine.surveys))
    noises = [one for name in channels for one in noise[name].noises]
    mixtures = list(pairs.mixtures.values())
    first_mean = noise[next(iter(channels))].mean
    signal = _signal(pairs, sky)
    pseudo = engine.covariance(every, mixtures, signal, noises, sampling, first_mean)

    start = 0
    for (a, b), mixture in pairs.mixtures.items():
        own = slice(start, start + sampling.kinds(mixture) * len(engine.measured))
        start = own.stop
        first, second = channels[a], channels[b]
        if first.shares_scans(second) and splits[a] > 1 and not first.listed:
            rougher = replace(sampling, accuracy=_enough(sampling.accuracy, splits[a]))
            of_noise = _of_noise_alone(pairs, (a, b), noise, rougher) / (splits[a] - 1)
            pseudo[:, own, own] += with_replicas(of_noise, len(pseudo) - 1)
    return _decoupled(pairs, pseudo, sampling)


def _decoupled(pairs: Pairs, pseudo: Real, sampling: Sampling) -> JointCovariance:
    """Return the bandpowers' covariance, given the mixtures' and its replicas."""
    blocks = []
    for pair, mixture in pairs.mixtures.items():
        kinds = sampling.kinds(mixture)
        to_pair = np.kron(TO_PAIR[:kinds, :kinds], np.eye(len(pairs.bands)))
        block = to_pair @ pairs.decouplings[pair].flat_matrix(kinds)
        blocks.append(sparse.csr_array(block))
    decoupling = sparse.block_diag(blocks, "csr")
    matrix, *replicas = (decoupling @ (decoupling @ x).T for x in pseudo)
    labels = labels_of(pairs.mixtures, eb=sampling.eb)
    symmetric = (matrix + matrix.T) / 2
    return JointCovariance(pairs.bands, labels, symmetric, np.array(replicas))


def covariance_with_noise_maps(
    pairs: Pairs, sky: Sky, noise: Real, splits: Mapping[str, int], sampling: Sampling
) -> JointCovariance:
    """Return the scatter of the bandpowers, for Gaussian skies added to noise maps."""
    if isinstance(pairs.engine, SimulatedEngine):  # no new sky can pass its filter
        owners = pairs.owners(splits)
        signal = _signal(pairs, sky)[np.ix_(owners, owners)]
        pseudo = pairs.engine.simulated_filter_covariance(
            owners, pairs.split_mixtures(splits), signal, noise, sampling
        )
        return _decoupled(pairs, pseudo, sampling)
    model = DataModel(pairs.engine.surveys, _signal(pairs, sky), noises=[])
    labels = labels_of(pairs.mixtures, eb=sampling.eb)
    count = reuses(len(noise), len(labels) * len(pairs.bands))
    tasks = [
        (number, np.array([recombined(noise, number, i) for i in range(count)]))
        for number in range(len(noise))
    ]
    shared = pairs, model, splits, replace(sampling, work=Work())
    size = 1000 * noise[0].size
    found = dict(
        run_tasks(
            _with_skies, shared, tasks, sampling.work, label="skies", task_bytes=size
        )
    )
    matrix, *replicas = jackknifed(np.array([found[i] for i in range(len(noise))]))
    return JointCovariance(pairs.bands, labels, matrix, np.array(replicas))


def _with_skies(
    shared: tuple[Pairs, DataModel, Mapping[str, int], Sampling], task: tuple[int, Real]
) -> Real:
    """Return the bandpowers of a few sets of noise maps, each with a new sky."""
    (pairs, model, splits, sampling), (number, noises) = shared, task
    rng = np.random.default_rng(np.append(sampling.seed, number))
    labels, owners = labels_of(pairs.mixtures, eb=sampling.eb), pairs.owners(splits)
    vectors = []
    for noise in noises:
        products = pairs.engine.evaluate(model.draw(rng)[owners] + noise, owners)
        vectors.append(pairs.decoupled(pairs.pseudo(products, splits)).vector(labels))
    return np.array(vectors)


def _signal(pairs: Pairs, sky: Sky) -> Real:
    names = [x.name for x in pairs.channels.values() for _ in x.surveys]
    return joint_signal(pairs.engine, range(len(names)), names, sky)


def _enough(accuracy: float, splits: int) -> float:
    """Return the accuracy that the noise's own term needs, for the sum to have this.

    That term is at most 1 / n of the variance, and the errors of the two terms are
    independent. The sum's squared error is then under ``((n - 1)^2 + 2n - 1) / n^2``,
    or 1, times the square of the `accuracy`.
    """
    return min(accuracy * (2 * splits - 1) ** 0.5, 1.0)


def _of_noise_alone(
    pairs: Pairs, pair: Pair, noise: Mapping[str, ChannelNoise], sampling: Sampling
) -> Real:
    """Return the covariance of a pair's mean noise, and then its replicas."""
    names = list(dict.fromkeys(pair))
    among = [pairs.channels[name].surveys[0] for name in names]
    noises = [noise[name].noises[0] for name in names]
    mixture = pairs.mixtures[pair][np.ix_(among, among)]
    own_seed = replace(sampling, seed=[*np.ravel(sampling.seed), *among, 1])
    return pairs.engine.covariance(
        among, [mixture], None, noises, own_seed, noise[names[0]].mean
    )
