"""The covariance of quadratic forms on any footprint, from a few random skies.

For Gaussian maps d with covariance C, two forms ``d.A.d`` and ``d.B.d`` have the
covariance ``2 tr(A C B C)``, which is the mean of ``2 (A d).C.(B d)``. Every mode of
a band contributes to that mean, so its noise falls with the number of modes as well
as the number of draws. High bands need a handful of draws, and low bands some dozens.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from purecl_nb.inputs.simulate import random_sky
from purecl_nb.inputs.survey import Survey
from purecl_nb.maths.arrays import Integer, Real
from purecl_nb.maths.parallel import Progress, run_tasks
from purecl_nb.maths.transforms import Patch
from purecl_nb.method.forms import PseudoForms
from purecl_nb.method.objective import CORRELATION_LENGTH

FEWEST_DRAWS = 4  # enough for a rough uncertainty
FEWEST_MODES = 12  # a band with fewer gets no more draws for it


def draws_needed(modes: Real, accuracy: float) -> Integer:
    """Return the draws that give an error bar this fractional `accuracy`."""
    if not 0 < accuracy <= 1:
        raise ValueError(f"accuracy must be a fraction such as 0.02, not {accuracy}")
    draws = np.ceil(1 / (2 * np.maximum(modes, FEWEST_MODES) * accuracy**2))
    return np.maximum(draws, FEWEST_DRAWS).astype(int)


def sample_covariance(
    survey: Survey,
    signal: Real,
    forms: Sequence[PseudoForms],
    *,
    kinds: int,
    seed: int,
    accuracy: float,
    cross: bool,
    executor: Executor | None,
    progress: Progress | None,
) -> Real:
    """Return the forms' covariance, followed by its value without each draw in turn.

    Each matrix is ordered by spectrum, of which there are `kinds`, and then by band.
    """
    needed = draws_needed(np.concatenate([f.modes() for f in forms]), accuracy)
    draws = np.maximum.accumulate(needed[::-1])[::-1]
    tasks = [(i, int(np.sum(draws > i))) for i in range(draws[0])]
    job = _Job(survey, signal, forms, kinds, seed, cross)
    finished = dict(
        run_tasks(
            _draw, job, tasks, executor=executor, progress=progress, label="errors"
        )
    )
    grams = [finished[i] for i in range(len(tasks))]
    subsets = [grams] + [grams[:i] + grams[i + 1 :] for i in range(len(grams))]
    order = np.arange(draws.size * kinds).reshape(-1, kinds).T.ravel()
    return np.array([_combine(subset)[np.ix_(order, order)] for subset in subsets])


@dataclass(frozen=True)
class _Job:
    survey: Survey
    signal: Real
    forms: Sequence[PseudoForms]
    kinds: int
    seed: int
    cross: bool


def _draw(job: _Job, task: tuple[int, int]) -> Real:
    """Return one draw's estimate for the first `count` bands, ordered band by band.

    C enters twice, in the draw and in the product. Each time only every k-th order is
    kept, from a random offset, which is unbiased and on a small patch barely noisier.
    """
    index, count = task
    survey, rng = job.survey, np.random.default_rng([job.seed, index])
    stride = min(
        job.forms[0].patch.stride_for(CORRELATION_LENGTH), survey.lmax // 4 + 1
    )
    drawn, summed = (
        Patch(survey.nside, survey.pixels, stride=stride, offset=int(offset))
        for offset in rng.integers(stride, size=2)
    )

    def gram(qu: Real, noise: Real) -> Real:
        images = _images(job, qu, count)
        return _gram([_whitened(summed, job.signal, noise, image) for image in images])

    sky = random_sky(drawn, job.signal, rng)
    total = gram(sky + survey.noise * rng.standard_normal(sky.shape), survey.noise)
    return total + gram(sky, 0 * survey.noise) if job.cross else 2 * total


def _images(job: _Job, qu: Real, count: int) -> Iterator[Real]:
    for forms in job.forms:
        if count > 0:
            yield from forms.images(qu, count, job.kinds)
        count -= len(forms.bands)


def _whitened(patch: Patch, signal: Real, noise: Real, qu: Real) -> tuple[float, Real]:
    """Return a vector v, as a scale and single-precision values, with v.v = qu.C.qu."""
    lmax = signal.shape[1] - 1
    m = patch.orders(lmax)[:, None]
    scale = float(np.abs(qu).max()) or 1.0
    alm = patch.analysis((qu / scale / patch.pixel_area).astype(np.float32), (2,), lmax)
    alm *= np.sqrt(signal[:, None]).astype(np.float32)
    alm *= np.sqrt(patch.multiplicity(m)).astype(np.float32)
    harmonics = alm.reshape(2, -1).compress((np.arange(lmax + 1) >= m).ravel(), axis=1)
    parts: list[Real] = [
        harmonics.ravel().view(np.float32),
        (noise * qu / scale).ravel(),
    ]
    return scale, np.concatenate(parts, dtype=np.float32)


def _gram(vectors: list[tuple[float, Real]], chunk: int = 2**14) -> Real:
    scales, values = zip(*vectors, strict=True)
    total = np.zeros((len(values), len(values)))
    for start in range(0, values[0].size, chunk):
        block = np.array([v[start : start + chunk] for v in values], float)
        total += block @ block.T
    return total * np.outer(scales, scales)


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
