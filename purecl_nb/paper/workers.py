"""What the machine offers a notebook: workers, and a folder to resume from.

These change no result, so they are variables of the environment and not settings.
"""

import logging
import os
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from typing import Any

DASK, MPI, CHECKPOINT = "PURECL_DASK", "PURECL_MPI", "PURECL_CHECKPOINT"


def local_cluster(workers: int) -> Any:
    """Start a Dask cluster on loopback, with one thread for each worker.

    Dask's eager trimming of the heap would slow the transforms, so it is turned off.
    Dask also leaves its workers' thread limits in our environment, so that is restored.
    """
    import dask
    from distributed import LocalCluster

    trimming = "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"
    before = dict(os.environ)
    try:
        with dask.config.set({trimming: None}):
            return LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def workers() -> Iterator[Executor | None]:
    """Yield the executor that ``$PURECL_DASK`` or ``$PURECL_MPI`` asks for, if any."""
    dask, mpi = os.environ.get(DASK), os.environ.get(MPI)
    with ExitStack() as stack:
        if mpi:
            from mpi4py.futures import MPIPoolExecutor

            yield stack.enter_context(MPIPoolExecutor())
        elif dask:
            from distributed import Client

            warnings.filterwarnings("ignore", "Sending large graph")  # the payload
            cluster = dask
            if ":" not in dask:
                cluster = stack.enter_context(local_cluster(int(dask)))
            yield stack.enter_context(Client(cluster)).get_executor(pure=False)
        else:
            yield None


def checkpoint_folder() -> str | None:
    """Return ``$PURECL_CHECKPOINT``, where finished weights are kept, if it is set."""
    return os.environ.get(CHECKPOINT) or None
