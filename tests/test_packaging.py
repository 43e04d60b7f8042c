"""The layers of the package, and what it declares that it needs."""

import ast
import re
import shutil
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions
from pathlib import Path

import numpy as np
import pytest
import yaml
from packaging.requirements import Requirement
from support.surveys.small import BANDS, small_survey

import purecl_nb as pcl

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
TOOLKIT = """running pickling maths files survey model weights engine checks simulated
    estimator forecast qml channels storage interface""".split()
LAYERS = ["core", "disk", *(f"toolkit.{name}" for name in TOOLKIT), "paper", "app"]
DISPLAY = ("matplotlib", "IPython", "ipykernel", "jupy", "nbformat", "nbclient")


def nodes(folder):
    for path in sorted((ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            yield path.name, node


def imports(folder):
    for file, node in nodes(folder):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((file, prefix + alias.name) for alias in node.names)


def layer_of(name):
    """The place in LAYERS of a dotted name, or None for the package's own exports."""
    inside = [f"{name}.".startswith(f"purecl_nb.{layer}.") for layer in LAYERS]
    return inside.index(True) if any(inside) else None


def test_imports_point_one_way():
    outside = {"purecl_nb", "purecl_nb.released", "purecl_nb.toolkit"}
    backwards = []
    for module, tree in modules().items():
        if module not in outside:
            for name in imported(tree):
                needed = layer_of(name)
                if needed is None:  # the exports come from the whole toolkit
                    needed = LAYERS.index("paper") * name.startswith("purecl_nb")
                if needed > layer_of(module):
                    backwards.append((module, name))
    assert backwards == []


def test_the_core_needs_four_libraries():
    used = {name.split(".")[0] for _, name in imports("purecl_nb/core")}
    libraries = used - sys.stdlib_module_names - {"purecl_nb"}
    assert libraries == {"numpy", "scipy", "healpy", "ducc0"}


def test_the_papers_notebooks_import_with_the_toolkit_deleted(tmp_path):
    """`conftest` also keeps the toolkit from their kernels, under nbval."""
    skip = shutil.ignore_patterns("toolkit", "__pycache__")
    for folder in "purecl_nb", "data":
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=skip)
    lines = [
        "import purecl_nb, os",
        "assert purecl_nb.__file__.startswith(os.getcwd())",
    ]
    for source in sorted(ROOT.glob("notebooks/0[1-6]*.py")):
        for node in ast.walk(ast.parse(source.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                lines.append(ast.unparse(node))
    assert "from purecl_nb import core" in lines
    subprocess.run([sys.executable, "-c", "\n".join(lines)], cwd=tmp_path, check=True)


def modules():
    """Each module's dotted name, and all of its nodes."""
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
            ".__init__"
        ): list(ast.walk(ast.parse(path.read_bytes())))
        for path in sorted((ROOT / "purecl_nb").rglob("*.py"))
    }


def imported(tree):
    """The dotted names that a module imports, in functions and under `if` too."""
    for node in tree:
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def test_no_modules_import_each_other_in_a_cycle():
    trees = modules()
    needs = {
        module: {x if x in trees else x.rpartition(".")[0] for x in imported(tree)}
        for module, tree in trees.items()
    }
    assert (
        "purecl_nb.toolkit.survey.survey" in needs["purecl_nb.toolkit.checks.observed"]
    )
    TopologicalSorter(needs).prepare()  # its error lists the cycle


def test_no_module_uses_the_private_names_of_another():
    def private(name):
        return name.startswith("_") and not name.endswith("__")

    def defined(tree):
        for node in tree:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                yield node.name
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                yield getattr(node, "attr", getattr(node, "id", ""))

    trees, trespasses = modules(), []
    own = {module: set(defined(tree)) for module, tree in trees.items()}
    ours = set().union(*own.values())
    for module, tree in trees.items():
        names = [x for x in imported(tree) if x.startswith("purecl_nb")]
        trespasses += [(module, x) for x in names if any(map(private, x.split(".")))]
        for node in tree:
            if isinstance(node, ast.Attribute) and private(node.attr):
                inherited = ast.unparse(node.value) in ("self", "cls", "super()")
                if not inherited and node.attr in ours - own[module]:
                    trespasses.append((module, node.attr))
    assert trespasses == []


@pytest.mark.parametrize("layer", ["core", "toolkit"])
def test_the_method_neither_plots_nor_prints(layer):
    folder = f"purecl_nb/{layer}"
    assert [x for x in imports(folder) if x[1].startswith(DISPLAY)] == []
    assert [f for f, node in nodes(folder) if getattr(node, "id", "") == "print"] == []


def test_everything_imported_is_declared():
    extras = PROJECT["optional-dependencies"]
    requirements = PROJECT["dependencies"] + extras["dask"] + extras["mpi"]
    declared = {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}
    used = {
        name.split(".")[0] for _, name in [*imports("purecl_nb"), *imports("notebooks")]
    }
    providers = packages_distributions()
    for module in used - sys.stdlib_module_names - {"purecl_nb"}:
        names = {x.lower().replace("_", "-") for x in providers.get(module, [module])}
        assert names & declared, f"{module} is not in pyproject.toml"


def test_conda_environment_agrees_with_pyproject():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    python = f"python{PROJECT['requires-python']}"
    assert set(conda) - set(PROJECT["dependencies"]) == {python, "pip"}
    assert pip == {"pip": ["--editable .[test]"]}


def test_the_constraints_pin_everything_to_an_allowed_version():
    lines = (ROOT / ".ci/constraints.txt").read_text().splitlines()
    pins = [re.fullmatch(r"([\w-]+)==([\w.]+)", x) for x in lines if x[0] != "#"]
    pinned = dict(pin.groups() for pin in pins)
    extras = [
        PROJECT["optional-dependencies"][x] for x in ("test", "dev", "dask", "mpi")
    ]
    for requirement in map(Requirement, sum(extras, PROJECT["dependencies"])):
        assert pinned[requirement.name] in requirement.specifier


def test_no_notebook_imports_the_commands():
    assert [x for x in imports("notebooks") if x[1].startswith("purecl_nb.app")] == []


def test_every_warning_of_ours_has_our_class():
    calls = [(f, x) for f, x in nodes("purecl_nb") if isinstance(x, ast.Call)]
    plain = {f for f, call in calls if ast.unparse(call.func) == "warnings.warn"}
    assert plain == {"warning.py"}
    with pytest.warns(pcl.PureclWarning, match="not zero in") as caught:
        pcl.pure_weights(small_survey(), np.ones(12 * 16**2), BANDS)
    assert caught[0].filename == __file__
