"""Gaussian skies on the observed pixels."""

from collections.abc import Sequence

import numpy as np

from purecl_nb.inputs.aliasing import Aliasing
from purecl_nb.inputs.survey import Survey
from purecl_nb.inputs.theory import Theory
from purecl_nb.maths.arrays import Real
from purecl_nb.maths.transforms import Patch


def simulate(
    survey: Survey, theory: Theory, *, seed: int | Sequence[int], noise: bool = True
) -> Real:
    """Return one random (Q, U) map in uK: (2, npix), RING, NaN where unobserved.

    The sky is smoothed by the survey's `transfer` and sampled at the pixel centres.
    With a pixel window, it also holds the mean power that pixel averages alias.
    It is the same for a given seed with or without `noise`.
    """
    rng = np.random.default_rng(seed)
    signal = Aliasing(survey).signal(theory)
    qu = random_sky(Patch(survey.nside, survey.pixels), signal, rng)
    if noise:
        qu += survey.noise * rng.standard_normal(qu.shape)
    return survey.expand(qu, fill=np.nan)


def random_sky(patch: Patch, spectra: Real, rng: np.random.Generator) -> Real:
    """Return (Q, U) on a patch, for the spectra (EE, BB)."""
    m = patch.orders(spectra.shape[1] - 1)
    alm = rng.standard_normal((m.size, 2, 2 * spectra.shape[1])).view(complex)
    alm[m == 0] = alm[m == 0].real * np.sqrt(2)
    alm *= np.sqrt(spectra / (2 * patch.stride))
    return patch.synthesis(alm.swapaxes(0, 1), (2,))
