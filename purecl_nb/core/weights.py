"""The three weights of every band, and the pure weights of a window (section IV)."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from purecl_nb.core.arrays import Complex, Integer, Real
from purecl_nb.core.bands import Bands, is_guard, with_guards
from purecl_nb.core.sphere import Patch
from purecl_nb.core.survey import Survey

_RINGING = 150.0  # a window's ringing has faded this many radians away, over lmax
_SPARE_RINGS = 16  # beyond the patch, on which a window must be seen to be zero

AnySurvey = TypeVar("AnySurvey", bound=Survey)


@dataclass(frozen=True, eq=False, repr=False)
class Convergence:
    """The record of one solve.

    Attributes
    ----------
    history
        The mean pseudo-bandpower after each step, with ``sum(Omega W0) = 1``.
    converged
        Whether it met the stopping rule within the steps allowed.
    """

    history: Real
    converged: bool

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return len(self.history)

    def __repr__(self) -> str:
        return f"{'' if self.converged else 'NOT '}converged in {self.steps} steps"


@dataclass(frozen=True, eq=False, repr=False)
class BandWeights:
    """The weights used for ``lo <= l < hi``, with a column for each observed pixel.

    They are windows on the sky, so the pixels' areas are not in them.

    Attributes
    ----------
    e
        The weight for E modes.
    b
        The weights for B modes, as the rows W0, Re W1, Im W1, Re W2, Im W2. Without
        counterterms there is only W0.
    e_convergence
        How the optimiser fared with the E weight, if it made it.
    b_convergence
        The same for the B weights.
    """

    lo: int
    hi: int
    e: Real
    b: Real
    e_convergence: Convergence | None = None
    b_convergence: Convergence | None = None

    @property
    def w0(self) -> Real:
        """The spin-0 weight for B modes."""
        return self.b[0]

    @property
    def w1(self) -> Complex:
        """The spin-1 counterterm's weight, which is eth W0 if the weights are pure."""
        return self.b[1] + 1j * self.b[2] if len(self.b) > 1 else 0j * self.w0

    @property
    def w2(self) -> Complex:
        """The spin-2 counterterm's weight, which is eth W1 if the weights are pure."""
        return self.b[3] + 1j * self.b[4] if len(self.b) > 1 else 0j * self.w0

    def __repr__(self) -> str:
        kind = "counterterms" if len(self.b) > 1 else "ordinary"
        text = f"l {self.lo}-{self.hi}: {kind}"
        if self.b_convergence is None:
            return text
        return f"{text}; B {self.b_convergence}, E {self.e_convergence}"


@dataclass(frozen=True, eq=False, repr=False)
class Weights(Generic[AnySurvey]):
    """The weights of an estimator.

    Attributes
    ----------
    sets
        The distinct sets of weights, which between them serve every multipole from 2
        to the survey's band limit. Neighbouring bands may share a set.
    """

    survey: AnySurvey
    bands: Bands
    sets: tuple[BandWeights, ...]

    def at(self, ell: float) -> BandWeights:
        """Return the set of weights used at a multipole."""
        for weights in self.sets:
            if weights.lo <= ell < weights.hi:
                return weights
        raise ValueError(f"l = {ell} is outside 2 to {self.survey.lmax}")

    @property
    def converged(self) -> bool:
        """False if the optimiser ran out of steps on the set of a requested band."""
        sets = [s for s in self.sets if not is_guard(self.bands, s.lo, s.hi)]
        records = [r for s in sets for r in (s.e_convergence, s.b_convergence)]
        return all(record is None or record.converged for record in records)

    def __repr__(self) -> str:
        return "\n  ".join([f"Weights for {self.survey}", *map(repr, self.sets)])


def pure_weights(
    survey: Survey, window: Real, bands: Bands, *, counterterms: bool = True
) -> Weights:
    r"""Return the pure weights of a window, the same for every band (Eq. 15).

    .. math:: W_1 = \eth W_0, \qquad W_2 = \eth\eth W_0

    Parameters
    ----------
    window
        W0 at each observed pixel. It and its slope must go to zero at the
        footprint's edges and holes, over several pixels, or E will still leak into B.
    counterterms
        If false, use the window alone, as the ordinary pseudo-Cl estimator does.

    Notes
    -----
    The derivatives come from the window's harmonics up to the grid's band limit, by
    Eq. 3. They are zeroed where the window is. Within a few pixels of a pole, where the
    sums are least exact, they ring.
    """
    with_guards(survey, bands)  # refuses bands that the survey cannot support
    b = window[None]
    if counterterms:
        lmax = survey.resolved
        patch = _repeated(survey.patch(), gap=_RINGING / lmax)
        gradient, ell = _refined_harmonics(patch, window, lmax), np.arange(lmax + 1.0)
        for spin in (1, 2):
            gradient = gradient * np.sqrt(((ell - spin + 1) * (ell + spin)).clip(min=0))
            derivative = patch.synthesis(np.array([gradient, 0 * gradient]), (spin,))
            b = np.vstack([b, derivative * (window != 0)])
    return Weights(survey, bands, (BandWeights(2, survey.lmax + 1, window, b),))


def _repeated(patch: Patch, gap: float) -> Patch:
    """Thin the orders, so that the copies stand `gap` apart and lie on the pixels."""
    common = np.gcd.reduce(patch.sphere.nphi)
    strides = range(1, patch.stride_for(gap) + 1)
    return patch.every(max(stride for stride in strides if common % stride == 0))


def _refined_harmonics(patch: Patch, window: Real, lmax: int) -> Complex:
    """Return a window's harmonics, (orders, lmax + 1), after three Jacobi iterations.

    NaMaster refines them likewise. The iterations have to see that the window is zero
    outside the patch, so they run on a belt round it. Synthesis gives all the copies at
    once, so one period of that belt holds one whole window.
    """
    belt = type(patch)(patch.grid, _belt_pixels(patch), stride=patch.stride)
    areas, kept = belt.relative_areas, patch.orders(lmax).size
    plain_sum = np.zeros((1, belt.orders(lmax).size, lmax + 1), complex)
    plain_sum[:, :kept] = patch.analysis(patch.relative_areas * [window], (0,), lmax)
    alm = plain_sum.copy()
    for _ in range(3):
        alm += plain_sum - belt.analysis(areas * belt.synthesis(alm, (0,)), (0,), lmax)
    return alm[0, :kept]


def _belt_pixels(patch: Patch) -> Integer:
    """Return one period of the patch's rings, and of some more each way."""
    first, last = patch.sphere.holding(patch.pixels[[0, -1]])
    rings = slice(max(first - _SPARE_RINGS, 0), last + _SPARE_RINGS + 1)
    starts = patch.sphere.start[rings]
    lengths = patch.sphere.nphi[rings] // patch.stride
    return np.concatenate(list(map(np.arange, starts, starts + lengths)))
