"""The weights with the least mean pseudo-bandpower (sections V and VII, App. C)."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import Bands, is_guard, measured_bands, with_guards
from purecl_nb.core.conjugate import Operator, solve
from purecl_nb.core.objective import Objective, SignalPlusNoise, diagonal, two_level
from purecl_nb.core.survey import Survey, Theory
from purecl_nb.core.warning import warn
from purecl_nb.core.weights import BandWeights, Convergence, Weights

Preconditioner = Callable[[SignalPlusNoise], Operator]

TOLERANCE = 4e-3
MAX_STEPS = 1000
GUARD_STEPS = 60  # a guard band is dropped, so rough weights will do for it
GUARD_TOLERANCE = 10  # times that of the other bands
RESIDUAL_BYTES = 2**27  # for a solve's past residuals


class Range(NamedTuple):
    """The multipoles that one set of weights is optimised for."""

    lo: int
    hi: int
    guard: bool


def optimize_weights(
    survey: Survey,
    theory: Theory,
    bands: Bands,
    *,
    counterterms: bool = True,
    share: float = 1.5,
    map: Callable[..., Iterable[BandWeights]] = map,
) -> Weights:
    """Return the E and B weights that minimise each band's mean pseudo-bandpower.

    Parameters
    ----------
    counterterms
        If false, optimise W0 alone, for the ordinary pseudo-Cl estimator.
    share
        Neighbouring bands share their weights while their highest edge is at most
        this many times their lowest. With 1, every band has its own.
    map
        Runs the independent solves. An executor's `map` runs them side by side.
    """
    best = partial(
        best_weights,
        partial(Objective, survey),
        survey.signal(theory),
        counterterms=counterterms,
        tolerance=default_tolerance(survey),
    )
    return gathered(survey, bands, map(best, shared_ranges(survey, bands, share)))


def best_weights(
    objective: Callable[..., Objective],
    signal: Real,
    multipoles: Range,
    *,
    counterterms: bool,
    tolerance: float,
    max_steps: int = MAX_STEPS,
    preconditioner: Preconditioner = two_level,
) -> BandWeights:
    """Return one set of weights. `objective` is `Objective`, with its survey given."""
    lo, hi, guard = multipoles
    if guard:
        tolerance, max_steps = tolerance * GUARD_TOLERANCE, min(max_steps, GUARD_STEPS)
    least = partial(
        minimize,
        preconditioner=preconditioner,
        tolerance=tolerance,
        max_steps=max_steps,
    )
    e, e_record = least(objective(signal[::-1], lo, hi, counterterms=False))
    b, b_record = least(objective(signal, lo, hi, counterterms=counterterms))
    return BandWeights(lo, hi, e[0], b, e_record, b_record)


def minimize(
    objective: Objective,
    *,
    preconditioner: Preconditioner = two_level,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> tuple[Real, Convergence]:
    r"""Return the weights with the least objective, as an array (rows, pixels).

    Let v be 1 on W0 and 0 on the counterterms. The constraint (Eq. C1) and the minimum
    (Eq. C10) are then

    .. math:: \Omega\, v^T w = 1, \qquad w \propto (Q_s + Q_n)^{-1} v.

    Conjugate gradients find it. They stop when the last third of their steps have
    lowered the objective by a fraction under `tolerance`, or after `max_steps`.
    """
    area = objective.patch.pixel_area
    v = np.zeros((len(objective.kernel), objective.patch.pixels.size))
    v[0] = 1
    memory = 0 if preconditioner is diagonal else RESIDUAL_BYTES  # the paper's is plain
    precondition = preconditioner(objective)
    weights, gains, converged = solve(
        objective.apply, v, precondition, tolerance, max_steps, memory=memory
    )
    normalised = weights / (area * weights[0].sum())
    record = Convergence(1 / (area * gains), converged)
    return normalised / objective.patch.relative_areas, record


def default_tolerance(survey: Survey) -> float:
    """Return `TOLERANCE`, or less below 4 uK-arcmin, where the last steps crawl."""
    return TOLERANCE * float(np.clip(np.sqrt(survey.depth / 4), 0.25, 1))


def shared_ranges(survey: Survey, bands: Bands, share: float) -> list[Range]:
    """Return the ranges to optimise for: the lower guard, then runs of whole bands.

    The last band's error depends on those of the two nearest guards above, so they get
    weights too, one set for both. The guards further off borrow that set.
    """
    requested = with_guards(survey, bands)[1]
    every = list(measured_bands(survey, bands))[: requested.stop + 2]
    ranges = every[: requested.start + 1]
    for lo, hi in every[requested.start + 1 :]:
        if hi <= share * ranges[-1][0] or ranges[-1][0] >= bands.edges[-1]:
            lo = ranges.pop()[0]
        ranges.append((lo, hi))
    return [Range(lo, hi, is_guard(bands, lo, hi)) for lo, hi in ranges]


def gathered(survey: Survey, bands: Bands, solved: Iterable[BandWeights]) -> Weights:
    """Return the sets of `shared_ranges` together, and warn of any unfinished solve."""
    sets = list(solved)
    for one in sets:
        for name, record in ("E", one.e_convergence), ("B", one.b_convergence):
            if record and not (record.converged or is_guard(bands, one.lo, one.hi)):
                warn(
                    f"the {name} weights of band {one.lo}-{one.hi} did not converge in "
                    f"{record.steps} steps: the spectra are still unbiased, but their "
                    "errors may be larger than they need be"
                )
    sets[-1] = replace(sets[-1], hi=survey.lmax + 1)  # serves the guards above too
    return Weights(survey, bands, tuple(sets))
