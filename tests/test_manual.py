"""Run the examples of the README, the docs and the API reference, page by page."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from scipy import sparse

import purecl_nb as pcl
from purecl_nb.app.cli import _parser
from purecl_nb.app.survey.flags import settings_of
from purecl_nb.paper.example import write_example

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "purecl_nb/app/report/api.md",
    *sorted(ROOT.glob("docs/*.md")),
]
FENCED = re.compile(r"^```(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# Other tools, which install, test, time or open the package, or fit its output.
NOT_RUN = re.compile(
    r"pip |pytest|ruff |mypy |cd |mkdir |jupyter "
    r"|python (scale\.py|-m bbpower|-m purecl_nb\.app\.refresh)"
)


def examples(page):
    """Return the language and the text of each block, but for Sphinx's directives."""
    blocks = FENCED.findall(page.read_text(encoding="utf-8"))
    return [(language, text) for language, text in blocks if language[:1] != "{"]


def map_maker():
    """Do the step that the page on filters leaves to its reader."""
    matrix = sparse.load_npz("filter.npz")
    Path("out").mkdir()
    for path in Path("in").iterdir():
        qu = (matrix @ pcl.read_qu(path).ravel()).reshape(2, -1)
        options = {
            "column_names": ["Q", "U"],
            "column_units": "uK",
            "dtype": np.float32,
        }
        hp.write_map(Path("out", path.name), qu, **options)


def check_commands(text):
    """Parse each of our commands, and load the files of a survey's."""
    for line in re.split(r"\n|&&", text.replace("\\\n", " ")):
        words = shlex.split(line, comments=True)
        if words[:1] == ["purecl-nb"]:
            arguments = _parser().parse_args(words[1:])
            if arguments.command == "survey":
                assert settings_of(arguments).load().surveys
        elif words:
            assert NOT_RUN.match(line.strip()), line


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    write_example(folder)
    return folder


@pytest.mark.parametrize(
    "page", [x for x in PAGES if examples(x)], ids=lambda x: x.stem
)
def test_the_examples_run(page, example, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(example, tmp_path / "example"))
    names = {"__name__": "__main__"}
    for language, text in examples(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
            if "write_input_skies" in text:
                map_maker()
        elif language == "sh":
            check_commands(text)
        else:
            assert language == "toml"
            if "channel" in tomllib.loads(text):  # and not a file of claims
                Path("shown.toml").write_text(text, encoding="utf-8")
                assert pcl.Settings.read("shown.toml").load().surveys
