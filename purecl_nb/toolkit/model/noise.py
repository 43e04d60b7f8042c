"""The noise of a map: white with a 2x2 covariance in each pixel, red, and filtered."""

import copy
from typing import Any

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.toolkit.maths.solvers import root_times
from purecl_nb.toolkit.survey.filters import Filter, pixel_product
from purecl_nb.toolkit.survey.survey import Survey


class Noise:
    """The two parts of a survey's noise, each on the pixels that feed its filter.

    The white part has the 2x2 covariance `white` in each pixel. The red part is
    `sigma` times an isotropic field whose E and B both have the spectrum `red`. A
    filter acts on the red part as on the sky, and on the white part as it says.
    `sigma` follows the depth: it is the RMS of a pixel that has the nominal area.
    """

    def __init__(self, survey: Survey) -> None:
        self.filter, spectrum = survey.filter, survey.noise_spectrum
        white = self.filter.covariance if self.filter else survey.pixel_covariance
        pixels = self.filter.sky if self.filter else survey.pixels
        areas = survey.grid.relative_areas(pixels)
        self.sigma: Real = np.sqrt(areas * (white[0] + white[2]) / 2)
        self.white: Real = white
        self.red: Real | None = None
        self._area = survey.pixel_area
        if spectrum is not None:  # a spectrum that dips under 1 lowers the white part
            floor = min(spectrum.min(), 1.0)
            self.white = floor * white
            red = survey.pixel_area * (spectrum - floor)
            self.red = np.r_[0, 0, red[2 : None if floor < 1 else survey.lmax + 1]]
        self._observed: Any = slice(None)
        if self.filter:
            self._observed = np.searchsorted(self.filter.sky, survey.pixels)

    def rescaled(self, level: float, red: Real | None) -> "Noise":
        """Return this noise with its white part times `level`, and another `red`.

        If it had no red part, the new one is no stronger in a shallow pixel than in a
        typical one. Such a pixel's excess is mostly white, from its few samples.
        """
        noise = copy.copy(self)
        noise.white, noise.red = level * self.white, red
        if self.red is None:
            noise.sigma = self.sigma.clip(max=np.median(self.sigma[self._observed]))
        return noise

    def red_end(self, faint: float) -> int:
        """Return the l from which `red` is under `faint` of the white level."""
        if self.red is None:
            return 0
        return int(np.flatnonzero(self.red > faint * self._area).max(initial=0)) + 1

    def unfiltered(self, qu: Real) -> Real:
        """Multiply (Q, U) on the footprint by the white part before any filter."""
        return pixel_product(self.white[:, self._observed], qu)

    def times(self, qu: Real) -> Real:
        """Multiply (Q, U) on the footprint by the white part's covariance."""
        if not self.filter:
            return self.unfiltered(qu)
        before, after = self.around_filter(qu, self.filter.adjoint(qu))
        return self.filter(before) + after

    def around_filter(self, qu: Real, back: Real) -> tuple[Real, Real]:
        """Return a and b for which `times` is ``F a + b``, given ``back = F^T qu``.

        A caller that filters the sky too can then share the products with F.
        """
        weighted = pixel_product(self.white, back)
        if not self.filter or self.filter.noise == "applied":
            return weighted, np.zeros_like(qu)
        # F N is symmetric if N weighted the fit. Its mean with N F^T always is.
        before = np.zeros_like(back)
        before[..., self._observed] = self.unfiltered(qu) / 2
        return before, weighted[..., self._observed] / 2

    def products(self, maps: Real) -> Real:
        """Return ``u_a . N . u_b`` for the white part and many maps u."""
        total, pixels = np.zeros((len(maps), len(maps))), maps.shape[-1]
        step = pixels if self.filter else 2**13  # in double precision at once
        for start in range(0, pixels, step):
            block = maps[..., start : start + step].astype(float)
            if self.filter:
                image = self.times(block)
            else:
                image = pixel_product(self.white[:, start : start + step], block)
            total += block.reshape(len(maps), -1) @ image.reshape(len(maps), -1).T
        return total

    def resembles(self, other: "Noise") -> bool:
        """Tell whether two noises have the same pattern and filter, at any level."""
        if not same_filter(self.filter, other.filter):
            return False
        if self.filter and other.filter and self.filter.noise != other.filter.noise:
            return False
        if self.white.shape != other.white.shape:
            return False
        return all(
            np.allclose(ours / ours.max(), theirs / theirs.max(), rtol=1e-6, atol=0)
            for ours, theirs in [(self.white, other.white), (self.sigma, other.sigma)]
        )

    def draw(self, rng: np.random.Generator) -> Real:
        """Return a random (Q, U) of the white part, on the footprint."""
        if self.filter and self.filter.noise == "binned":
            sigma = np.sqrt(self.white[::2, self._observed].mean(axis=0))
            unit = rng.standard_normal((2, sigma.size))
            return sigma * root_times(lambda x: self.times(x / sigma) / sigma, unit)
        (qq, qu, uu), (x, y) = self.white, rng.standard_normal((2, self.sigma.size))
        slope = np.divide(qu, qq, out=np.zeros_like(qq), where=qq > 0)
        q = np.sqrt(qq) * x
        drawn = np.array([q, slope * q + np.sqrt(uu - slope * qu) * y])
        return self.filter(drawn) if self.filter else drawn


def same_filter(one: Filter | None, other: Filter | None) -> bool:
    """Tell whether two maps went through the same filter, or both through none."""
    if one and other:
        return one.matches(other.fingerprint)
    return one is other
