from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import KernelManager
from nbformat.v4 import new_code_cell, new_notebook

from purecl_nb.app.execute import execute

CELL = """from purecl_nb.paper.progress import progress, tell
assert list(progress("abc", total=3, desc="letters")) == ["a", "b", "c"]
tell("mind", warning=True)"""
LONG = """import purecl_nb.paper.progress as module
module._QUIET_SECONDS = -1
assert list(progress("ab", total=2, desc="slow"))"""


def test_a_command_prints_lines_that_the_notebook_does_not_store(capsys):
    notebook = new_notebook(cells=[new_code_cell(CELL), new_code_cell(LONG)])
    execute(notebook, "tiny", verbose=True)
    assert [cell.outputs for cell in notebook.cells] == [[], []]
    out, err = capsys.readouterr()
    assert out == "  1 of 2 done\n"  # and nothing for the quick step
    assert err == "purecl-nb: warning: mind\n"


def test_a_live_notebook_gets_a_bar():
    manager = KernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    manager.start_kernel()
    client, messages = manager.client(), []
    try:
        client.start_channels()
        client.wait_for_ready()
        client.execute_interactive(
            CELL, allow_stdin=True, output_hook=messages.append, stdin_hook=print
        )
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    text = "".join(message["content"].get("text", "") for message in messages)
    assert "letters:   0%|" in text
