"""Programs and notebooks that were written for earlier releases keep working."""

import inspect
import os
import pickle
import pkgutil
import shutil
import subprocess
import sys
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Required, TypedDict, Unpack, get_args, get_origin

import pytest
from scipy.sparse import identity
from support.surveys.small import BANDS, THEORY, small_survey

import purecl_nb as pcl
from purecl_nb.app import cli

STORED = Path(__file__).with_name("stored")
LINES = {
    line
    for path in STORED.glob("interface_v*.txt")
    for line in path.read_text().splitlines()
}


def listed(start):
    return sorted(line for line in LINES if line.startswith(start))


def signature(function):
    """Return a signature, with ``**options: Unpack[Keys]`` written out as keywords."""
    parameters = []
    for one in inspect.signature(function, eval_str=True).parameters.values():
        if get_origin(one.annotation) is not Unpack:
            parameters.append(one)
            continue
        (keys,) = get_args(one.annotation)
        for name in keys.__annotations__:
            default = one.empty if name in keys.__required_keys__ else None
            parameters.append(
                inspect.Parameter(name, one.KEYWORD_ONLY, default=default)
            )
    return inspect.Signature(parameters)


def check_arguments(function, arguments):
    """Require a function to take every call that these old `arguments` allowed."""
    old = inspect.signature(eval(f"lambda {arguments}: 0")).parameters.values()
    named = [x for x in old if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]
    new = signature(function)
    new.bind(**{x.name: 0 for x in named})
    new.bind(**{x.name: 0 for x in named if x.default is x.empty})
    positional = [x.name for x in old if x.kind is x.POSITIONAL_OR_KEYWORD]
    assert list(new.bind_partial(*positional).arguments) == positional


@pytest.fixture(scope="module")
def example():
    """Make an object of a class, for the attributes that only its objects have."""
    survey = small_survey()
    weights = pcl.pure_weights(survey, pcl.taper(survey, edge=15), BANDS)
    makers = {
        "Estimator": lambda cls: cls(weights),
        "Filter": lambda cls: (
            small_survey(filter=identity(24 * survey.nside**2)).filter
        ),
        "JointEstimator": lambda cls: cls(weights, {"a": survey}),
        "Objective": lambda cls: cls(survey, survey.signal(THEORY), 6, 12),
        "Patch": lambda cls: cls(survey.nside, survey.pixels),
        "QMLEstimator": lambda cls: cls(weights, THEORY, below=12),
        "Record": lambda cls: cls(),
    }
    return cache(lambda cls: makers[cls.__name__](cls))


@pytest.mark.parametrize("line", listed("purecl_nb"))
def test_a_name_is_there_and_takes_its_arguments(line, example):
    name, bracket, arguments = line.removesuffix(")").partition("(")
    owner_name, _, last = name.rpartition(".")
    owner = pkgutil.resolve_name(owner_name)
    if bracket:
        check_arguments(pkgutil.resolve_name(name), arguments)
    elif inspect.ismodule(owner):
        pkgutil.resolve_name(name)
    elif last not in [*dir(owner), *getattr(owner, "__dataclass_fields__", ())]:
        assert hasattr(example(owner), last)


def test_unpacked_keywords_are_checked_one_by_one():
    class Options(TypedDict, total=False):
        depth: Required[float]
        fwhm: float

    def survey(hits, **options: Unpack[Options]): ...

    check_arguments(survey, "hits, *, depth, fwhm=0")
    for no_longer_taken in ["hits, *, depth, beam=0", "hits, *, depth=0"]:
        with pytest.raises(TypeError):
            check_arguments(survey, no_longer_taken)


@pytest.mark.parametrize("line", listed("purecl-nb"))
def test_a_flag_is_accepted(line):
    command, *words = line.split()[1:]
    parse = cli._parser().parse_args
    assert parse([command, *words]) != parse([command])


@pytest.mark.parametrize("line", listed("settings"))
def test_a_settings_file_is_accepted(line, tmp_path):
    path = tmp_path / "settings.toml"
    path.write_text(line.removeprefix("settings ").replace("; ", "\n"))
    assert pcl.Settings.read(path).joint == ("[[channel]]" in line)


@pytest.mark.parametrize("line", listed("import"))
def test_a_module_is_there(line):
    parent, _, last = line.removeprefix("import ").rpartition(".")
    assert import_module(f"{parent}.{last}") is getattr(import_module(parent), last)


def test_moved_modules_are_attributes_before_they_are_imported():
    modules = [line.removeprefix("import ") for line in listed("import")]
    moved = [name for name in modules if name.split(".")[1] not in ("app", "paper")]
    script = "\n".join(["import purecl_nb", *moved])
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize("line", listed("pickle"))
def test_a_pickle_finds_its_class(line):
    _, module, name = line.split()
    reference = pickle.GLOBAL + f"{module}\n{name}\n".encode() + pickle.STOP
    assert pickle.loads(reference) is getattr(pcl, name)


def test_the_old_names_cost_no_imports():
    script = "import sys, purecl_nb; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    heavy = ("purecl_nb.app", "purecl_nb.paper", "IPython", "jupy", "nbformat")
    assert [name for name in loaded if name.startswith(heavy)] == []


@pytest.mark.parametrize(
    "notebook, ending",
    [
        ("08_your_survey_v1", "Stored the auto spectra"),
        ("08_your_survey_v2", "Warnings: 0"),
        ("12_your_channels_v2", "Warnings: 0"),
    ],
)
def test_an_old_notebook_runs(notebook, ending, tmp_path):
    shutil.copy(STORED / f"{notebook}.txt", tmp_path / "old.py")
    output = subprocess.check_output(
        [sys.executable, "old.py"],
        cwd=tmp_path,
        env=os.environ | {"MPLBACKEND": "agg", "PYTHONPATH": str(STORED.parents[1])},
        text=True,
    )
    assert ending in output and os.listdir(tmp_path) == ["old.py"]
