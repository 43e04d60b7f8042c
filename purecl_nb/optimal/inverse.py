"""The inverse covariance of a survey's maps, and the modes it is applied to."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from purecl_nb.inputs.aliasing import Aliasing
from purecl_nb.inputs.survey import Survey
from purecl_nb.inputs.theory import Theory
from purecl_nb.maths.arrays import Real
from purecl_nb.maths.conjugate import Operator, deflated, solve
from purecl_nb.maths.transforms import Patch
from purecl_nb.method.objective import DataCovariance
from purecl_nb.method.preconditioners import two_level

TOLERANCE = 1e-2
MAX_STEPS = 1000
LARGEST_MODES = 20  # E modes that span the patch, and far outshine all the others


class InverseCovariance:
    """Multiplies (Q, U) on the observed pixels by C^-1, by conjugate gradients."""

    def __init__(self, survey: Survey, theory: Theory) -> None:
        self.survey, self.patch = survey, Patch(survey.nside, survey.pixels)
        self._matrix = DataCovariance(survey, Aliasing(survey).signal(theory))

    @threadpool_limits.wrap(limits=1, user_api="blas")  # threads would reorder sums
    def __call__(self, qu: Real) -> Real:
        solution, _, converged = solve(
            self._matrix.apply, qu, self._precondition, TOLERANCE, MAX_STEPS
        )
        if not converged:
            warnings.warn(
                f"the inverse covariance did not converge in {MAX_STEPS} steps",
                stacklevel=2,
            )
        return self.survey.pixel_area * solution

    @cached_property
    def _precondition(self) -> Operator:
        modes = Modes(
            self.patch, np.outer([1, 0], np.r_[0, 0, 1 / np.arange(2, 30) ** 2])
        )
        largest = [
            modes.field(x) for x in modes.leading(LARGEST_MODES, self.survey.noise)
        ]
        return deflated(
            self._matrix.apply, two_level(self._matrix, 1.0), np.array(largest)
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave the preconditioner out: each process builds its own."""
        return {name: x for name, x in vars(self).items() if name != "_precondition"}


def sky_response(patch: Patch, qu: Real, lmax: int) -> Real:
    """Return how the mean square of ``qu . map`` depends on EE, BB and EB at each l."""
    alm = patch.analysis(qu / patch.pixel_area, (2,), lmax)
    (ee, eb), (_, bb) = patch.cross_spectra(alm, alm)
    return np.array([ee, bb, 2 * eb])


def mode_count(survey: Survey, lo: int, hi: int) -> int:
    """Return how many modes describe a band on the footprint.

    A patch of radius R blurs multipoles by about 4 / R, which widens the band.
    """
    blur = 4 / np.arccos(1 - 2 * survey.fsky)
    count = survey.fsky * ((hi + blur) ** 2 - max(lo - blur, 0) ** 2) + 6
    return min(int(count), hi**2 - lo**2, 2 * survey.pixels.size)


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

    def field(self, vector: Real) -> Real:
        """Return (Q, U) on the observed pixels."""
        parts = np.zeros(self._used.shape)
        parts[self._used] = self._scale * vector
        return self.patch.synthesis(parts.view(complex), (2,))

    def leading(self, count: int, noise: Real) -> Real:
        """Return, as orthonormal rows, the vectors that the survey sees best."""
        weight = noise.min() / noise

        def seen(vector: Real) -> Real:
            alm = self.patch.analysis(weight * self.field(vector), (2,), self.lmax)
            return self._scale * self._count * alm.view(float)[self._used]

        # One step of subspace iteration from a fixed start, then Rayleigh-Ritz.
        start = np.random.default_rng(0).standard_normal(
            (min(count + 10, self.size), self.size)
        )
        basis = np.linalg.qr(np.array([seen(x) for x in start]).T)[0].T
        rotation = np.linalg.eigh(np.array([seen(x) for x in basis]) @ basis.T)[1]
        return rotation[:, ::-1][:, :count].T @ basis
