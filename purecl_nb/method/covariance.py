"""The covariance of quadratic forms on any footprint, from a few random skies.

For Gaussian maps d with covariance C, two forms ``d.A.d`` and ``d.B.d`` have the
covariance ``2 tr(A C B C)``, which is the mean of ``2 (A d).C.(B d)``. Every mode of
a band contributes to that mean, so its noise falls with the number of modes as well
as the number of draws. High bands need a handful of draws, and low bands some dozens.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from purecl_nb.inputs.model import DataModel
from purecl_nb.maths.arrays import Integer, Real
from purecl_nb.maths.gram import tiers
from purecl_nb.maths.parallel import Progress, run_tasks
from purecl_nb.method.forms import PseudoForms
from purecl_nb.method.objective import CORRELATION_LENGTH

FEWEST_DRAWS = 4  # enough for a rough uncertainty
FEWEST_MODES = 12  # a band with fewer gets no more draws for it
FAR_THINNING = 8  # of the orders far above a draw's bands, which only leak into them


def draws_needed(modes: Real, accuracy: float) -> Integer:
    """Return the draws that give an error bar this fractional `accuracy`."""
    if not 0 < accuracy <= 1:
        raise ValueError(f"accuracy must be a fraction such as 0.02, not {accuracy}")
    draws = np.ceil(1 / (2 * np.maximum(modes, FEWEST_MODES) * accuracy**2))
    return np.maximum(draws, FEWEST_DRAWS).astype(int)


def measured(channels: int, kinds: int) -> list[tuple[int, int, int]]:
    """Return (first channel, second channel, spectrum) of all that the maps measure."""
    pairs = combinations_with_replacement(range(channels), 2)
    return [(i, j, k) for i, j in pairs for k in range(min(kinds, 3 + (i != j)))]


def sample_covariance(
    model: DataModel,
    forms: Sequence[PseudoForms],
    requested: slice,
    *,
    kinds: int,
    seed: int | Sequence[int],
    accuracy: float,
    executor: Executor | None,
    progress: Progress | None,
) -> Real:
    """Return the forms' covariance, followed by its value without each draw in turn.

    Each matrix is ordered as by `measured`, and then by band. The `requested` bands
    set the number of draws.
    """
    needed = draws_needed(np.concatenate([f.modes() for f in forms]), accuracy)
    needed[: requested.start] = 0
    draws = np.maximum.accumulate(needed[::-1])[::-1]
    tasks = [(i, int(np.sum(draws > i))) for i in range(draws[0])]
    channels = len(model.surveys)
    job = _Job(model, forms, min(kinds, 3 + (channels > 1)), seed)
    size = 24 * model.patch.pixels.size * draws.size * job.kinds * channels
    work: dict[str, Any] = {
        "executor": executor,
        "progress": progress,
        "task_bytes": size,
    }
    finished = dict(run_tasks(_draw, job, tasks, label="errors", **work))
    grams = [finished[i] for i in range(len(tasks))]
    order = np.arange(len(grams[0])).reshape(draws.size, -1).T.ravel()
    subsets = [grams] + [grams[:i] + grams[i + 1 :] for i in range(len(grams))]
    return np.array([_combine(subset)[np.ix_(order, order)] for subset in subsets])


@dataclass(frozen=True)
class _Job:
    model: DataModel
    forms: Sequence[PseudoForms]
    kinds: int
    seed: int | Sequence[int]


def _draw(job: _Job, task: tuple[int, int]) -> Real:
    """Return one draw's estimate for the first `count` bands, ordered band by band.

    C enters twice, in the draw and in the product. Each time only every k-th order is
    kept, from a random offset, which is unbiased and on a small patch barely noisier.
    """
    (index, count), model = task, job.model
    rng = np.random.default_rng(np.append(job.seed, index))
    top, end = (
        [hi for f in job.forms for _, hi in f.bands][count - 1],
        model.surveys[0].lmax + 1,
    )
    stride = model.patch.stride_for(CORRELATION_LENGTH)
    edges = [0, min(max(2 * top, 256), end), end]
    drawn, summed = (
        tiers(model.patch, edges, [stride, FAR_THINNING * stride], rng)
        for _ in range(2)
    )
    maps = model.draw(rng, drawn)
    images = (image for qu in maps for image in _images(job, qu, count))
    gram = model.gram(images, len(maps) * count * job.kinds, summed)
    # The form between channels i and j takes the stacked maps to A d_j in channel i
    # and A^T d_i in channel j, each halved. Only the last spectrum has A^T = -A.
    i, j, kind = np.tile(np.transpose(measured(len(maps), job.kinds)), count)
    band = np.arange(kind.size) // (kind.size // count)
    halves = [
        (channel, (source * count + band) * job.kinds + kind, sign)
        for channel, source, sign in [(i, j, 1 + 0 * kind), (j, i, 1 - 2 * (kind == 3))]
    ]
    terms = [
        np.outer(s, t) * gram[c[:, None], d, a[:, None], b]
        for (c, a, s), (d, b, t) in product(halves, repeat=2)
    ]
    return np.sum(terms, axis=0) / 2


def _images(job: _Job, qu: Real, count: int) -> Iterator[Real]:
    for forms in job.forms:
        if count > 0:
            yield from forms.images(qu, count, job.kinds)
        count -= len(forms.bands)


def _combine(grams: list[Real]) -> Real:
    """Average matrices of decreasing size into one that is positive definite.

    Rows that fewer draws reached are regressed on the rows before them, in those
    draws, and the regression is then applied to the better-known earlier rows.
    """
    result = np.zeros((0, 0))
    for size in sorted({len(gram) for gram in grams}):
        mean = np.mean([g[:size, :size] for g in grams if len(g) >= size], axis=0)
        old, new = slice(0, len(result)), slice(len(result), size)
        unit = np.sqrt(np.diag(mean))[old, None]
        slope = np.linalg.solve(mean[old, old] / unit / unit.T, mean[old, new] / unit)
        lift = np.vstack([np.eye(len(result)), (slope / unit).T])
        result = mean + lift @ (result - mean[old, old]) @ lift.T
    return result
