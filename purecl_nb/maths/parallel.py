"""Thread counts, and independent tasks on any standard executor."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from typing import Any, TypeVar

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

Progress = Callable[..., Iterable[Any]]
"""A wrapper such as `tqdm`, called as ``progress(iterable, total=n, desc=text)``."""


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
    """Yield ``(i, function(shared, items[i]))`` for every item, as each finishes."""
    results: Iterable[tuple[int, Result]]
    if executor is None:
        results = ((i, function(shared, item)) for i, item in enumerate(items))
    else:
        futures = {executor.submit(function, shared, x): i for i, x in enumerate(items)}
        results = ((futures[f], f.result()) for f in as_completed(futures))
    if progress is not None:
        results = progress(results, total=len(items), desc=label)
    yield from results
