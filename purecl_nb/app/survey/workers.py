"""The flags ``--dask`` and ``--mpi``: their checks, and how MPI is started."""

import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path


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
