"""The quantity that the weights minimise: the mean of a pseudo-bandpower."""

import numpy as np

from purecl_nb.inputs.survey import Survey
from purecl_nb.maths.arrays import Real
from purecl_nb.maths.conjugate import dot
from purecl_nb.maths.transforms import Patch
from purecl_nb.method.coupling import noise_factors, signal_kernel

CORRELATION_LENGTH = np.radians(18)
"""Beyond this angle the sky's correlations are too weak to affect the best weights."""


class Objective:
    """The mean pseudo-BB of the band ``lo <= l < hi``, as a quadratic form.

    `signal` is the smoothed (EE, BB); give (BB, EE) and no counterterms for pseudo-EE.
    Unless `exact`, the transforms are thinned, which on a small patch is several
    times faster. That alters the form slightly, but keeps it positive and leaves
    pure weights pure, and the minimum feels the change only at second order.

    `unresolved` is the white-noise level of the sky past the band limit. It is counted
    at the pixel scale only. Without it, the best weights of a deep survey oscillate
    from pixel to pixel so as to extrapolate the sky into the holes, which works only
    if the sky really ends at the band limit.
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
        self.patch = patch = Patch(survey.nside, survey.pixels)
        self.spins = (0, 1, 2) if counterterms else (0,)
        # Add white noise, then take most of it out again below the Nyquist multipole.
        low_pass = 1 - (np.arange(signal.shape[1]) / (2.4 * survey.nside)) ** 4
        signal = signal - 0.95 * unresolved * low_pass.clip(min=0)
        self.noise_power = survey.pixel_area * survey.noise**2 + unresolved
        self.kernel = signal_kernel(signal, lo, hi, counterterms=counterterms)
        self.noise_factors = noise_factors(lo, hi)[: len(self.kernel), None]
        if exact:
            return
        if patch.whole_rings and np.ptp(survey.noise) == 0:
            # The weights depend on latitude alone, so m = 0 is the only order needed.
            stride = self.kernel.shape[-1]
            self.patch = Patch(survey.nside, survey.pixels, stride=stride)
            self.kernel /= stride
        else:
            self.patch = patch.thinned(CORRELATION_LENGTH)

    def apply(self, weights: Real) -> Real:
        """Multiply weights, shape (rows, pixels), by Q_s + Q_n over the pixel area."""
        signal = self.patch.convolve(weights, self.spins, self.kernel)
        return signal + self.noise_factors * self.noise_power * weights

    def __call__(self, weights: Real) -> float:
        """Return the mean pseudo-bandpower, summed over m, for these weights."""
        return self.patch.pixel_area * dot(weights, self.apply(weights))
