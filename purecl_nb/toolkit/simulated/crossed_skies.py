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
from numpy.typing import NDArray

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.errors import check_accuracy
from purecl_nb.core.results import jackknife
from purecl_nb.toolkit.engine.covariance import Sampling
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
        fields: list[Real] = []
        groups: list[int] = []

        def row_of(field: Real, group: int) -> int:
            """Add a field to those that are transformed, and return its place."""
            fields.append(field.astype(float))
            groups.append(group)
            return len(fields) - 1

        rows = np.empty((len(draws), len(self.groups), 3), int)
        for in_draw, draw in zip(rows, draws, strict=True):
            # Maps of one group share their skies, and each has its own noise.
            for part, skies in enumerate(self.transfer.skies):
                for group in sorted(set(self.groups)):
                    sky = skies.after[group][draw % len(skies.before)]
                    in_draw[np.equal(self.groups, group), part] = row_of(sky, group)
            if isinstance(self.noise, DataModel):
                noises = self.noise.draw(rng)
            else:
                noises = self.noise[draw % len(self.noise)]
            in_draw[:, _NOISE] = list(map(row_of, noises, self.groups))
        between_fields = self.transfer.evaluate(fields, groups)
        return between_fields[np.ix_(rows.ravel(), rows.ravel())].reshape(
            *rows.shape, *rows.shape, *between_fields.shape[2:]
        )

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

    def estimate(kept: NDArray[np.bool_]) -> Real:
        rows = samples[kept[:, first] & kept[:, second]].reshape(-1, samples.shape[-1])
        return rows.T @ rows / len(rows)

    return jackknife(estimate, draws % parts.distinct % _JACKKNIFE_GROUPS)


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
