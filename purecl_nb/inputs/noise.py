"""The noise of a map: white with a 2x2 covariance in each pixel, red, and filtered."""

from typing import TYPE_CHECKING, Any

import numpy as np

from purecl_nb.inputs.filters import pixel_product
from purecl_nb.maths.arrays import Real
from purecl_nb.maths.conjugate import root_times

if TYPE_CHECKING:
    from purecl_nb.inputs.survey import Survey


def relative_spectrum(
    lmax: int, knee: float | None, slope: float | None, measured: Any
) -> Real | None:
    """Return N_l over the white level from l = 0 to `lmax`, or None for white noise.

    A measured spectrum that ends sooner keeps its last value.
    """
    if (knee is None) != (slope is None):
        raise ValueError("red noise needs both a knee and a slope, such as 50 and -2.5")
    if knee is not None and slope is not None:
        if measured is not None:
            raise ValueError("give either a knee and slope or a noise_spectrum")
        if not (0 < knee < np.inf and -20 < slope < 0):
            raise ValueError(
                "the knee must be a positive multipole and the slope negative, as in "
                f"1 + (l / 50)^-2.5, not {knee} and {slope}"
            )
        measured = 1 + (np.arange(lmax + 1).clip(min=2) / knee) ** slope
    if measured is None:
        return None
    spectrum = np.array(measured, dtype=float)
    if spectrum.ndim != 1 or spectrum.size < 3:
        raise ValueError("noise_spectrum must be a flat list of N_l, from l = 0")
    spectrum[:2] = spectrum[2]
    if not np.all(np.isfinite(spectrum) & (spectrum > 0)):
        raise ValueError("noise_spectrum must be positive and finite from l = 2")
    if not 0.1 < spectrum[2:].min() < 10 and not 0.5 < spectrum[-1] < 2 and not knee:
        raise ValueError(
            "noise_spectrum is N_l over the white level, so it must tend to about 1, "
            f"but it ends at {spectrum[-1]:.3g}"
        )
    return np.pad(spectrum, (0, lmax), mode="edge")[: lmax + 1]


def checked_covariance(covariance: Real) -> Real:
    """Return each pixel's (QQ, QU, UU) as floats, if every one is positive definite."""
    qq, qu, uu = covariance = np.array(covariance, dtype=float)
    if bad := np.count_nonzero(~((qq > 0) & (qu**2 < qq * uu) & (uu < np.inf))):
        raise ValueError(
            f"the noise's QQ, QU and UU are not a covariance in {bad} pixels: QQ and "
            "UU must be positive, and their product over QU squared"
        )
    return covariance


class Noise:
    """The two parts of a survey's noise, each on the pixels that feed its filter.

    The white part has the 2x2 covariance `white` in each pixel. The red part is
    `sigma` times an isotropic field whose E and B both have the spectrum `red`. A
    filter acts on the red part as on the sky, and on the white part as it says.
    """

    def __init__(self, survey: "Survey") -> None:
        self.filter, spectrum = survey.filter, survey.noise_spectrum
        white = self.filter.covariance if self.filter else survey.pixel_covariance
        self.sigma: Real = np.sqrt((white[0] + white[2]) / 2)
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
        back = pixel_product(self.white, self.filter.adjoint(qu))
        if self.filter.noise == "applied":
            return self.filter(back)
        # F N is symmetric if N weighted the fit. Its mean with N F^T always is.
        weighted = np.zeros_like(back)
        weighted[..., self._observed] = self.unfiltered(qu)
        return (self.filter(weighted) + back[..., self._observed]) / 2

    def gram(self, maps: Real) -> Real:
        """Return ``u_a . N . u_b`` for the white part and many maps u."""
        total, pixels = np.zeros((len(maps), len(maps))), maps.shape[-1]
        step = pixels if self.filter else 2**13  # in double precision at once
        for start in range(0, pixels, step):
            block = maps[..., start : start + step].astype(float)
            if self.filter:
                image = self.times(block)
            else:
                image = pixel_product(self.white[:, start : start + step], block)
            total += np.tensordot(block, image, ([1, 2], [1, 2]))
        return total

    def resembles(self, other: "Noise") -> bool:
        """Tell whether two noises have the same pattern and filter, at any level."""
        one, two = self.filter, other.filter
        if one and two:
            alike = one.matches(two.fingerprint) and one.noise == two.noise
        else:
            alike = one is two
        if not alike or self.white.shape != other.white.shape:
            return False
        ours, theirs = (x.white / x.white.max() for x in (self, other))
        return np.allclose(ours, theirs, rtol=1e-6, atol=0)

    def draw(self, rng: np.random.Generator) -> Real:
        """Return a random (Q, U) of the white part, on the footprint."""
        if self.filter and self.filter.noise == "binned":
            sigma = self.sigma[self._observed]
            unit = rng.standard_normal((2, sigma.size))
            return sigma * root_times(lambda x: self.times(x / sigma) / sigma, unit)
        (qq, qu, uu), (x, y) = self.white, rng.standard_normal((2, self.sigma.size))
        slope = np.divide(qu, qq, out=np.zeros_like(qq), where=qq > 0)
        q = np.sqrt(qq) * x
        drawn = np.array([q, slope * q + np.sqrt(uu - slope * qu) * y])
        return self.filter(drawn) if self.filter else drawn
