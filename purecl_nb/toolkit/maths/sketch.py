"""Inner products of many maps through a spectrum, from a sample of their harmonics.

Two maps u and v have the product ``u.S.v = sum_lm C_l u_lm* v_lm`` through a sky of
spectrum C_l. A *sketch* of a map is the part of its harmonics that has the orders
``m = offset + j k``, each multiplied by the root of k. Every order is kept for just one
of the k offsets, so for a random offset the same sum over two sketches is right on
average. On a small patch, neighbouring orders hold nearly the same information, so it
is also barely noisier. It takes k times less time and memory.
"""

import numpy as np

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.errors import Tier
from purecl_nb.toolkit.maths.patch import Patch

_CHUNK = 2**14  # numbers of each map that are raised to double precision at once


class Sketch:
    """The sketches of `count` maps' E and B harmonics, in single precision.

    Attributes
    ----------
    ell
        The multipole of each real number that is kept, in increasing order.
    values
        Those numbers, with the axes (E or B, map, number). The caller fills them in.
    """

    def __init__(self, tiers: list[Tier[Patch]], count: int) -> None:
        self._tiers = tiers
        self._kept = [_kept_harmonics(tier) for tier in tiers]
        # Each harmonic has a real and an imaginary part.
        self.ell = np.concatenate([ell.repeat(2) for ell, _ in self._kept])
        self.values = np.empty((2, count, self.ell.size), np.float32)

    def of(self, maps: Real) -> Real:
        """Return the `values` of some maps, which have the shape (n, 2, pixels)."""
        rows, parts = maps.astype(np.float32).reshape(-1, maps.shape[-1]), []
        wanted = [(tier.patch, tier.hi - 1) for tier in self._tiers]
        by_tier = self._tiers[0].patch.analyses(rows, len(maps) * (2,), wanted)
        for (patch, _, hi), (ell, order), alm in zip(
            self._tiers, self._kept, by_tier, strict=True
        ):
            kept = alm.reshape(len(rows), -1).take(order * hi + ell, axis=1)
            scale = np.sqrt(patch.multiplicity(patch.orders(hi - 1))) / patch.pixel_area
            parts.append((kept * scale[order].astype(np.float32)).view(np.float32))
        return np.hstack(parts).reshape(len(maps), 2, -1).swapaxes(0, 1)

    def products(self, other: "Sketch", spectra: Real) -> Real:
        """Return ``u_a.S.v_b`` for our maps u, the other's v, and several skies S.

        `spectra` has the axes (sky, EE or BB, l), and the result (sky, a, b).
        """
        count = self.values.shape[1]
        total = np.zeros((len(spectra), count, count))
        for field in range(2):
            for start in range(0, self.ell.size, _CHUNK):
                part = slice(start, start + _CHUNK)
                left = self.values[field, :, part].astype(float)
                right = left  # NumPy then computes only half of each product
                if other is not self:
                    right = other.values[field, :, part].astype(float)
                total += _products(left, right, self.ell[part], spectra[:, field])
        return total


def _kept_harmonics(tier: Tier[Patch]) -> tuple[Integer, Integer]:
    """Return the multipole of each harmonic in a tier, and the place of its order."""
    lowest_ell = tier.patch.orders(tier.hi - 1).clip(min=tier.lo)
    ell, order = np.nonzero(np.arange(tier.hi)[:, None] >= lowest_ell)
    return ell, order


def _products(left: Real, right: Real, ell: Integer, spectra: Real) -> Real:
    """Return ``sum_n spectra[ell_n] left_an right_bn`` for each spectrum."""
    if len(spectra) == 1:
        return ((left * spectra[0, ell]) @ right.T)[None]
    # One product at each multipole serves every spectrum.
    multipoles, starts = np.unique(ell, return_index=True)
    runs = map(slice, starts, [*starts[1:], None])
    by_multipole = np.array([left[:, run] @ right[:, run].T for run in runs])
    return np.tensordot(spectra[:, multipoles], by_multipole, 1)
