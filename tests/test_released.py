"""Programs and notebooks that were written for earlier releases keep working."""

import inspect
import lzma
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

import numpy as np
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


def pickled(release):
    """The pickles that a release made of one tiny analysis, by name."""
    return pickle.loads(
        lzma.decompress((STORED / f"pickles_{release}.xz").read_bytes())
    )


@pytest.mark.parametrize("release", ["v1", "v2", "v3"])
def test_pickled_surveys_weights_and_results_work(release):
    stored = pickled(release)
    old = {k: pickle.loads(x) for k, x in stored.items() if k not in ("qml", "joint")}
    theory, survey, weights = old["theory"], old["survey"], old["weights"]
    again = pcl.optimize_weights(survey, theory, weights.bands)
    assert np.allclose(again.at(6).e, weights.at(6).e, rtol=0.05)
    for estimator in old["estimator"], pcl.Estimator(weights):
        forecast = pcl.forecast(estimator, theory, covariance=old["covariance"])
        assert forecast.sigma_r == pytest.approx(old["forecast"].sigma_r, rel=0.01)
        offset = estimator(old["map"]).bb - old["spectra"].bb
        assert abs(offset) < 0.05 * old["covariance"].errors.bb
    assert np.all(old["covariance"].uncertainty.bb > 0)
    assert all(repr(x) for x in old.values())
    if release != "v1":
        assert np.all(old["joint_covariance"].errors["a", "a"].bb > 0)
        assert np.isfinite(pcl.simulate(old["filtered_survey"], theory, seed=0)).any()


@pytest.mark.parametrize("release", ["v1", "v2", "v3"])
def test_an_old_estimator_that_cannot_be_rebuilt_says_so_and_keeps_its_weights(release):
    stored = pickled(release)
    qu = pickle.loads(stored["map"])
    for name, maps in ("qml", qu), ("joint", {"a": [qu]}):
        if name in stored:
            with pytest.warns(UserWarning, match="build a new"):
                old = pickle.loads(stored[name])
            with pytest.raises(AttributeError, match="build a new"):
                old(maps)
            assert np.isfinite(pcl.Estimator(old.weights)(qu).bb).all()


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
        ("08_your_survey_v3", "Warnings: 0"),
        ("12_your_channels_v2", "Warnings: 0"),
        ("12_your_channels_v3", "Warnings: 0"),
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
