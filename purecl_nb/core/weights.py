"""Weights for every band, and the pure weights of a given window."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from purecl_nb.core.arrays import Complex, Real
from purecl_nb.core.bands import Bands, is_guard, with_guards
from purecl_nb.toolkit.files.layout import flattened
from purecl_nb.toolkit.files.sky import is_missing
from purecl_nb.toolkit.maths.patch import Patch
from purecl_nb.toolkit.running.limits import require_memory
from purecl_nb.toolkit.survey.survey import Survey

_RINGING = 150.0  # a window's ringing has faded this many radians away, over lmax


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
class Weights:
    """The weights of an estimator.

    Attributes
    ----------
    sets
        The distinct sets of weights, which between them serve every multipole from 2
        to the survey's band limit. Neighbouring bands may share a set.
    """

    survey: Survey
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
    survey: Survey, window: ArrayLike, bands: Bands, *, counterterms: bool = True
) -> Weights:
    """Return the weights W0 = `window`, W1 = eth W0 and W2 = eth eth W0, for all bands.

    Parameters
    ----------
    window
        A whole map. It and its slope must go to zero at the footprint's edges and
        holes, over several pixels, or E will still leak into B.
    counterterms
        If false, use the window alone, as the ordinary pseudo-Cl estimator does.

    Notes
    -----
    The derivatives come from the window's harmonics up to the grid's band limit,
    refined by three Jacobi iterations, as in NaMaster. They are zeroed where the window
    is. Within a few pixels of a pole, where the sums are least exact, they ring. A
    patch that is narrow in longitude needs only some of the orders m.
    """
    with_guards(survey, bands)
    own, flat = flattened(window, "the window", survey.grid)
    if flat.ndim != 1:
        raise ValueError(f"the window must be one whole map, not {np.shape(window)}")
    values, whole = survey.cut(window), np.asarray(flat)
    if not values.any():
        raise ValueError("the window is zero over the whole footprint")
    outside = np.abs(whole) > 1e-6 * np.abs(values).max()
    outside[own.places(survey.pixels)] = False
    if spilt := np.count_nonzero(~is_missing(whole[outside])):
        warnings.warn(
            f"the window is not zero in {spilt} unobserved pixels: it is cut off "
            "there, and the sharp edge will leak E into B",
            stacklevel=2,
        )
    b = values[None]
    if counterterms:
        b = np.vstack([b, _derivatives(survey, values) * (values != 0)])
    return Weights(survey, bands, (BandWeights(2, survey.lmax + 1, values, b),))


def _derivatives(survey: Survey, window: Real) -> Real:
    """Return eth and eth eth of a window that is zero outside the footprint."""
    grid, lmax = survey.grid, survey.grid.lmax
    # Thinning repeats the window round the pole. The copies must lie on the pixels.
    whole = Patch(grid, survey.pixels)
    patch = whole.every(grid.symmetry(at_most=whole.stride_for(_RINGING / lmax)))
    alm = _refined_harmonics(patch, window, lmax)
    raised, ell = np.array([alm, np.zeros_like(alm)]), np.arange(lmax + 1.0)
    rows = []
    for spin in (1, 2):
        raised[0] *= np.sqrt(np.maximum((ell - spin + 1) * (ell + spin), 0))
        rows.append(patch.synthesis(raised, (spin,)))
    return np.vstack(rows)


def _refined_harmonics(patch: Patch, window: Real, lmax: int) -> Complex:
    """Return a window's harmonics after three Jacobi iterations: (orders, lmax + 1).

    They have to see that it is zero outside the patch, so they run on one whole period
    of its rings, and of some more each way.
    """
    grid, stride = patch.grid, patch.stride
    arcs = grid.belt(patch.pixels, spare=16, sectors=stride)
    size = sum(map(len, arcs))
    require_memory(120 * size, "a window's derivatives", "use coarser pixels")
    pixels = np.concatenate([np.arange(arc.start, arc.stop) for arc in arcs])
    belt = Patch(grid, pixels, stride=stride)
    areas, kept = belt.relative_areas, patch.orders(lmax).size

    plain_sum = np.zeros((1, belt.orders(lmax).size, lmax + 1), complex)
    plain_sum[:, :kept] = patch.analysis(patch.relative_areas * [window], (0,), lmax)
    alm = plain_sum.copy()
    for _ in range(3):
        # Synthesis gives all the copies at once, so one period holds one whole window.
        alm += plain_sum - belt.analysis(areas * belt.synthesis(alm, (0,)), (0,), lmax)
    return alm[0, :kept]
