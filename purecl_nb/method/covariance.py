"""The covariance of quadratic forms on any footprint, from a few random skies.

For Gaussian maps d with covariance C, two forms ``d.A.d`` and ``d.B.d`` have the
covariance ``2 tr(A C B C)``, which is the mean of ``2 (A d).C.(B d)``. Every mode of
a band contributes to that mean, so its noise falls with the number of modes as well
as the number of draws. Most of what is left arises because a draw happens to have more
or less power in the band than the mean. The windows give that mean, so this part is
divided out. High bands then need three draws, and low bands some dozens.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from purecl_nb.inputs.model import DataModel
from purecl_nb.maths.arrays import Integer, Real
from purecl_nb.maths.conjugate import dot
from purecl_nb.maths.gram import tiers
from purecl_nb.maths.parallel import Progress, run_tasks
from purecl_nb.method.forms import PseudoForms
from purecl_nb.method.objective import CORRELATION_LENGTH

FEWEST_DRAWS = 3  # enough for a rough uncertainty
FEWEST_MODES = 16  # a band with fewer gets no more draws for it
MEAN_GAIN = 2  # the least by which knowing a band's mean multiplies its modes' worth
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
    means: Real,
    requested: slice,
    *,
    kinds: int,
    seed: int | Sequence[int],
    accuracy: float,
    executor: Executor | None,
    progress: Progress | None,
) -> Real:
    """Return the forms' covariance, followed by its value without each draw in turn.

    Each matrix is ordered as by `measured`, and then by band. `means` holds each
    channel's mean pseudo EE and BB under the model: (channels, 2, bands). The
    `requested` bands set the number of draws.
    """
    modes = np.concatenate([f.modes() for f in forms])
    needed = draws_needed(MEAN_GAIN * modes, accuracy)
    needed[: requested.start] = 0
    draws = np.maximum.accumulate(needed[::-1])[::-1]
    tasks = [(i, int(np.sum(draws > i))) for i in range(draws[0])]
    channels = len(model.surveys)
    job = _Job(model, forms, min(kinds, 3 + (channels > 1)), seed)
    size = 24 * model.patch.pixels.size * draws.size * job.kinds * channels
    work: dict[str, Any] = {"executor": executor, "progress": progress}
    done = dict(run_tasks(_draw, job, tasks, label="errors", task_bytes=size, **work))
    grams, powers = zip(*(done[i] for i in range(len(tasks))), strict=True)
    order = np.arange(len(grams[0])).reshape(draws.size, -1).T.ravel()
    # A band of a few modes is tied to its neighbours, so its own mean counts for less.
    trust, entries = modes / (modes + 2), measured(channels, job.kinds)

    def without(left_out: int) -> Real:
        kept = [i for i in range(len(tasks)) if i != left_out]
        levels = []
        for count in sorted({tasks[i][1] for i in kept}):
            used, rows = [i for i in kept if tasks[i][1] >= count], count * len(entries)
            found = np.mean([powers[i][..., :count] for i in used], axis=0)
            scale = _scales(means[..., :count], found, entries) ** trust[:count, None]
            gram = np.mean([grams[i][:rows, :rows] for i in used], axis=0)
            levels.append(gram * np.outer(scale, scale))
        return _combine(levels)[np.ix_(order, order)]

    return np.array([without(i) for i in range(-1, len(tasks))])


@dataclass(frozen=True)
class _Job:
    model: DataModel
    forms: Sequence[PseudoForms]
    kinds: int
    seed: int | Sequence[int]


def _draw(job: _Job, task: tuple[int, int]) -> tuple[Real, Real]:
    """Return one draw's estimate for the first `count` bands, ordered band by band.

    It comes with the draw's own pseudo EE and BB, laid out as their means are.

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
    powers: list[float] = []

    def images() -> Iterator[Real]:
        for qu in maps:
            for image in _images(job, qu, count):
                powers.append(dot(qu, image))
                yield image

    gram = model.gram(images(), len(maps) * count * job.kinds, summed)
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
    own = np.reshape(powers, (len(maps), count, -1)).swapaxes(1, 2)[:, :2]
    return np.sum(terms, axis=0) / 2, own


def _images(job: _Job, qu: Real, count: int) -> Iterator[Real]:
    for forms in job.forms:
        if count > 0:
            yield from forms.images(qu, count, job.kinds)
        count -= len(forms.bands)


def _scales(means: Real, found: Real, entries: list[tuple[int, int, int]]) -> Real:
    """Return what brings each image to its mean power: (bands, entries).

    A cross-spectrum may have no mean, so it follows the spectra of its two fields.
    """
    known = (means > 0) & (found > 0)
    ee, bb = np.divide(means, found, np.ones_like(found), where=known).swapaxes(0, 1)
    ratios = [ee, bb, *2 * [np.sqrt(ee * bb)]]
    return np.transpose([ratios[k][i] * ratios[k][j] for i, j, k in entries]) ** 0.25


def _combine(levels: list[Real]) -> Real:
    """Join ever larger means, of ever fewer draws, into a positive definite matrix.

    Rows that fewer draws reached are regressed on the rows before them, in those
    draws, and the regression is then applied to the better-known earlier rows.
    """
    result = np.zeros((0, 0))
    for mean in levels:
        old, new = slice(0, len(result)), slice(len(result), None)
        unit = np.sqrt(np.diag(mean))[old, None]
        slope = np.linalg.solve(mean[old, old] / unit / unit.T, mean[old, new] / unit)
        lift = np.vstack([np.eye(len(result)), (slope / unit).T])
        result = mean + lift @ (result - mean[old, old]) @ lift.T
    return result
