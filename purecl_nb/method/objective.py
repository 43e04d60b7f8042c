"""The two matrices that the method inverts, each a convolution plus pixel noise."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from purecl_nb.inputs.survey import Survey
from purecl_nb.maths.arrays import Real
from purecl_nb.maths.conjugate import dot
from purecl_nb.maths.transforms import Patch
from purecl_nb.method.coupling import noise_factors, signal_kernel

CORRELATION_LENGTH = np.radians(18)
"""Beyond this angle the sky's correlations are too weak to affect the best weights."""


@dataclass(eq=False)
class SignalPlusNoise:
    """The matrix that convolves fields with `kernel` and adds a multiple of each pixel.

    That multiple is `noise_factors`, one for each row, times `noise_power`, one for
    each pixel. If `symmetric`, the fields are known to depend on latitude alone.
    """

    patch: Patch
    spins: tuple[int, ...]
    kernel: Real
    noise_factors: Real
    noise_power: Real
    symmetric: bool = False

    def convolve(self, fields: Real, kernel: Real) -> Real:
        """Convolve fields of these spins with any kernel."""
        result = self.patch.convolve(fields, self.spins, kernel)
        return result / self.patch.stride if self.symmetric else result

    def apply(self, fields: Real) -> Real:
        """Multiply fields, of shape (rows, pixels), by the matrix."""
        noise = self.noise_factors[:, None] * self.noise_power
        return self.convolve(fields, self.kernel) + noise * fields


class Objective(SignalPlusNoise):
    """The mean pseudo-BB of the band ``lo <= l < hi``, as a quadratic form.

    The matrix is the paper's Q_s + Q_n, over the pixel area.

    Parameters
    ----------
    signal
        The smoothed (EE, BB). Give (BB, EE) and no counterterms for pseudo-EE.
    unresolved
        The white-noise level of the sky past the band limit, which is counted at the
        pixel scale only. Without it, the best weights of a deep survey oscillate from
        pixel to pixel so as to extrapolate the sky into the holes, and that works
        only if the sky really ends at the band limit.
    exact
        By default the transforms are thinned, which on a small patch is several times
        faster. That alters the form slightly, but keeps it positive and leaves pure
        weights pure, and the minimum feels the change only at second order.
    """

    def __init__(
        self,
        survey: Survey,
        signal: Real,
        lo: int,
        hi: int,
        *,
        counterterms: bool = True,
        unresolved: float = 0.0,
        exact: bool = False,
    ) -> None:
        signal, noise_power = _with_unresolved(survey, signal, unresolved)
        kernel = signal_kernel(signal, lo, hi, counterterms=counterterms)
        patch = Patch(survey.nside, survey.pixels)
        symmetric = not exact and patch.whole_rings and not np.ptp(survey.noise)
        if symmetric:  # m = 0 is the only order needed
            patch = Patch(survey.nside, survey.pixels, stride=kernel.shape[-1])
        elif not exact:
            patch = patch.thinned(CORRELATION_LENGTH)
        spins = (0, 1, 2) if counterterms else (0,)
        factors = noise_factors(lo, hi)[: len(kernel)]
        super().__init__(patch, spins, kernel, factors, noise_power, symmetric)

    def __call__(self, weights: Real) -> float:
        """Return the mean pseudo-bandpower, summed over m, for these weights."""
        return self.patch.pixel_area * dot(weights, self.apply(weights))


class DataCovariance(SignalPlusNoise):
    """The covariance of (Q, U), times the pixel area.

    Only its small scales are thinned. The E modes that span the patch have long
    correlations, and an inverse that missed them would take them for B.
    """

    def __init__(self, survey: Survey, signal: Real) -> None:
        self._whole = Patch(survey.nside, survey.pixels)
        patch = self._whole.thinned(CORRELATION_LENGTH)
        kernel = np.eye(2)[..., None] * signal
        noise_power = survey.pixel_area * survey.noise**2
        super().__init__(patch, (2,), kernel, np.ones(2), noise_power)
        fade = 4 / CORRELATION_LENGTH  # in l: the rest then has short correlations
        large = kernel * ndtr(4 - np.arange(kernel.shape[-1]) / fade)
        self._large, self._small = large[..., : int(9 * fade)], kernel - large

    def apply(self, fields: Real) -> Real:
        """Multiply (Q, U) by the matrix."""
        if self.patch.stride == 1:
            return super().apply(fields)
        large = self._whole.convolve(fields, self.spins, self._large)
        return large + self.convolve(fields, self._small) + self.noise_power * fields


def _with_unresolved(survey: Survey, signal: Real, level: float) -> tuple[Real, Real]:
    """Add white noise, then take most of it out again below the Nyquist multipole."""
    low_pass = 1 - (np.arange(signal.shape[1]) / (2.4 * survey.nside)) ** 4
    noise_power = survey.pixel_area * survey.noise**2 + level
    return signal - 0.95 * level * low_pass.clip(min=0), noise_power
