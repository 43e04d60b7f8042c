"""Solving for QML's filters: which modes, on which cells, and on which worker."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import NamedTuple

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import Band, Bands, flat_spectra, measured_bands
from purecl_nb.core.forecasts import mode_information
from purecl_nb.core.multipoles import B, E
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.maths.modes import Modes, mode_count
from purecl_nb.toolkit.maths.patch import Patch
from purecl_nb.toolkit.model.data_model import DataModel
from purecl_nb.toolkit.qml.cells import Cells, informative_cells
from purecl_nb.toolkit.qml.forms import QMLForms
from purecl_nb.toolkit.qml.inverse import (
    InverseCovariance,
    covariance_key,
    depth_weight,
    factorising_bytes,
    factorising_fits,
    factorising_pays,
)
from purecl_nb.toolkit.running.checkpoint import Checkpoint
from purecl_nb.toolkit.running.limits import require_memory
from purecl_nb.toolkit.running.parallel import Work, run_tasks
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.theory import Theory

_RESOLVED = 2.2  # averages serve bands that end by this many times their nside
_SAVING = 4  # they cost a little precision, so must be this many times quicker

Folder = str | PathLike[str] | None


@dataclass(frozen=True)
class Plan:
    """What QML will solve for, for each distinct F, and how.

    Attributes
    ----------
    ranked
        The surveys' numbers, from the one that knows the most about BB.
    measured, counts
        For each band that is replaced, the fields that it measures and its modes.
    factorised
        Whether C is factorised on the `cells`. If not, those are all the pixels.
    """

    ranked: list[int]
    measured: dict[Band, list[int]]
    counts: dict[Band, int]
    cells: Cells
    factorised: bool

    @property
    def solves(self) -> int:
        """The number of filters."""
        return sum(len(self.measured[x]) * count for x, count in self.counts.items())

    @property
    def filter_bytes(self) -> int:
        """The memory that they take."""
        return 4 * 2 * len(self.cells) * self.solves


def make_plan(
    surveys: Sequence[Survey], theory: Theory, bands: Bands, below: int
) -> Plan:
    """Return the plan for maps on one footprint. The most informative one decides."""
    if below < bands.edges[1]:
        raise ValueError(
            f"no band lies below l = {below}: the lowest one ends at {bands.edges[1]}"
        )
    ranked = by_information(surveys, theory, below)
    best = surveys[ranked[0]]
    every = list(measured_bands(best, bands))
    count = sum(hi <= min(below, bands.edges[-1]) for _, hi in every)
    filtered = any(survey.filter for survey in surveys)
    with_e, with_b = (count, count + 1) if filtered else (min(count, 2), count)
    measured = {x: [E, B] if i < with_e else [B] for i, x in enumerate(every[:with_b])}

    def plan_on(cells: Cells, factorised: bool) -> Plan:
        counts = {x: mode_count(cells.fsky, best.grid, *x) for x in measured}
        return Plan(ranked, measured, counts, cells, factorised)

    dense = plan_on(informative_cells(best, best.signal(theory)), True)
    iterative = plan_on(Cells.of_pixels(best), False)
    solves = dense.solves // (_SAVING if dense.cells.nside else 1)
    if not any(factorising_pays(x, dense.cells, solves) for x in surveys):
        return iterative
    if obstacle := _obstacle(surveys, dense.cells, every[count - 1][1]):
        warn(
            f"QML below l = {below} takes {iterative.solves} iterative solves, which "
            f"can last for many hours, because {obstacle}"
        )
        return iterative
    return dense


def _obstacle(surveys: Sequence[Survey], cells: Cells, end: int) -> str | None:
    """Say what stops bands that `end` here from being factorised, and the remedy."""
    if cells.nside and end > (reach := int(_RESOLVED * cells.nside)):
        return (
            f"this footprint can be factorised only up to l = {reach}: use a lower "
            "limit"
        )
    if not all(factorising_fits(x, cells) for x in surveys):
        needed = max(factorising_bytes(x, cells) for x in surveys)
        return f"factorising needs over {needed / 1e9:.2g} GB: make more memory free"
    return None


def qml_forms(
    surveys: Sequence[Survey],
    theory: Theory,
    bands: Bands,
    below: int,
    work: Work,
    checkpoint: Folder = None,
    references: Sequence[int] | None = None,
) -> list[QMLForms]:
    """Return the forms of the bands that QML replaces, for maps on one footprint.

    `references` has the number of each survey's reference, by default itself. A group's
    filters are made for the one of its references that knows the most about BB, and the
    modes for the best survey of all.
    """
    plan = make_plan(surveys, theory, bands, below)
    model, ranked = DataModel(surveys, None, []), plan.ranked
    groups = range(len(model.leaders))
    remedy = "use a lower limit or coarser pixels"
    require_memory(len(groups) * plan.filter_bytes, f"QML below l = {below}", remedy)

    sets = _mode_sets(surveys[ranked[0]], model.patch, plan, work, checkpoint)
    job = _Job(theory, plan, sets)
    filters = {x: np.empty((len(groups), *job.shape(x)), np.float32) for x in sets}
    stores, tasks = [], []
    for group, first in enumerate(model.leaders):
        members = [i for i, x in enumerate(model.groups) if x == group]
        named = [references[i] for i in members] if references else members
        best = min(named, key=ranked.index)
        survey, reference = surveys[best], None
        if model.groups[best] != group:
            survey, reference = surveys[first], surveys[best]
        key = checkpoint and job.key(survey, reference)
        stores.append(Checkpoint(checkpoint, "qml", key))
        missing = []
        for band in sets:
            if saved := stores[group].load(band):
                filters[band][group] = saved["filters"]
            else:
                missing.append(band)
        if missing:
            tasks.append(_Task(group, survey, reference, missing))

    for group, band, solved in _solve_groups(job, tasks, work):
        filters[band][group] = solved
        stores[group].save(band, {"filters": solved})
    return [QMLForms([x], plan.measured[x], filters[x], plan.cells) for x in sets]


def by_information(surveys: Sequence[Survey], theory: Theory, below: int) -> list[int]:
    """Rank surveys by their information on a flat C_l^BB. Ties keep their order."""
    information = [
        np.sum((mode_information(x, theory) * x.transfer**4)[2:below]) for x in surveys
    ]
    return np.argsort(-np.log(information).round(6), kind="stable").tolist()


_Sets = dict[Band, list[tuple[Modes, Real]]]
"""For each band and each field that it measures, the modes and their vectors."""


def _mode_sets(
    survey: Survey, patch: Patch, plan: Plan, work: Work, checkpoint: Folder
) -> _Sets:
    """Return the modes that the survey sees best. The same vectors serve E and B.

    They are kept in the checkpoint, because every group must have the very same ones.
    """
    weight = depth_weight(survey, patch)
    key = survey.grid.tiling, patch.pixels, weight, survey.transfer
    tasks = {
        (*band, count): (_modes(survey, patch, band, B), count)
        for band, count in reversed(plan.counts.items())  # the longest first
    }
    size = max(30 * count * (hi**2 - lo**2) for lo, hi, count in tasks)
    done = Checkpoint(checkpoint, "qml", key).complete(
        _leading, weight, tasks, work, label="modes", task_bytes=size
    )
    vectors = {name[:2]: arrays["vectors"] for name, arrays in done.items()}
    return {
        band: [(_modes(survey, patch, band, x), vectors[band]) for x in measured]
        for band, measured in plan.measured.items()
    }


def _modes(survey: Survey, patch: Patch, band: Band, field: int) -> Modes:
    """Return the E or B fields of a band that is flat, and smoothed by the beam."""
    spectra = np.zeros((2, survey.lmax + 1))
    spectra[field] = flat_spectra(Bands(band), survey.lmax)[0] * survey.transfer**2
    return Modes(patch, spectra)


def _leading(weight: Real, task: tuple[Modes, int]) -> dict[str, Real]:
    modes, count = task
    return {"vectors": modes.leading(count, weight).astype(np.float32)}


@dataclass(frozen=True)
class _Job:
    """What every group's solves have in common."""

    theory: Theory
    plan: Plan
    sets: _Sets

    def shape(self, band: Band) -> tuple[int, ...]:
        """Return that of a group's filters: (mode, measurement, Q or U, cell)."""
        _, vectors = self.sets[band][0]
        return len(vectors), len(self.sets[band]), 2, len(self.plan.cells)

    def key(self, survey: Survey, reference: Survey | None) -> object:
        """Return all that a survey's filters depend on, to name a checkpoint by."""
        plan, cells = self.plan, self.plan.cells.matrix
        vectors = [by_field[0][1] for by_field in self.sets.values()]
        of_plan = plan.measured, plan.factorised, cells.indices, cells.data
        covariances = [covariance_key(x, self.theory) for x in (survey, reference) if x]
        return *covariances, of_plan, vectors


class _Task(NamedTuple):
    """The bands that a group still lacks, and what they are made for."""

    group: int
    survey: Survey
    reference: Survey | None
    bands: list[Band]


_Solved = tuple[int, Band, Real]
"""A group, a band, and its filters."""


def _solve_groups(job: _Job, tasks: list[_Task], work: Work) -> Iterator[_Solved]:
    """Give each factorisation to a worker, or else share out each group's own work."""
    if work.executor and job.plan.factorised and len(tasks) > 1:
        for _, solved in run_tasks(_solve_alone, job, tasks, work, label="filters"):
            yield from solved
    else:
        for task in tasks:
            yield from _solve_group(job, task, work)


def _solve_alone(job: _Job, task: _Task) -> list[_Solved]:
    return list(_solve_group(job, task, Work()))


def _solve_group(job: _Job, task: _Task, work: Work) -> Iterator[_Solved]:
    """Solve for each band's filters, and scale them to recover their modes on average.

    Every group's amplitudes are then in the same units, and can be averaged.
    """
    inverse = InverseCovariance(task.survey, job.theory, task.reference)
    if job.plan.factorised:
        inverse.factorise(job.plan.cells, work)
    for lo, hi in task.bands:
        sets = job.sets[lo, hi]
        filters, gains = np.empty(job.shape((lo, hi)), np.float32), np.zeros(len(sets))
        for solved in inverse.solve_modes(sets, work, label=f"filters {lo}-{hi}"):
            rows = slice(solved.first, solved.first + len(solved.fields))
            filters[rows, solved.set] = solved.fields
            gains[solved.set] += solved.gain
        filters *= (len(filters) / gains).astype(np.float32)[:, None, None]
        yield task.group, (lo, hi), filters
