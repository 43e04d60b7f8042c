"""The core's optimiser for a real survey, with checkpoints and executors."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from os import PathLike
from types import SimpleNamespace
from typing import Any

from threadpoolctl import threadpool_limits

from purecl_nb import core
from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import Bands
from purecl_nb.core.optimize import (
    MAX_STEPS,
    RESIDUAL_BYTES,
    TOLERANCE,
    Range,
    best_weights,
    default_tolerance,
    gathered,
    shared_ranges,
)
from purecl_nb.core.weights import BandWeights, Convergence, Weights
from purecl_nb.toolkit.model.aliasing import Aliasing
from purecl_nb.toolkit.running.checkpoint import Checkpoint
from purecl_nb.toolkit.running.parallel import Progress, Work
from purecl_nb.toolkit.survey.beam import folding_multipole
from purecl_nb.toolkit.survey.survey import Survey, altered
from purecl_nb.toolkit.survey.theory import Theory
from purecl_nb.toolkit.weights.objective import PRECONDITIONERS, Objective

_KEYED = "pixels noise fwhm pixel_window beam transfer lmax frame".split()


def optimize_weights(
    survey: Survey,
    theory: Theory,
    bands: Bands,
    *,
    counterterms: bool = True,
    share: float = 1.5,
    preconditioner: str = "two-level",
    tolerance: float | None = None,
    max_steps: int = MAX_STEPS,
    checkpoint: str | PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Weights:
    """Return E and B weights that minimise each band's mean pseudo-bandpower.

    Parameters
    ----------
    counterterms
        If false, optimise W0 alone, for the ordinary pseudo-Cl estimator.
    share
        Neighbouring bands share their weights while their highest edge is at most
        this many times their lowest. With 1, every band has its own.
    preconditioner
        "two-level", or "paper" for the diagonal one of App. C.
    tolerance
        Stop when the objective has fallen by less than this fraction over the last
        third of the steps. The default is 0.004. Below 4 uK-arcmin, where the last
        steps gain slowly, it falls as the square root of the depth, to 0.001 at least.
    max_steps
        A solve that needs more stops there, with a warning that names its band.
    checkpoint
        A folder that keeps each finished set of weights. A later call with the same
        inputs takes them from there, so that an interrupted run resumes.
    executor
        Solves the bands in parallel.
    progress
        A wrapper such as `tqdm`.
    """
    if preconditioner not in PRECONDITIONERS:
        raise ValueError(
            f"preconditioner must be one of {list(PRECONDITIONERS)}, "
            f"not {preconditioner!r}"
        )
    if tolerance is None:
        tolerance = default_tolerance(survey)
    if not (max_steps >= 1 and tolerance >= 0):
        raise ValueError("max_steps must be at least 1, and tolerance not negative")
    ranges = _short_of_folding(survey, shared_ranges(survey, bands, share))
    aliasing = Aliasing(survey, seams=False)  # too few pixels to shape the weights
    job = _Job(
        altered(survey, filter=None),  # it is large, and the weights ignore it
        aliasing.signal(theory),
        aliasing.unresolved(theory),
        counterterms,
        preconditioner,
        tolerance,
        max_steps,
    )
    store = Checkpoint(checkpoint, "weights", job.key())
    named = {_name_in(store, one): one for one in ranges}
    size = 2000 * survey.pixels.size + 100 * survey.lmax**2 + RESIDUAL_BYTES
    work = Work(executor, progress)
    done = store.complete(_solve, job, named, work, label="weights", task_bytes=size)
    return gathered(
        survey, bands, [_restored(named[name], done[name]) for name in named]
    )


@threadpool_limits.wrap(limits=1, user_api="blas")  # threads would reorder the sums
def minimize(
    objective: Objective,
    *,
    preconditioner: str = "two-level",
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> tuple[Real, Convergence]:
    """Return what the core's `minimize` does, given a preconditioner by its name."""
    return core.minimize(
        objective,
        preconditioner=PRECONDITIONERS[preconditioner],
        tolerance=tolerance,
        max_steps=max_steps,
    )


@dataclass(frozen=True)
class _Job:
    survey: Survey
    signal: Real
    unresolved: float
    counterterms: bool
    preconditioner: str
    tolerance: float
    max_steps: int

    def key(self) -> object:
        """Return all that the weights depend on, to name a checkpoint by."""
        fields = {name: getattr(self.survey, name) for name in _KEYED}
        fields["nside"] = self.survey.grid.tiling
        if self.survey.noise_spectrum is not None:
            fields["noise_spectrum"] = self.survey.noise_spectrum
        return SimpleNamespace(**vars(self) | {"survey": SimpleNamespace(**fields)})


def _name_in(store: Checkpoint, multipoles: Range) -> tuple[int, ...]:
    """Keep a guard's rougher solve apart, unless a full one is there to use."""
    full = multipoles.lo, multipoles.hi
    return (*full, 0) if multipoles.guard and not store.load(full) else full


@threadpool_limits.wrap(limits=1, user_api="blas")
def _solve(job: _Job, multipoles: Range) -> dict[str, Any]:
    """Return one set of weights and its records, as a checkpoint stores them."""
    found = best_weights(
        partial(Objective, job.survey, unresolved=job.unresolved),
        job.signal,
        multipoles,
        counterterms=job.counterterms,
        tolerance=job.tolerance,
        max_steps=job.max_steps,
        preconditioner=PRECONDITIONERS[job.preconditioner],
    )
    stored: dict[str, Any] = {"e": found.e, "b": found.b}
    for x, record in ("e", found.e_convergence), ("b", found.b_convergence):
        stored |= {f"{x}_{name}": value for name, value in vars(record).items()}
    return stored


def _restored(multipoles: Range, stored: dict[str, Any]) -> BandWeights:
    e, b = (
        Convergence(stored[f"{x}_history"], bool(stored[f"{x}_converged"]))
        for x in "eb"
    )
    return BandWeights(multipoles.lo, multipoles.hi, stored["e"], stored["b"], e, b)


def _short_of_folding(survey: Survey, ranges: list[Range]) -> list[Range]:
    """End the upper guards' range before the multipoles that the grid folds.

    Aliased E is removed as a mean over the footprint, so these guards must weight the
    footprint much as the last band does. Weights for multipoles that the grid folds
    would shun the places where it folds most.
    """
    *lower, (lo, hi, guard) = ranges
    folding = folding_multipole(survey.grid)
    if survey.aliasing and guard and lo < folding < hi:
        return [*lower, Range(lo, folding, guard)]
    return ranges
