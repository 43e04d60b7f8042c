"""Thread counts, and independent tasks on any standard executor."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

Progress = Callable[..., Iterable[Any]]
"""A wrapper such as `tqdm`, called as ``progress(iterable, total=n, desc=text)``."""

CHUNKS_PER_WORKER = 4  # evens out the load; each chunk carries the shared data
_ASSUMED_WORKERS = 8  # of an executor that does not say


def thread_count() -> int:
    """Return the CPUs that this process may use, capped by ``OMP_NUM_THREADS``."""
    if hasattr(os, "sched_getaffinity"):
        cpus = len(os.sched_getaffinity(0))
    else:
        cpus = os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cpus, int(limit)) if limit.isdigit() and int(limit) > 0 else cpus


def run_tasks(
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
    *,
    executor: Executor | None = None,
    progress: Progress | None = None,
    label: str = "",
) -> Iterator[tuple[int, Result]]:
    """Yield ``(i, function(shared, items[i]))`` for every item, as each finishes.

    An executor gets a few chunks of items for each worker, each with a copy of
    `shared`, which `function` must not alter. The first failure is raised here, and
    cancels the chunks that have not started.
    """
    if executor is None:
        results = ((i, function(shared, item)) for i, item in enumerate(items))
    else:
        results = _on_executor(executor, function, shared, items)
    with closing(results):
        if progress is None:
            yield from results
        else:
            yield from progress(results, total=len(items), desc=label)


def _on_executor(
    executor: Executor,
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
) -> Generator[tuple[int, Result], None, None]:
    numbered = list(enumerate(items))
    count = min(len(numbered), CHUNKS_PER_WORKER * _workers(executor))
    futures = [  # bound in a partial, where Dask does not take the arguments apart
        executor.submit(partial(_chunk, function, shared, numbered[start::count]))
        for start in range(count)
    ]
    try:
        for future in as_completed(futures):
            yield from future.result()
    finally:
        for future in futures:
            future.cancel()


def _chunk(
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    numbered: list[tuple[int, Item]],
) -> list[tuple[int, Result]]:
    return [(index, function(shared, item)) for index, item in numbered]


def _workers(executor: Executor) -> int:
    """Return how many tasks run at once. `Executor` has no standard way to ask."""
    if client := getattr(executor, "_client", None):  # Dask
        return sum(client.nthreads().values()) or _ASSUMED_WORKERS
    known = (getattr(executor, name, 0) for name in ("num_workers", "_max_workers"))
    return next(filter(None, known), _ASSUMED_WORKERS)
