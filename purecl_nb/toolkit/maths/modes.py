"""Gaussian fields on a patch: random ones, and the few modes that describe them."""

from collections.abc import Iterator

import numpy as np

from purecl_nb.core.arrays import Complex, Real
from purecl_nb.toolkit.maths.grid import Grid
from purecl_nb.toolkit.maths.patch import Patch

_SPARE_TRIALS = 10  # vectors, which make the last of the leading modes accurate


def mode_count(fsky: float, grid: Grid, lo: int, hi: int) -> int:
    """Return how many modes describe a band on a fraction `fsky` of the sky.

    A patch of radius R blurs multipoles by about 4 / R, which widens the band.
    """
    blur = 4 / np.arccos(1 - 2 * fsky)
    count = fsky * ((hi + blur) ** 2 - max(lo - blur, 0) ** 2) + 6
    return min(int(count), hi**2 - lo**2, round(2 * grid.npix * fsky))


class Modes:
    """Fields with given spectra (EE, BB), each described by a real vector.

    The field of a vector of unit Gaussians is a random sky with those spectra.
    """

    def __init__(self, patch: Patch, spectra: Real) -> None:
        ell = np.flatnonzero(spectra.any(axis=0))
        self.patch, self.lmin, self.lmax = patch, int(ell[0]), int(ell[-1])
        m = patch.orders(self.lmax)[:, None]
        power = spectra[:, None, : self.lmax + 1] * (np.arange(self.lmax + 1) >= m)
        scale = np.sqrt(power / patch.multiplicity(m)).repeat(2, axis=-1)
        scale[:, 0, 1::2] = 0  # at m = 0 there is no imaginary part
        self._used = scale > 0
        self._scale = scale[self._used]
        self._count = np.broadcast_to(patch.multiplicity(m), scale.shape)[self._used]
        self.size = self._scale.size

    def harmonics(self, vector: Real) -> Complex:
        """Return the harmonics (E, B)."""
        parts = np.zeros(self._used.shape)
        parts[self._used] = self._scale * vector
        return parts.view(complex)

    def field(self, vector: Real) -> Real:
        """Return (Q, U) on the patch."""
        return self.patch.synthesis(self.harmonics(vector), (2,))

    def leading(self, count: int, weight: Real | float = 1.0) -> Real:
        """Return, as orthonormal rows, the vectors that a weighted patch sees best.

        Only the space that they span is defined, so nothing may rest on their signs.
        """
        if count >= self.size:
            return np.eye(self.size)
        # On a symmetric patch, modes come in equal pairs. If the cut fell inside one,
        # rounding would decide which is kept, so the weight is made slightly uneven.
        uneven = weight * (1 + 1e-3 * np.cos(np.arange(self.patch.pixels.size) ** 2))
        per_pixel = uneven * self.patch.relative_areas

        def seen(vector: Real) -> Real:
            alm = self.patch.analysis(per_pixel * self.field(vector), (2,), self.lmax)
            return self._scale * self._count * alm.view(float)[self._used]

        # One step of subspace iteration from a fixed start. The same images give the
        # operator within their span, so it need not be applied a second time.
        trials = min(count + _SPARE_TRIALS, self.size)
        start = np.random.default_rng(0).standard_normal((trials, self.size))
        basis, images = np.linalg.qr(np.array([seen(x) for x in start]).T)
        _, rotation = np.linalg.eigh(np.linalg.solve(start @ basis, images.T))
        best_first = rotation.T[::-1]
        return best_first[:count] @ basis.T

    def probes(
        self,
        summed: int,
        drawn: int,
        rng: np.random.Generator,
        weight: Real | float = 1.0,
    ) -> Iterator[Real]:
        """Yield the `summed` leading vectors, and then `drawn` random ones.

        The random ones are orthogonal to the others. So a sum over every mode is, on
        average, the sum over the first plus the mean over the second.
        """
        leading = self.leading(summed, weight) if summed else np.zeros((0, self.size))
        yield from leading
        for _ in range(drawn):
            vector = rng.standard_normal(self.size)
            yield vector - (leading @ vector) @ leading
