"""Thread counts, and independent tasks on any standard executor."""

import os
import platform
import re
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

from threadpoolctl import threadpool_limits

from purecl_nb.core.warning import warn


class Caught(NamedTuple):
    """A warning, as the arguments of `warnings.warn_explicit`."""

    message: str
    category: type[Warning]
    filename: str
    lineno: int


class _Recorder:
    """One `warnings.catch_warnings`, which is open while any thread needs it.

    That context changes the whole process, so a worker's threads cannot each have one.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._context = threading.Lock(), 0, ExitStack()
        self._record: list[warnings.WarningMessage] = []

    def join(self) -> None:
        with self._lock:
            if not self._users:
                catching = warnings.catch_warnings(record=True, action="always")
                self._record = self._context.enter_context(catching)
            self._users += 1

    def leave(self) -> list[Caught]:
        """Return the warnings that no other thread has yet taken."""
        with self._lock:
            self._users -= 1
            if not self._users:
                self._context.close()
            taken = [self._record.pop(0) for _ in range(len(self._record))]
        return [Caught(str(x.message), x.category, x.filename, x.lineno) for x in taken]


_RECORDER = _Recorder()


@contextmanager
def keeping_warnings() -> Iterator[list[Caught]]:
    """Yield a list that gets the block's warnings. An exception gets them as notes."""
    caught: list[Caught] = []
    _RECORDER.join()
    try:
        yield caught
    except BaseException as error:
        for message in dict.fromkeys(x.message for x in _RECORDER.leave()):
            error.add_note(f"A warning came first: {message}")
        raise
    caught += _RECORDER.leave()


@contextmanager
def warnings_about(subject: str) -> Iterator[None]:
    """Issue the block's warnings when it ends, each with `subject` before it.

    Those that differ only in their numbers, as for a series of files, become one.
    """
    with keeping_warnings() as caught:
        yield
    alike: dict[str, list[Caught]] = {}
    for warning in dict.fromkeys(caught):
        alike.setdefault(re.sub(r"[-+.\d]+", "", warning.message), []).append(warning)
    for first, *others in alike.values():
        count = f" (and {len(others)} more like it)" if others else ""
        warn(f"{subject}: {first.message}{count}", first.category)


Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

Progress = Callable[..., Iterable[Any]]
"""A wrapper such as `tqdm`, called as ``progress(iterable, total=n, desc=text)``."""

CHUNKS_PER_WORKER = 4  # evens out the load; each chunk carries the shared data
_ASSUMED_WORKERS = 8  # of an executor that does not say
_SPARE_BYTES = 1.5e9  # for tasks that run side by side

_share = threading.local()


@dataclass(frozen=True)
class Work:
    """Where independent tasks run, and who is told of their progress."""

    executor: Executor | None = None
    progress: Progress | None = None


def thread_count() -> int:
    """Return the CPUs that this process may use, capped by ``OMP_NUM_THREADS``.

    Tasks that `run_tasks` runs side by side each get their share.
    """
    if hasattr(_share, "threads"):
        return _share.threads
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
    work: Work | None = None,
    *,
    label: str = "",
    task_bytes: float = _SPARE_BYTES,
) -> Iterator[tuple[int, Result]]:
    """Yield ``(i, function(shared, items[i]))`` for every item, as each finishes.

    An executor gets a few chunks of items for each worker, each with a copy of
    `shared`, which `function` must not alter. The first failure is raised here, and
    cancels the chunks that have not started. A worker's warnings are issued here too.

    With no executor, tasks that take `task_bytes` of memory each run side by side in
    threads if there is room, which uses the cores better than threads inside a task.
    """
    work = work or Work()
    executor, progress = work.executor, work.progress
    at_once = min(thread_count(), len(items), int(_SPARE_BYTES // task_bytes))
    if executor is not None:
        chunks = CHUNKS_PER_WORKER * _workers(executor)
        results = _on_executor(executor, chunks, function, shared, items)
    elif at_once > 1:
        results = _in_threads(at_once, function, shared, items)
    else:
        results = ((i, function(shared, item)) for i, item in enumerate(items))
    with closing(results):
        if progress is None:
            yield from results
        else:
            yield from progress(results, total=len(items), desc=label)


def _in_threads(
    count: int,
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
) -> Generator[tuple[int, Result], None, None]:
    each = partial(setattr, _share, "threads", thread_count() // count)
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(count, "task", each) as pool:
        yield from _on_executor(pool, len(items), function, shared, items)


def _on_executor(
    executor: Executor,
    chunks: int,
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
) -> Generator[tuple[int, Result], None, None]:
    numbered = list(enumerate(items))
    count = min(len(numbered), chunks)
    task = partial(_chunk, _this_process(), function, shared)
    futures = {  # bound in a partial, where Dask does not take the arguments apart
        executor.submit(partial(task, numbered[start::count])) for start in range(count)
    }
    issued: dict[Any, Any] = {}  # so that by default a warning is shown once
    try:
        for future in as_completed(futures):
            futures.remove(future)  # or every result would be held to the end
            results, caught = future.result()
            for warning in caught:
                warnings.warn_explicit(*warning, registry=issued)
            yield from results
    finally:
        for future in futures:
            future.cancel()


def _chunk(
    caller: tuple[str, int],
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    numbered: list[tuple[int, Item]],
) -> tuple[list[tuple[int, Result]], list[Caught]]:
    """Return some tasks' results, and any warnings that the caller would not see."""
    with ExitStack() as stack:
        elsewhere = caller != _this_process()
        caught = stack.enter_context(keeping_warnings()) if elsewhere else []
        results = [(index, function(shared, item)) for index, item in numbered]
    return results, caught


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _workers(executor: Executor) -> int:
    """Return how many tasks run at once. `Executor` has no standard way to ask."""
    if client := getattr(executor, "_client", None):  # Dask
        return sum(client.nthreads().values()) or _ASSUMED_WORKERS
    known = (getattr(executor, name, 0) for name in ("num_workers", "_max_workers"))
    return next(filter(None, known), _ASSUMED_WORKERS)
