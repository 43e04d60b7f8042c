"""The layers of the package, and what it declares that it needs."""

import ast
import re
import sys
import tomllib
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

import purecl_nb

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
LAYERS = "maths readers survey model method optimal channels storage paper app".split()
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


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    allowed = [f"purecl_nb.{name}" for name in LAYERS[: LAYERS.index(layer) + 1]]
    if layer in LAYERS[-2:]:  # the public names come from the layers above these
        allowed += ["purecl_nb"]
        allowed += [f"purecl_nb.{name}" for name in purecl_nb.__all__]
    ours = [x for x in imports(f"purecl_nb/{layer}") if x[1].startswith("purecl_nb")]
    assert [x for x in ours if ".".join(x[1].split(".")[:2]) not in allowed] == []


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


@pytest.mark.parametrize("layer", LAYERS[:-2])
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
