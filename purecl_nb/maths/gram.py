"""Inner products of many maps through a spectrum, from a sample of their harmonics."""

import numpy as np

from purecl_nb.maths.arrays import Real
from purecl_nb.maths.transforms import Patch

Tiers = list[tuple[Patch, int, int]]
"""Ranges ``lo <= l < hi``, each with the patch whose orders are kept there."""

_CHUNK = 2**14  # numbers of each map that are raised to double precision at once


def tiers(
    patch: Patch, edges: list[int], strides: list[int], rng: np.random.Generator
) -> Tiers:
    """Return ranges that each keep every k-th order, from a random offset.

    Any sum over harmonics is then right on average, and costs k times less.
    """
    ranges = zip(edges[:-1], edges[1:], strides, strict=True)
    return [
        (patch.every(k, int(rng.integers(k))), lo, hi)
        for lo, hi, most in ranges
        if lo < hi and (k := min(most, hi // 4 + 1))
    ]


class Sketch:
    """The E and B harmonics of `count` maps on some `Tiers`, in single precision."""

    def __init__(self, tiers: Tiers, count: int) -> None:
        self._tiers, ells = [], []
        for patch, lo, hi in tiers:
            m = patch.orders(hi - 1)
            ell, order = np.nonzero(np.arange(hi)[:, None] >= m.clip(min=lo))
            scale = np.sqrt(patch.multiplicity(m))[order] / patch.pixel_area
            self._tiers.append((patch, hi, order * hi + ell, scale.astype(np.float32)))
            ells.append(ell.repeat(2))
        self.ell = np.concatenate(ells)
        self._values = np.empty((2, count, self.ell.size), np.float32)

    def put(self, start: int, maps: Real) -> None:
        """Store maps of shape (n, 2, pixels), from the index `start`."""
        rows, parts = maps.astype(np.float32).reshape(-1, maps.shape[-1]), []
        for patch, hi, kept, scale in self._tiers:
            alm = patch.analysis(rows, len(maps) * (2,), hi - 1).reshape(len(rows), -1)
            parts.append((alm.take(kept, axis=1) * scale).view(np.float32))
        values = np.hstack(parts).reshape(len(maps), 2, -1)
        self._values[:, start : start + len(maps)] = values.swapaxes(0, 1)

    def gram(self, other: "Sketch", spectra: Real) -> Real:
        """Return ``u_a . C . v_b`` for each C in `spectra`, of shape (n, 2, lmax + 1).

        The result has the axes (n, a, b).
        """
        count = self._values.shape[1]
        total = np.zeros((len(spectra), count, count))
        for field, start in np.ndindex(2, -(-self.ell.size // _CHUNK)):
            part = slice(start * _CHUNK, (start + 1) * _CHUNK)
            ell = self.ell[part]
            left, right = (
                x._values[field, :, part].astype(float) for x in (self, other)
            )
            if len(spectra) == 1:
                total += (left * spectra[0, field, ell]) @ right.T
                continue
            # One product at each multipole serves every spectrum.
            ells, starts = np.unique(ell, return_index=True)
            runs = zip(
                *(np.split(x, starts[1:], axis=1) for x in (left, right)), strict=True
            )
            products = np.array([x @ y.T for x, y in runs])
            total += np.tensordot(spectra[:, field, ells], products, 1)
        return total
