"""The Dask and MPI executors that ``purecl-nb survey`` can start."""

import logging
import os
import shutil
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any


def local_count(dask: str | None, mpi: int | None) -> int:
    """Check the two flags, and return how many workers will share this machine.

    Where `mpiexec` puts its ranks is not known here, so one is counted.
    """
    if dask is None and mpi is None:
        return 0
    if dask is not None and mpi is not None:
        raise ValueError("give --dask or --mpi, not both")
    flag, module = ("mpi", "mpi4py") if dask is None else ("dask", "distributed")
    if find_spec(module) is None:
        raise ValueError(f"--{flag} needs {module}: install purecl-nb[{flag}]")
    if dask is not None and ":" in dask:
        return 0
    count = str(mpi if dask is None else dask)
    if not count.isdecimal() or int(count) < 1:
        address = "" if dask is None else ", or an address such as tcp://HOST:8786"
        raise ValueError(f"--{flag} takes a number of workers{address}, not {count!r}")
    return 1 if dask is None else int(count)


def interpreter(mpi: int | None) -> list[str]:
    """Return the command that starts Python for the notebook, with `mpi` workers."""
    if mpi is None:
        return [sys.executable]
    folders = [str(Path(sys.executable).parent), *os.get_exec_path()]
    mpiexec = shutil.which("mpiexec", path=os.pathsep.join(folders))
    if mpiexec is None:
        raise ValueError(
            "--mpi needs mpiexec: install purecl-nb[mpi], or load your MPI"
        )
    return [mpiexec, "-n", str(mpi + 1), sys.executable, "-m", "mpi4py.futures"]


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
def started(dask: str | None, mpi: int | None) -> Iterator[Executor | None]:
    """Yield the executor that the flags ask for, inside the notebook's process."""
    with ExitStack() as stack:
        if mpi is not None:
            from mpi4py.futures import MPIPoolExecutor

            yield stack.enter_context(MPIPoolExecutor())
        elif dask is not None:
            from distributed import Client

            warnings.filterwarnings("ignore", "Sending large graph")  # the payload
            cluster = dask
            if ":" not in dask:
                cluster = stack.enter_context(local_cluster(int(dask)))
            yield stack.enter_context(Client(cluster)).get_executor(pure=False)
        else:
            yield None
