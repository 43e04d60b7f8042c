"""The approximate covariance of maps whose filters are known only from simulations.

For Gaussian maps, ``d.A.d`` scatters as ``(d.A.d' + d'.A.d) / sqrt(2)`` does, where d'
is an independent map. So n maps give n (n - 1) / 2 samples of the covariance, and a few
dozen are enough. Each is put together from a filtered E sky, a filtered B sky and some
noise. The forms are linear in each map, so those parts can be given the sky's amplitude
afterwards, band by band.

That is exact for skies with the spectra that were simulated, and for noise that went
through the map-maker. Noise from the model is unfiltered, and is scaled to make up.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.toolkit.engine.covariance import Sampling, check_accuracy
from purecl_nb.toolkit.model.data_model import DataModel, symmetric_root
from purecl_nb.toolkit.running.parallel import run_tasks
from purecl_nb.toolkit.simulated.transfer import Transfer

_BATCH = 20  # draws that are crossed with each other, if memory allows
_BATCH_BYTES, _BATCH_MAPS = 1e9, 100
_MIXINGS = 8  # ways to put each draw's parts together
_JACKKNIFE_GROUPS = 8
_NOISE = 2  # the third part, after E and B


@dataclass(frozen=True)
class Parts:
    """What the maps are put together from.

    Attributes
    ----------
    groups
        The group of each map.
    signal
        As in `DataModel`.
    noise
        A model of the maps' noise alone, or simulations of it that went through the
        map-maker, with the axes (simulation, map, Q or U, pixel).
    """

    transfer: Transfer
    groups: list[int]
    signal: Real | None
    noise: DataModel | Real

    @property
    def distinct(self) -> int:
        """How many draws in a row share no simulation."""
        counts = [len(skies.before) for skies in self.transfer.skies]
        return min(
            counts if isinstance(self.noise, DataModel) else [*counts, len(self.noise)]
        )

    def products(self, draws: Integer, rng: np.random.Generator) -> Real:
        """Return q between the parts: (draw, map, part) twice, spectrum and band."""
        used, place = np.unique(self.groups, return_inverse=True)
        maps = []
        for draw in draws:
            for skies in self.transfer.skies:
                maps += [skies.after[g][draw % len(skies.before)] for g in used]
            if isinstance(self.noise, DataModel):
                maps += list(self.noise.draw(rng))
            else:
                maps += list(self.noise[draw % len(self.noise)])
        groups = [*used, *used, *self.groups]
        doubles = [qu.astype(float) for qu in maps]
        products = self.transfer.evaluate(doubles, len(draws) * groups)
        # Maps of one group share their skies, and each has its own noise.
        own_noise = 2 * used.size + np.arange(place.size)
        in_draw = np.transpose([place, used.size + place, own_noise])
        rows = np.add.outer(len(groups) * np.arange(len(draws)), in_draw)
        return products[rows][:, :, :, rows]

    def amplitudes(self, draws: int, rng: np.random.Generator) -> Real:
        """Return random amplitudes: (draw, map, part, spectrum, band).

        Their mean products between two maps are the maps' spectra, over the parts'.
        """
        kept = self.transfer.noise_kept()[self.groups]
        amplitudes = np.zeros((draws, len(kept), 3, *kept.shape[1:]))
        signs = rng.choice([-1, 1], amplitudes.shape[:3])
        if self.signal is not None:
            root = symmetric_root(self.transfer.amplitudes(self.signal))
            of_sky = np.einsum("imxb,dmx->dixb", root, signs[:, :, :_NOISE])
            amplitudes[:, :, :_NOISE] = of_sky[:, :, :, None]
        # A filter removes whole modes, so the noise's variance falls as its mean does.
        level = kept**0.25 if isinstance(self.noise, DataModel) else 1
        amplitudes[:, :, _NOISE] = signs[:, :, _NOISE, None, None] * level
        return amplitudes


def crossed_covariance(
    parts: Parts, mixtures: Sequence[Real], sampling: Sampling
) -> Real:
    """Return the covariance and its replicas, laid out as by `sample_covariance`."""
    check_accuracy(sampling.accuracy)
    maps, lmax = len(parts.groups), parts.transfer.lmax
    draw_bytes = 200 * maps * lmax**2
    room = int(min(_BATCH_BYTES // draw_bytes, _BATCH_MAPS // maps))
    size = min(max(room, 4), _BATCH, parts.distinct)
    crossings = size * (size - 1) / 2
    batches = int(np.ceil(1 / (2 * sampling.accuracy**2 * crossings)))
    draws = np.arange(batches * size).reshape(batches, size)

    shared = parts, mixtures, sampling.seed, [sampling.kinds(x) for x in mixtures]
    found = dict(
        run_tasks(
            _samples,
            shared,
            list(draws),
            sampling.work,
            label="errors",
            task_bytes=size * draw_bytes,
        )
    )
    samples = np.array([found[number] for number in range(batches)])
    first, second = np.triu_indices(size, 1)
    labels = draws % parts.distinct % _JACKKNIFE_GROUPS

    def without(label: int | None) -> Real:
        kept = samples[(labels[:, first] != label) & (labels[:, second] != label)]
        rows = kept.reshape(-1, samples.shape[-1])
        return rows.T @ rows / len(rows)

    return np.array([without(x) for x in [None, *range(_JACKKNIFE_GROUPS)]])


def _samples(
    shared: tuple[Parts, Sequence[Real], int | Sequence[int], list[int]], draws: Integer
) -> Real:
    """Return the samples of one batch: (two draws, mixing, quantity)."""
    parts, mixtures, seed, kinds = shared
    rng = np.random.default_rng(np.append(seed, draws[0]))
    products, samples = parts.products(draws, rng), []
    first, second = np.triu_indices(len(draws), 1)
    for _ in range(_MIXINGS):
        amplitudes = parts.amplitudes(len(draws), rng)
        # Draws d and e, maps i and j, parts x and y, spectrum k and band b.
        crossed = np.einsum(
            "dixkb,dixejykb,ejykb->deijkb", amplitudes, products, amplitudes
        )
        both_ways = (crossed[first, second] + crossed[second, first]) / np.sqrt(2)
        samples.append(mixed(both_ways, mixtures, kinds))
    return np.stack(samples, axis=1)


def mixed(products: Real, mixtures: Sequence[Real], kinds: Sequence[int]) -> Real:
    """Turn rows of (map, map, spectrum, band) into rows of the mixtures' values."""
    columns = [
        np.einsum("ij,rijkb->rkb", mixture, products[:, :, :, :count])
        for mixture, count in zip(mixtures, kinds, strict=True)
    ]
    return np.concatenate(columns, axis=1).reshape(len(products), -1)
