import gc
import json
import sys
import warnings
from contextlib import suppress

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


@pytest.mark.parametrize("source", ["1", "1 / 0", "import os; os._exit(1)"])
def test_a_run_leaves_no_socket_or_event_loop_open(source):
    gc.collect()  # what other tests left
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResourceWarning)
        with suppress(NotebookError):
            execute(notebook_of(source), "tiny")
        gc.collect()
    assert [str(x.message) for x in caught if x.category is ResourceWarning] == []
