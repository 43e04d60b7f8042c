"""The report command, from end to end, on tiny notebooks."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest

from purecl_nb.app.cli import main
from purecl_nb.app.publish import publishing
from purecl_nb.app.report import command as report
from purecl_nb.app.report import running

GOOD = """# %% [markdown]
# # Tiny
# See [a page](../docs/page.md) and [no page](02_absent.ipynb).

# %%
from purecl_nb.paper.claims import claim, record

claim("06.order.p8", 3.0, 0.1, note="Too high.", cause="numerics")
row = {"t_over_s": 0.00123, "t_over_s_error": 4e-5, "sigma_alens": 0.5, "sigma_r": 0.7}
record("table1", {"ordinary": row})
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A folder with documents, room for notebooks, and an earlier report."""
    for name in ("notebooks", "docs"):
        (tmp_path / name).mkdir()
    for name in "page bibliography glossary survey filters channels files".split():
        (tmp_path / f"docs/{name}.md").write_text("# A page")
    with publishing(tmp_path / "report") as draft:
        (draft / "index.html").write_text("earlier")
    monkeypatch.setattr(report, "resource", tmp_path.joinpath)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def assert_untouched(project):
    assert (project / "report/index.html").read_text() == "earlier"
    assert sorted(os.listdir(project)) == ["docs", "notebooks", "report"]


def test_report_runs_the_notebooks_and_shows_their_results(project, capfd):
    (project / "notebooks/01_tiny.py").write_text(GOOD)
    assert main(["report"]) == 0
    out, err = capfd.readouterr()
    assert "[1/1] Running 01_tiny" in out
    assert err.count("\n") == 1 and "links to 02_absent.ipynb" in err
    assert os.listdir("notebooks") == ["01_tiny.py"]

    results = json.loads((project / "report/results.json").read_bytes())
    assert results["table1"]["ordinary"]["t_over_s"] == 0.00123
    assert results["run_time"]["notebooks"]["01_tiny"] > 0
    (claim,) = results["claims"]
    assert (claim["paper"], claim["ours"], claim["verdict"]) == (2, 3, "differs")
    front = (project / "report/index.html").read_text(encoding="utf-8")
    assert claim["cause"] == "numerics" and "0.00123\u00a0±\u00a00.00004" in front
    board = (project / "report/scoreboard.html").read_text(encoding="utf-8")
    for text in ("3.0\u00a0±\u00a00.1", "Too high.", "01_tiny.html#cell-2"):
        assert text in board.partition("Our pixels or numerics (1)")[2]
    page = (project / "report/notebooks/01_tiny.html").read_text(encoding="utf-8")
    assert 'id="cell-2"' in page and "and no page." in page


def test_a_failed_cell_is_one_line_and_keeps_the_earlier_report(project, capfd):
    (project / "notebooks/01_bad.py").write_text("# %%\nx = 0\n\n# %%\n1 / x\n")
    assert main(["report"]) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert "01_bad, cell 2 (1 / x): ZeroDivisionError" in line
    assert_untouched(project)


def test_notebooks_run_side_by_side_and_a_failure_stops_the_rest(
    project, capfd, monkeypatch
):
    monkeypatch.setattr(running, "thread_count", lambda: 2)
    monkeypatch.setattr(running, "available_memory", lambda: 8e9)
    mark, start = project / "docs/pid", "# %%\nimport os, time\n"
    (project / "notebooks/01_waits.py").write_text(
        f"{start}for _ in range(600):\n"
        f"    assert not os.path.islink({str(mark)!r}), 'they met'\n"
        "    time.sleep(0.1)\n"
    )
    (project / "notebooks/02_slow.py").write_text(
        f"{start}os.symlink(str(os.getpid()), {str(mark)!r})\n"
        f"time.sleep(60)\nos.remove({str(mark)!r})\n"
    )
    assert main(["report"]) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert "they met" in line
    assert not psutil.pid_exists(int(os.readlink(mark)))
    assert_untouched(project)


def test_slow_notebooks_start_first_but_are_listed_in_order(monkeypatch):
    started, names = [], ["01_quick", "03_slow", "07_slowest", "08_quick"]
    monkeypatch.setattr(running, "thread_count", lambda: 1)
    monkeypatch.setattr(running, "execute", lambda _, name, **__: started.append(name))
    assert list(running.run_notebooks(dict.fromkeys(names))) == names
    assert started == ["07_slowest", "03_slow", "01_quick", "08_quick"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupt_stops_the_kernel_and_keeps_the_earlier_report(project, stop):
    mark = project / "docs/pid"
    (project / "notebooks/01_slow.py").write_text(
        f"# %%\nimport os, time\nos.symlink(str(os.getpid()), {str(mark)!r})\n"
        "time.sleep(120)\n"
    )
    script = (
        "import pathlib, signal, sys; from purecl_nb.app import cli, report;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "signal.signal(signal.SIGHUP, signal.SIG_DFL);"
        "report.command.resource = pathlib.Path; sys.exit(cli.main(['report']))"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stderr=subprocess.PIPE
    ) as run:
        while not mark.is_symlink() and run.poll() is None:
            time.sleep(0.05)
        run.send_signal(stop)
        assert run.communicate()[1] == b"purecl-nb: interrupted\n"
    assert run.returncode == 130
    assert not psutil.pid_exists(int(os.readlink(mark)))
    assert_untouched(project)


def test_a_run_under_nohup_ignores_a_hang_up(project, monkeypatch):
    def hang_up(*_, **__):
        signal.raise_signal(signal.SIGHUP)
        return []

    monkeypatch.setattr(report, "write_report", hang_up)
    previous = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        assert main(["report"]) == 0
    finally:
        signal.signal(signal.SIGHUP, previous)


def test_a_full_disk_is_one_short_line(project, capsys, monkeypatch):
    def full(source, target):
        raise OSError(errno.ENOSPC, "No space left on device", target)

    def copy_many_pages(draft, **_):
        for number in range(50):
            (project / f"docs/{number}.html").touch()
        (draft / "results.json").write_text("finished")
        shutil.copytree("docs", draft, copy_function=full, dirs_exist_ok=True)

    monkeypatch.setattr(report, "write_report", copy_many_pages)
    assert main(["report"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.count("No space left") == 1 and line.endswith("report/unfinished-1")
    assert_untouched(project)


def test_a_wrong_flag_is_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["report", "--wrong"])
    (line,) = capsys.readouterr().err.splitlines()
    assert "--wrong" in line
