"""Run the report's notebooks, side by side where there are cores for it."""

import sys
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed, wait
from contextlib import suppress
from threading import Event

import psutil
from nbformat import NotebookNode
from tqdm import tqdm

from purecl_nb.app.execute import REUSE_MEMORY, execute
from purecl_nb.toolkit.running.limits import available_memory
from purecl_nb.toolkit.running.parallel import thread_count

MOST_AT_ONCE = 4  # with more, the slowest notebook alone would set the time
NOTEBOOK_BYTES = 2e9
# These start first. 05 comes late enough to find the rows that 07 has cached.
SLOWEST = ("07", "11", "05", "10", "03", "04")


def run_notebooks(notebooks: Mapping[str, NotebookNode]) -> dict[str, float]:
    """Fill in the notebooks' outputs, and return the seconds that each took.

    Each keeps to its share of the cores, because linear algebra wastes much time when
    its threads must queue. The quick ones go last, so that every core is busy to the
    end. The first failure, or an interruption, stops them all.
    """
    cores, room = thread_count(), int(available_memory() // NOTEBOOK_BYTES)
    at_once = max(min(cores, room, MOST_AT_ONCE), 1)
    environment = REUSE_MEMORY | {
        "OMP_NUM_THREADS": str(cores // at_once),
        "MALLOC_ARENA_MAX": "1",  # so that threads reuse their memory too
    }
    seconds: dict[str, float] = {}
    stopped, earlier = Event(), set(psutil.Process().children())

    def run(name: str) -> None:
        if stopped.is_set():
            return
        seconds[name], began = 0.0, time.monotonic()
        tqdm.write(f"[{len(seconds)}/{len(notebooks)}] Running {name}")
        sys.stdout.flush()
        execute(notebooks[name], name, environment=environment)
        seconds[name] = round(time.monotonic() - began, 1)

    with ThreadPoolExecutor(at_once) as pool:
        jobs = [pool.submit(run, name) for name in sorted(notebooks, key=_turn)]
        try:
            for job in as_completed(jobs):
                job.result()
        finally:
            stopped.set()
            while wait(jobs, timeout=0.2).not_done:
                for kernel in set(psutil.Process().children()) - earlier:
                    with suppress(psutil.NoSuchProcess):
                        kernel.kill()
    return {name: seconds[name] for name in notebooks}


def _turn(name: str) -> int:
    """Return a notebook's place in the queue."""
    number = name[:2]
    return SLOWEST.index(number) if number in SLOWEST else len(SLOWEST)
