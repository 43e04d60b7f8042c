import gc
import json
import os
import subprocess
import sys
import time
import warnings
from contextlib import suppress

import psutil
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from purecl_nb.app.execute import NotebookError, execute


def notebook_of(*sources):
    return new_notebook(cells=[new_code_cell(source) for source in sources])


def test_runs_here_with_parameters_whatever_kernel_is_installed(tmp_path, monkeypatch):
    (decoy := tmp_path / "kernels/python3").mkdir(parents=True)
    spec = {"argv": ["false"], "display_name": "decoy", "language": "python"}
    (decoy / "kernel.json").write_text(json.dumps(spec))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    notebook = notebook_of(
        "import os, sys; open('litter', 'w').close()",
        "print(sys.executable, os.environ['GIVEN'], end='')",
    )
    execute(notebook, "tiny", environment={"GIVEN": "it's"})
    assert notebook.cells[1].outputs[0].text == f"{sys.executable} it's"
    assert not (tmp_path / "litter").exists()


def test_a_dead_kernel_is_named():
    with pytest.raises(NotebookError, match="tiny, cell 2: the kernel died"):
        execute(notebook_of("import os", "os._exit(1)"), "tiny")


def test_a_kernel_that_cannot_start_is_named():
    with pytest.raises(NotebookError, match="tiny: the kernel failed"):
        execute(notebook_of("1"), "tiny", python=["false"])


BUSY_RANKS = """
import sys
from pathlib import Path
from nbformat.v4 import new_code_cell, new_notebook
from purecl_nb.app.execute import execute
from purecl_nb.app.survey.workers import interpreter

cell = '''
import time
from mpi4py.futures import MPIPoolExecutor
job = MPIPoolExecutor().submit(time.sleep, 300)
open("started", "w").close()
job.result()
'''
notebook = new_notebook(cells=[new_code_cell(cell)])
execute(notebook, "busy", python=interpreter(1), folder=Path(sys.argv[1]))
"""


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def test_no_mpi_rank_outlives_a_caller_that_is_killed(tmp_path):
    pytest.importorskip("mpi4py", reason="needs the mpi extra")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", BUSY_RANKS, tmp_path]
    with subprocess.Popen(command, env=environment) as caller:
        while not (tmp_path / "started").exists():
            assert caller.poll() is None
            time.sleep(0.05)
        family = psutil.Process(caller.pid).children(recursive=True)
        caller.kill()
    assert len(family) >= 3  # mpiexec and two ranks
    patience = time.monotonic() + 60
    while any(map(is_running, family)) and time.monotonic() < patience:
        time.sleep(0.05)
    left = list(filter(is_running, family))
    for process in left:
        process.kill()
    assert left == []


@pytest.mark.parametrize("source", ["1", "1 / 0", "import os; os._exit(1)"])
def test_a_run_leaves_no_socket_or_event_loop_open(source):
    gc.collect()  # what other tests left
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResourceWarning)
        with suppress(NotebookError):
            execute(notebook_of(source), "tiny")
        gc.collect()
    assert [str(x.message) for x in caught if x.category is ResourceWarning] == []
