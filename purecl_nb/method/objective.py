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
    """

    def __init__(
        self,
        survey: Survey,
        signal: Real,
        lo: int,
        hi: int,
        *,
        counterterms: bool = True,
        exact: bool = False,
    ) -> None:
        patch = Patch(survey.nside, survey.pixels)
        self.patch = patch if exact else patch.thinned(CORRELATION_LENGTH)
        self.spins = (0, 1, 2) if counterterms else (0,)
        self.kernel = signal_kernel(signal, lo, hi, counterterms=counterterms)
        self.noise_factors = noise_factors(lo, hi)[: len(self.kernel), None]
        self.noise_power = survey.pixel_area * survey.noise**2

    def apply(self, weights: Real) -> Real:
        """Multiply weights, shape (rows, pixels), by Q_s + Q_n over the pixel area."""
        signal = self.patch.convolve(weights, self.spins, self.kernel)
        return signal + self.noise_factors * self.noise_power * weights

    def __call__(self, weights: Real) -> float:
        """Return the mean pseudo-bandpower, summed over m, for these weights."""
        return self.patch.pixel_area * dot(weights, self.apply(weights))
