"""The core's long steps, run on every CPU and kept on disk for later notebooks."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from purecl_nb import core
from purecl_nb.core import Bands, Estimator, Survey, Theory, Weights
from purecl_nb.core.results import Bound, Covariance
from purecl_nb.paper.cache import cached
from purecl_nb.paper.progress import progress
from purecl_nb.paper.surveys import EE_SHAPE

_MOST_THREADS = 4  # each solve holds about 0.3 GB
_one_blas_thread = threadpool_limits.wrap(limits=1, user_api="blas")


@cached
def optimize_weights(
    survey: Survey, theory: Theory, bands: Bands, *, counterterms: bool = True
) -> Weights:
    """Return `core.optimize_weights`."""
    each = partial(_side_by_side, "weights")
    return core.optimize_weights(
        survey, theory, bands, counterterms=counterterms, map=each
    )


@cached
def sampled_errors(
    weights: Weights, theory: Theory, *, accuracy: float = 0.02
) -> tuple[Estimator, Covariance]:
    """Return the `core.Estimator` of any weights, and its `core.covariance`."""
    estimator, each = Estimator(weights, EE_SHAPE), partial(_side_by_side, "errors")
    return estimator, core.covariance(estimator, theory, accuracy=accuracy, map=each)


@cached
@_one_blas_thread  # the blocks are too small to share
def exact_errors(weights: Weights, theory: Theory) -> tuple[Estimator, Covariance]:
    """Return the `core.Estimator` of a cap's weights, and its exact covariance."""
    survey, estimator = weights.survey, Estimator(weights, EE_SHAPE)
    return estimator, core.Cap(survey, survey.signal(theory)).covariance(estimator)


@cached
@_one_blas_thread
def cap_bound(survey: Survey, theory: Theory, bands: Bands) -> Bound:
    """Return the optimal errors on a polar cap."""
    return core.Cap(survey, survey.signal(theory)).bound(theory, bands, EE_SHAPE)


@_one_blas_thread  # more would reorder the sums
def _side_by_side(
    label: str, function: Callable[..., Any], *arguments: list[Any]
) -> Iterable[Any]:
    """Do what `map` does, in threads, and show the progress."""
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    threads = int(wanted) if wanted.isdigit() else os.cpu_count()
    with ThreadPoolExecutor(min(threads or 1, _MOST_THREADS)) as pool:
        return list(progress(pool.map(function, *arguments), len(arguments[0]), label))
