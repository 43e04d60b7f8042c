"""Thread counts, and independent tasks on any standard executor."""

import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import closing
from typing import Any, TypeVar

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

Progress = Callable[..., Iterable[Any]]
"""A wrapper such as `tqdm`, called as ``progress(iterable, total=n, desc=text)``."""

_PAYLOADS_KEPT = 2  # on each worker, so that two runs can share a cluster
_FIRST_PAUSE = 0.1  # seconds before refused tasks are offered again
_PATIENCE = 1.0  # seconds before a worker whose payload is still out is sent another

_own: dict[str, Any] = {}  # this process's payloads, for workers that are threads
_received: dict[str, Any] = {}
_receiving = threading.Lock()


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

    `shared` goes to each worker process about once, so `function` must not alter it.
    The first failure is raised here, and cancels the tasks that have not started.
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


class _Lacking(str):
    """The name of a worker process that does not hold the payload."""


class _Task:
    """One item, the token of its payload and, if a worker asked, the payload.

    It is a plain object, which an executor will not search or take apart. `turn`
    tells a repeated offer from the first, for executors that remember results.
    """

    def __init__(
        self, function: Callable[..., Any], token: str, item: Any, turn: int
    ) -> None:
        self.function, self.token, self.item, self.turn = function, token, item, turn
        self.payload: list[Any] = []


def _attempt(task: _Task) -> Any:
    """Run a task on a worker, or say that the worker lacks its payload."""
    with _receiving:
        if task.payload:
            _received[task.token] = task.payload
            for token in list(_received)[:-_PAYLOADS_KEPT]:
                del _received[token]
        payload = _own.get(task.token) or _received.get(task.token)
    if payload is None:
        return _Lacking(f"{socket.gethostname()}:{os.getpid()}")
    return task.function(payload[0], task.item)


def _on_executor(
    executor: Executor,
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
) -> Generator[tuple[int, Result], None, None]:
    """Offer the tasks without their payload, and send it when a worker lacks it.

    An idle worker may refuse a whole turn of offers. Only its first refusal is sent
    again with the payload. The rest wait for the next turn, which comes with the next
    result or after a pause that doubles until a new worker is heard from. A task cannot
    be addressed to a worker, so a payload may reach one that has it already; but it
    comes with work, so the run always advances. A worker that goes on refusing is
    answered again once that work is done, or after `_PATIENCE` in case it is long.
    """
    token, turn, pause = uuid.uuid4().hex, 0, _FIRST_PAUSE
    pending: dict[Future[Any], tuple[int, int]] = {}
    answers: dict[str, tuple[Future[Any], int, float]] = {}  # task, turn and time
    waiting = list(range(len(items)))

    def submit(index: int, payload: list[Shared]) -> Future[Any]:
        task = _Task(function, token, items[index], turn)
        task.payload = payload
        future = executor.submit(_attempt, task)
        pending[future] = index, turn
        return future

    def answered(worker: str, offered: int) -> bool:
        if worker not in answers:
            return False
        carrier, sent_in, sent_at = answers[worker]
        awaited = carrier in pending and time.monotonic() < sent_at + _PATIENCE
        return awaited or offered <= sent_in

    _own[token] = [shared]
    try:
        while waiting or pending:
            turn += 1
            for index in sorted(waiting):
                submit(index, [])
            waiting, finished = [], False
            while pending and not finished:
                done, _ = wait(pending, pause if waiting else None, FIRST_COMPLETED)
                if not done:
                    pause *= 2
                    break
                for future in sorted(done, key=pending.__getitem__):
                    (index, offered), result = pending.pop(future), future.result()
                    if not isinstance(result, _Lacking):
                        finished = True
                        yield index, result
                    elif answered(result, offered):
                        waiting.append(index)
                    else:
                        pause = pause if result in answers else _FIRST_PAUSE
                        carrier = submit(index, [shared])
                        answers[result] = carrier, turn, time.monotonic()
    finally:
        del _own[token]
        for future in pending:
            future.cancel()
