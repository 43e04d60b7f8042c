"""The inverse of a survey's covariance C = F S F^T + N, by iteration or outright."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.conjugate import Operator, dot, solve
from purecl_nb.core.objective import CORRELATION_LENGTH, SignalPlusNoise, diagonal
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.maths.dense import DenseKernel
from purecl_nb.toolkit.maths.modes import Modes
from purecl_nb.toolkit.maths.patch import Patch
from purecl_nb.toolkit.maths.solvers import PackedMatrix, deflated
from purecl_nb.toolkit.model.aliasing import Aliasing
from purecl_nb.toolkit.model.data_model import DataModel
from purecl_nb.toolkit.model.noise import Noise
from purecl_nb.toolkit.qml.cells import Cells
from purecl_nb.toolkit.qml.reference import BinnedExcess, behind_filter
from purecl_nb.toolkit.running.limits import available_memory
from purecl_nb.toolkit.running.parallel import Work, run_tasks
from purecl_nb.toolkit.survey.simulated_filter import AFTER, BEFORE, FilterPairs
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.theory import Theory
from purecl_nb.toolkit.weights.objective import two_level

TOLERANCE = 1e-2
MAX_STEPS = 1000
LARGEST_MODES = 20  # E modes that span the patch, and far outshine all the others
NOISE_FLOOR = 0.01  # of the unfiltered noise, kept so that C is positive definite
_WRITTEN_SKY = 6000  # pixels, up to which the sky's own covariance is written out
_BATCH = 2**18  # pixels, over the columns of C that are made at once
_RIDGE = 1e-10  # on C's diagonal, since averages at a ragged edge can be nearly alike
_STEPS, _FILTERED_STEPS = 25, 100  # thinned products with C that a solve costs

_building = Lock()


class Solved(NamedTuple):
    """The fields ``v = C^-1 F p`` of one set, on the cells, from its `first` vector."""

    set: int
    first: int
    fields: Real
    gain: float  # the sum of v.F.p


def depth_weight(survey: Survey, patch: Patch) -> Real:
    """Return how well a survey sees each pixel of a patch that holds it, up to 1."""
    weight = np.zeros(patch.pixels.size)
    seen = np.searchsorted(patch.pixels, survey.pixels)
    weight[seen] = survey.nominal_noise.min() / survey.nominal_noise
    return weight


def covariance_key(survey: Survey, theory: Theory) -> object:
    """Return all that C depends on, as values that a `Checkpoint` can be named by."""
    signal, noise = Aliasing(survey).signal(theory), Noise(survey)
    key = [survey.grid.tiling, survey.pixels, signal, noise.white, noise.red]
    if survey.filter:
        changes = _changes(survey, signal[0])
        key += [survey.filter.noise, survey.filter.fingerprint, changes]
    return key


def factorising_bytes(survey: Survey, cells: Cells) -> float:
    """Return the peak memory of `InverseCovariance.factorise`."""
    sky = (survey.filter.sky if survey.filter else survey.pixels).size
    matrices = (sky <= _WRITTEN_SKY) * (1 + (survey.noise_spectrum is not None))
    return 4 * (2 * len(cells)) ** 2 + 8 * matrices * (2 * sky) ** 2


def factorising_fits(survey: Survey, cells: Cells) -> bool:
    """Tell whether there is memory for C on these cells, with some to spare."""
    return 1.25 * factorising_bytes(survey, cells) < available_memory()


def factorising_pays(survey: Survey, cells: Cells, solves: int) -> bool:
    """Tell whether this many solves repay factorising C on these cells."""
    patch = Patch(survey.grid, survey.filter.sky if survey.filter else survey.pixels)
    # The unit of cost is one thinned product with C. A column needs all the orders.
    by_transforms = patch.pixels.size > _WRITTEN_SKY
    column = patch.stride_for(CORRELATION_LENGTH) if by_transforms else 1
    solve = _FILTERED_STEPS if survey.filter else _STEPS
    return 2 * len(cells) * column <= solve * solves


class InverseCovariance:
    """Multiplies (Q, U) on the observed pixels by C^-1, by conjugate gradients.

    `factorise` turns it into a dense solve, on fewer `cells` if need be. With a
    `reference`, C has that survey's noise and beam, and only the filter of `survey`.

    For a simulated filter, C is the unfiltered covariance plus that of the changes
    which the filter made to some pure-E skies. Its inverse gives those patterns little
    weight.
    """

    def __init__(
        self, survey: Survey, theory: Theory, reference: Survey | None = None
    ) -> None:
        self._excess = None
        if reference:
            if survey.filter and survey.filter.noise == "binned":
                self._excess = BinnedExcess(reference, survey)
            survey = behind_filter(reference, survey)
        self.survey, self.model = survey, DataModel.of(survey, theory)
        self.cells = Cells.of_pixels(survey)
        self._factor: PackedMatrix | None = None
        assert self.model.signal is not None
        self._kernel = np.eye(2)[..., None] * self.model.signal[0, 0]
        self._thinned = self.model.patch.thinned(CORRELATION_LENGTH)
        self._changes = _changes(survey, self.model.signal[0, 0, 0])

    def times(self, qu: Real, through_sky: Operator) -> Real:
        """Multiply maps of shape (n, 2, pixels) by C, times the pixel area.

        `through_sky` does the same for the unfiltered sky and red noise.
        """
        model, (noise,), area = self.model, self.model.noises, self.survey.pixel_area
        floor = NOISE_FLOOR if self.survey.filter else 0.0
        back = model.adjoint(0, qu)
        before, after = noise.around_filter(qu, back)
        total = model.observe(0, through_sky(back) + (1 - floor) * area * before)
        total += area * ((1 - floor) * after + floor * noise.unfiltered(qu))
        if self._excess:
            total += area * (1 - floor) * self._excess.times(qu)
        if len(self._changes):
            overlaps = np.tensordot(qu, self._changes, axes=([1, 2], [1, 2]))
            total += area * np.tensordot(overlaps, self._changes, axes=1)
        return total

    def factorise(self, cells: Cells, work: Work) -> None:
        """Write C out on some cells, and factorise it. Other pixels get no weight."""
        size, patch = 2 * len(cells), self.model.patch
        through_sky = partial(self._by_transforms, exact=True)
        if patch.pixels.size <= _WRITTEN_SKY:  # quick, and too large to send
            through_sky = partial(_through_matrix, self._sky_matrix())
            work = Work(progress=work.progress)
        matrix, shared = PackedMatrix(size), (self, cells, through_sky)
        step = int(np.clip(_BATCH // patch.pixels.size, 8, 64))
        batches = np.array_split(np.arange(size), size // step + 1)
        for i, columns in run_tasks(
            _columns, shared, batches, work, label="matrix", task_bytes=1e8
        ):
            for index, column in zip(batches[i], columns, strict=True):
                column[index] *= 1 + _RIDGE
                matrix.put(index, column)
        if not matrix.factorise():
            raise ValueError(_INDEFINITE)
        self.cells, self._factor = cells, matrix

    def __call__(self, qu: Real) -> Real:
        """Multiply maps of shape (n, 2, pixels) by C^-1."""
        return self.cells.spread(self.on_cells(self.cells.gather(qu)))

    def on_cells(self, values: Real) -> Real:
        """Multiply values of shape (n, 2, cells) by the inverse of their covariance."""
        if self._factor is None:
            solved = np.array([self._iterate(x) for x in values])
        else:
            solved = self._factor.solve(values.reshape(len(values), -1))
        return self.survey.pixel_area * solved.reshape(values.shape)

    def solve_modes(
        self, sets: Sequence[tuple[Modes, Real]], work: Work, *, label: str
    ) -> Iterator[Solved]:
        """Yield ``C^-1 F p`` in batches, as they come, for sets of (modes, vectors).

        Each p is the field of one vector. The modes' patch must hold the model's.
        """
        step = 1 if self._factor is None else 256
        places = [
            (number, first)
            for number, (_, vectors) in enumerate(sets)
            for first in range(0, len(vectors), step)
        ]
        tasks = [(sets[i][0], sets[i][1][first : first + step]) for i, first in places]
        size: float = 3000 * self.survey.pixels.size + 100 * self.survey.lmax**2
        if self._factor:  # too large to send, and LAPACK runs one solve at a time
            work, size = Work(progress=work.progress), np.inf
        batches = run_tasks(_solved, self, tasks, work, label=label, task_bytes=size)
        for index, (fields, gain) in batches:
            yield Solved(*places[index], fields, gain)

    def _by_transforms(self, qu: Real, *, exact: bool = False) -> Real:
        """Multiply maps by the covariance of the sky and the red noise."""
        (noise,) = self.model.noises
        total = np.array([self._convolve(x, self._kernel, exact) for x in qu])
        if noise.red is not None:
            red = np.eye(2)[..., None] * noise.red
            total += [
                noise.sigma * self._convolve(noise.sigma * x, red, exact) for x in qu
            ]
        return total

    def _sky_matrix(self) -> Real:
        """Return the matrix of `_by_transforms`, from the correlation functions."""
        (noise,), patch = self.model.noises, self.model.patch

        def written_out(kernel: Real) -> Real:
            dense = DenseKernel(patch.grid, (2,), kernel, patch.diameter, finer=16)
            return dense(patch.pixels)

        matrix = written_out(self._kernel)
        if noise.red is not None:
            red = written_out(np.eye(2)[..., None] * noise.red)
            sigma = np.tile(noise.sigma, 2)
            red *= sigma
            red *= sigma[:, None]
            matrix += red
        return matrix

    def _convolve(self, qu: Real, kernel: Real, exact: bool) -> Real:
        """Convolve, thinning the small scales only, unless `exact`.

        The E modes that span the patch have long correlations, and an inverse that
        missed them would take them for B.
        """
        if exact or self._thinned.stride == 1:
            return self.model.patch.convolve(qu, (2,), kernel)
        fade = 4 / CORRELATION_LENGTH  # in l: the rest then has short correlations
        large = kernel * ndtr(4 - np.arange(kernel.shape[-1]) / fade)
        whole = self.model.patch.convolve(qu, (2,), large[..., : int(9 * fade)])
        return whole + self._thinned.convolve(qu, (2,), kernel - large)

    def _product(self, qu: Real) -> Real:
        return self.times(qu[None], self._by_transforms)[0]

    @threadpool_limits.wrap(limits=1, user_api="blas")  # its products are too small
    def _iterate(self, qu: Real) -> Real:
        with _building:
            precondition = self._precondition
        solution, gains, converged = solve(
            self._product, qu, precondition, TOLERANCE, MAX_STEPS
        )
        if np.any(np.diff(gains) < 0):
            raise ValueError(_INDEFINITE)
        if not converged:
            warn(f"the inverse covariance did not converge in {MAX_STEPS} steps")
        return solution

    @cached_property
    def _precondition(self) -> Operator:
        survey = self.survey
        patch = Patch(survey.grid, survey.pixels)
        power = survey.pixel_area * survey.noise**2
        rough = patch.thinned(CORRELATION_LENGTH / 4)  # costs no more steps
        unfiltered = SignalPlusNoise(rough, (2,), self._kernel, np.ones(2), power)
        if survey.filter:  # the other parts assume that B is faint, and it no longer is
            return diagonal(unfiltered)
        spectra = np.outer([1, 0], np.r_[0, 0, 1 / np.arange(2, 30) ** 2])
        modes = Modes(self.model.patch, spectra)
        largest = modes.leading(LARGEST_MODES, depth_weight(survey, self.model.patch))
        fields = np.array([modes.field(x) for x in largest])
        return deflated(self._product, two_level(unfiltered, 1.0), fields)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the preconditioner out: each process builds its own."""
        return {name: x for name, x in vars(self).items() if name != "_precondition"}


_INDEFINITE = (
    "the filtered noise F N is not a covariance: give the map-maker's own QQ, QU and "
    "UU as the noise, or use filter_noise='applied'"
)


def _changes(survey: Survey, ee: Real) -> Real:
    """Return maps R for which ``R^T R`` is the covariance of (F - 1) s, for E skies s.

    They are scaled to the variance that the smoothed spectrum `ee` gives. A survey has
    none unless its filter is simulated.
    """
    if not isinstance(survey.filter, FilterPairs):
        return np.zeros((0, 2, survey.pixels.size))
    skies = survey.filter.e[: survey.filter.shaping]
    real_variance = ee @ (2 * np.arange(ee.size) + 1) / (8 * np.pi)
    variance = np.mean(np.square(skies[:, BEFORE], dtype=float))
    changes = np.subtract(skies[:, AFTER], skies[:, BEFORE], dtype=float)
    return changes * np.sqrt(real_variance / variance / len(skies))


def _solved(inverse: InverseCovariance, task: tuple[Modes, Real]) -> tuple[Real, float]:
    (modes, vectors), model = task, inverse.model
    own = np.searchsorted(modes.patch.pixels, model.patch.pixels)
    filtered = model.observe(0, np.array([modes.field(x)[:, own] for x in vectors]))
    on_cells = inverse.cells.gather(filtered)
    solved = inverse.on_cells(on_cells)
    return solved, dot(solved, on_cells)


def _through_matrix(matrix: Real, qu: Real) -> Real:
    """Multiply maps by a symmetric matrix. Those that touch few pixels cost little."""
    rows = qu.reshape(len(qu), -1)
    mostly_zero = np.count_nonzero(rows) < rows.size / 10
    product = sparse.csr_array(rows) @ matrix if mostly_zero else rows @ matrix
    return product.reshape(qu.shape)


def _columns(shared: tuple[InverseCovariance, Cells, Operator], batch: Integer) -> Real:
    inverse, cells, through_sky = shared
    units = np.zeros((batch.size, 2 * len(cells)))
    units[np.arange(batch.size), batch] = 1
    fields = cells.spread(units.reshape(batch.size, 2, -1))
    return cells.gather(inverse.times(fields, through_sky)).reshape(units.shape)
