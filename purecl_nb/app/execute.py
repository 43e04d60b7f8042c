"""Read notebooks from their sources and run them in this interpreter."""

import asyncio
import atexit
import logging
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jupytext
import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError
from nbformat import NotebookNode
from tqdm import tqdm

from purecl_nb.paper.progress import STATUS_MIME

_METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
}
# glibc would give back each large array, and fetch fresh pages for the next.
REUSE_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**30)}
_SILENT = logging.Logger(__name__, logging.CRITICAL)  # failures are raised instead
# A shell script that becomes the command in its arguments, and leaves a watcher behind.
# When standard input closes, the watcher kills the command's process group.
_WATCHED = """
exec 3<&0 </dev/null
(read -r nothing <&3; kill -s KILL -- -$$) &
exec "$@" 3<&-
"""


class NotebookError(ValueError):
    """A notebook failed, or its stored outputs do not belong to its source."""


def notebook_sources(folder: Path) -> list[Path]:
    """Return the files ``NN_name.py`` in a folder, in order."""
    return sorted(folder.glob("[0-9][0-9]_*.py"))


def read_source(source: Path) -> NotebookNode:
    """Read a jupytext percent script as a notebook with no outputs."""
    notebook = jupytext.reads(source.read_text(encoding="utf-8"), fmt="py:percent")
    notebook.metadata = nbformat.from_dict(_METADATA)
    for number, cell in enumerate(notebook.cells, 1):
        cell.id = f"cell-{number}"
        cell.metadata.pop("lines_to_next_cell", None)
    return notebook


def read_stored(source: Path) -> NotebookNode:
    """Read the ``.ipynb`` beside a source, which must match it and be executed."""
    path = source.with_suffix(".ipynb")
    stored = nbformat.read(path, as_version=4)
    ours, theirs = (
        [(cell.cell_type, cell.source, cell.metadata.get("tags", [])) for cell in cells]
        for cells in (read_source(source).cells, stored.cells)
    )
    remedy = f"run python -m purecl_nb.app.refresh {source.name[:2]}"
    if ours != theirs:
        raise NotebookError(f"{path.name} differs from {source.name}: {remedy}")
    code = [cell for cell in stored.cells if cell.cell_type == "code" and cell.source]
    if any(cell.execution_count is None for cell in code):
        raise NotebookError(f"{path.name} has cells that were never run: {remedy}")
    return stored


class _Telling(NotebookClient):
    """A client that prints the lines which a notebook passes to `progress.tell`."""

    def process_message(self, msg: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        is_update = msg["msg_type"] == "update_display_data"
        if is_update and (status := msg["content"]["data"].get(STATUS_MIME)):
            stream = sys.stderr if status["warning"] else sys.stdout
            tqdm.write(
                "purecl-nb: warning: " * status["warning"] + status["line"], stream
            )
            stream.flush()
        return super().process_message(msg, *args, **kwargs)


def _run(client: NotebookClient, **launch: Any) -> None:
    """Run a client whose kernel is `_WATCHED`, and cannot outlive this call.

    The kernel's standard input is a pipe, which closes even if we are killed outright.
    A kernel does watch its parent, but under ``mpiexec`` that is not this process.
    """
    theirs, ours = os.pipe()
    try:
        # In the main thread nbclient would swallow Ctrl-C and report a dead kernel.
        with ThreadPoolExecutor(1) as pool, open(ours, "wb"):
            cells = client.async_execute(cleanup_kc=True, stdin=theirs, **launch)
            # Unlike client.execute, asyncio.run closes the thread's event loop.
            pool.submit(asyncio.run, cells).result()
    finally:
        os.close(theirs)
        # nbclient leaves this behind if the kernel is killed as it starts.
        atexit.unregister(client._cleanup_kernel)


def execute(
    notebook: NotebookNode,
    name: str,
    *,
    environment: Mapping[str, str] | None = None,
    python: Sequence[str] = (),
    folder: Path | None = None,
    verbose: bool = False,
) -> None:
    """Run a notebook, filling in its outputs and showing progress.

    A failure raises `NotebookError` with `name` and the cell.

    Parameters
    ----------
    environment
        Variables to add to the kernel's.
    python
        Another command to start the interpreter with, as under ``mpiexec``.
    folder
        The working folder. By default it is a scratch one.
    verbose
        Print the progress of long calls, and the warnings that the notebook keeps.
    """
    variables = {**os.environ, **(environment or {})}
    variables.pop("MPLBACKEND", None)  # any other than the kernel's loses the figures
    # With no folders to search, "python3" is this interpreter and no installed kernel.
    specs = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs)
    if spec := manager.kernel_spec:
        kernel = [*(python or [sys.executable]), *spec.argv[spec.argv.index("-m") :]]
        spec.argv = ["/bin/sh", "-c", _WATCHED, "purecl-nb", *kernel]
    bar = tqdm(total=len(notebook.cells), desc=name, leave=False, disable=None)
    reached = 0

    def advance(cell_index: int, **_: Any) -> None:
        nonlocal reached
        reached = cell_index + 1
        bar.update()

    client = (_Telling if verbose else NotebookClient)(
        notebook,
        km=manager,
        timeout=None,
        startup_timeout=300,
        # A polite end takes seconds, and a scratch folder has nothing to lose.
        shutdown_kernel="graceful" if folder else "immediate",
        record_timing=False,
        coalesce_streams=True,
        on_cell_start=advance,
    )
    client.log = _SILENT
    with bar, tempfile.TemporaryDirectory() as scratch:
        try:
            quiet = dict.fromkeys(["stdout", "stderr"], subprocess.DEVNULL)
            _run(client, cwd=str(folder or scratch), env=variables, **quiet)
        except CellExecutionError as error:
            cause = re.sub(r"\s+", " ", f"{error.ename}: {error.evalue}").strip()
            start = notebook.cells[reached - 1].source.splitlines()[0]
            raise NotebookError(f"{name}, cell {reached} ({start}): {cause}") from error
        except DeadKernelError as error:
            cause = "the kernel died, perhaps for lack of memory"
            raise NotebookError(f"{name}, cell {reached}: {cause}") from error
        except RuntimeError as error:
            raise NotebookError(f"{name}: the kernel failed: {error}") from error
    notebook.metadata = nbformat.from_dict(_METADATA)
