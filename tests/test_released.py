"""Programs and notebooks that were written for the first release keep working."""

import inspect
import os
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from purecl_nb.app import cli

STORED = Path(__file__).with_name("stored")
LINES = (STORED / "interface_v1.txt").read_text().splitlines()


@pytest.mark.parametrize("line", [x for x in LINES if x.startswith("purecl_nb")])
def test_a_name_is_there_and_takes_its_arguments(line):
    name, _, arguments = line.partition("(")
    owner, _, last = name.rpartition(".")
    if last in getattr(pkgutil.resolve_name(owner), "__dataclass_fields__", ()):
        return
    found = pkgutil.resolve_name(name)
    if not arguments:
        return
    old = inspect.signature(eval(f"lambda {arguments[:-1]}: 0")).parameters.values()
    named = [x for x in old if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]
    new = inspect.signature(found)
    new.bind(**{x.name: 0 for x in named})
    new.bind(**{x.name: 0 for x in named if x.default is x.empty})
    positional = [x.name for x in old if x.kind is x.POSITIONAL_OR_KEYWORD]
    assert list(new.bind_partial(*positional).arguments) == positional


@pytest.mark.parametrize("line", [x for x in LINES if x.startswith("purecl-nb")])
def test_a_flag_is_accepted(line):
    command, *words = line.split()[1:]
    parse = cli._parser().parse_args
    assert parse([command, *words]) != parse([command])


def test_the_old_names_cost_no_imports():
    script = "import sys, purecl_nb; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    heavy = ("purecl_nb.app", "purecl_nb.paper", "IPython", "jupy", "nbformat")
    assert [name for name in loaded if name.startswith(heavy)] == []


def test_the_first_notebook_08_runs(tmp_path):
    shutil.copy(STORED / "08_your_survey_v1.txt", tmp_path / "old.py")
    output = subprocess.check_output(
        [sys.executable, "old.py"],
        cwd=tmp_path,
        env=os.environ | {"MPLBACKEND": "agg", "PYTHONPATH": str(STORED.parents[1])},
        text=True,
    )
    assert "Stored the auto spectra" in output and os.listdir(tmp_path) == ["old.py"]
