"""The optimiser of App. C: the weights with the least mean pseudo-bandpower."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from os import PathLike
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import Bands, is_guard, measured_bands, with_guards
from purecl_nb.core.conjugate import solve
from purecl_nb.core.weights import BandWeights, Convergence, Weights
from purecl_nb.toolkit.model.aliasing import Aliasing
from purecl_nb.toolkit.running.checkpoint import Checkpoint
from purecl_nb.toolkit.running.parallel import Progress, Work
from purecl_nb.toolkit.survey.beam import folding_multipole
from purecl_nb.toolkit.survey.survey import Survey, altered
from purecl_nb.toolkit.survey.theory import Theory
from purecl_nb.toolkit.weights.objective import PRECONDITIONERS, Objective

TOLERANCE = 4e-3
MAX_STEPS = 1000
GUARD_STEPS = 60  # a guard band is dropped, so rough weights will do for it
GUARD_TOLERANCE = 10  # times that of the other bands
_MEMORY = 2**27  # bytes, for a solve's past residuals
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
        tolerance = TOLERANCE * float(np.clip(np.sqrt(survey.depth / 4), 0.25, 1))
    if not (max_steps >= 1 and tolerance >= 0):
        raise ValueError("max_steps must be at least 1, and tolerance not negative")
    ranges = _shared_ranges(survey, bands, share)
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
    tasks = [_Task(lo, hi, is_guard(bands, lo, hi)) for lo, hi in ranges]
    store = Checkpoint(checkpoint, "weights", job.key())
    sets = _solve_all(job, tasks, store, Work(executor, progress))
    for (lo, hi, guard), one in zip(tasks, sets, strict=True):
        for name, record in ("E", one.e_convergence), ("B", one.b_convergence):
            if record and not (record.converged or guard):
                warnings.warn(
                    f"the {name} weights of band {lo}-{hi} did not converge in "
                    f"{record.steps} steps: the spectra are still unbiased, but their "
                    "errors may be larger than they need be",
                    stacklevel=2,
                )
    sets[-1] = replace(sets[-1], hi=survey.lmax + 1)  # serves the guards above too
    return Weights(survey, bands, tuple(sets))


@threadpool_limits.wrap(limits=1, user_api="blas")  # threads would reorder the sums
def minimize(
    objective: Objective,
    *,
    preconditioner: str = "two-level",
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> tuple[Real, Convergence]:
    """Return the weights with the least objective, given ``sum(Omega W0) = 1``."""
    area = objective.patch.pixel_area
    constraint = np.zeros((len(objective.kernel), objective.patch.pixels.size))
    constraint[0] = 1
    precondition = PRECONDITIONERS[preconditioner](objective)
    memory = 0 if preconditioner == "paper" else _MEMORY  # the paper's is kept plain
    weights, gains, converged = solve(
        objective.apply, constraint, precondition, tolerance, max_steps, memory=memory
    )
    record = Convergence(1 / (area * gains), converged)
    normalised = weights / (area * weights[0].sum())
    return normalised / objective.patch.relative_areas, record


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


class _Task(NamedTuple):
    """The multipoles that one set of weights is optimised for."""

    lo: int
    hi: int
    guard: bool

    def name_in(self, store: Checkpoint) -> tuple[int, ...]:
        """Keep a guard's rougher solve apart, unless a full one is there to use."""
        full = self.lo, self.hi
        return (*full, 0) if self.guard and not store.load(full) else full


def _solve_all(
    job: _Job, tasks: list[_Task], store: Checkpoint, work: Work
) -> list[BandWeights]:
    """Return each task's weights, solving and storing those that are not stored."""
    named = {task.name_in(store): task for task in tasks}
    size = 2000 * job.survey.pixels.size + 100 * job.survey.lmax**2 + _MEMORY
    done = store.complete(
        _solve_band, job, named, work, label="weights", task_bytes=size
    )
    return [_band_weights(task, done[name]) for name, task in named.items()]


def _solve_band(job: _Job, task: _Task) -> dict[str, Any]:
    """Return one band's weights and records, as a checkpoint stores them."""
    lo, hi, guard = task

    def best(signal: Real, counterterms: bool) -> tuple[Real, Convergence]:
        return minimize(
            Objective(
                job.survey,
                signal,
                lo,
                hi,
                counterterms=counterterms,
                unresolved=job.unresolved,
            ),
            preconditioner=job.preconditioner,
            tolerance=job.tolerance * (GUARD_TOLERANCE if guard else 1),
            max_steps=min(job.max_steps, GUARD_STEPS) if guard else job.max_steps,
        )

    e, e_record = best(job.signal[::-1], False)
    b, b_record = best(job.signal, job.counterterms)
    solved: dict[str, Any] = {"e": e[0], "b": b}
    for x, record in ("e", e_record), ("b", b_record):
        solved |= {f"{x}_history": record.history, f"{x}_converged": record.converged}
    return solved


def _band_weights(task: _Task, solved: dict[str, Any]) -> BandWeights:
    e, b = (
        Convergence(solved[f"{x}_history"], bool(solved[f"{x}_converged"]))
        for x in "eb"
    )
    return BandWeights(task.lo, task.hi, solved["e"], solved["b"], e, b)


def _shared_ranges(survey: Survey, bands: Bands, share: float) -> list[tuple[int, int]]:
    """Return the ranges to optimise for: the lower guard, then runs of whole bands.

    The last band's error depends on those of the two nearest guards above, so they get
    weights too, one set for both. The guards further off borrow that set.

    Aliased E is removed as a mean over the footprint, so these guards must weight the
    footprint much as the last band does. Weights for multipoles that the grid folds
    would shun the places where it folds most, so their range stops short of those.
    """
    requested = with_guards(survey, bands)[1]
    every = list(measured_bands(survey, bands))[: requested.stop + 2]
    ranges = every[: requested.start + 1]
    for lo, hi in every[requested.start + 1 :]:
        if hi <= share * ranges[-1][0] or ranges[-1][0] >= bands.edges[-1]:
            lo = ranges.pop()[0]
        ranges.append((lo, hi))
    lo, hi = ranges[-1]
    folding = folding_multipole(survey.grid)
    if survey.aliasing and is_guard(bands, lo, hi) and lo < folding < hi:
        ranges[-1] = lo, folding
    return ranges
