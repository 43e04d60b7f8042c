"""Show that nbval, which forgives a last digit, still catches an error of 3%.

Usage: planted.py

Each error is planted in a temporary copy of the project. The exit status is 1 unless
every notebook passes without an error, and has a number change with each.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
NOTEBOOKS = ("08_your_survey", "12_your_channels")
# For each error: the file, a text that occurs once in it, and what replaces that.
ERRORS = {
    "noise bias": (
        "purecl_nb/toolkit/engine/engine.py",
        "self.noise = self._response.white.copy()",
        "self.noise = 1.03 * self._response.white",
    ),
    "covariance": (
        "purecl_nb/core/errors.py",
        "return joined(blocks, spectra)",
        "return 1.03 * joined(blocks, spectra)",
    ),
}


def planted(file, old, new):
    """Return the file's text with the error in it."""
    text = (ROOT / file).read_text(encoding="utf-8")
    if text.count(old) != 1:
        sys.exit(f"{file} holds {old!r} {text.count(old)} times: update ERRORS")
    return text.replace(old, new)


def run_nbval(notebook, edited_files):
    """Test a notebook in an edited copy of the project, from an empty cache."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch)
        for folder in ("purecl_nb", "data", "docs", "notebooks", "tests"):
            shutil.copytree(ROOT / folder, copy / folder)
        shutil.copy(ROOT / "pyproject.toml", copy)
        for file, text in edited_files.items():
            (copy / file).write_text(text, encoding="utf-8")
        paths = {"PYTHONPATH": scratch, "PURECL_CACHE": str(copy / "cache")}
        command = [sys.executable, "-m", "pytest", "-q", f"notebooks/{notebook}.ipynb"]
        return subprocess.run(
            command, cwd=copy, env=os.environ | paths, capture_output=True, text=True
        )


def main():
    cases = {"no error": {}}
    for name, (file, old, new) in ERRORS.items():
        cases[f"3% in the {name}"] = {file: planted(file, old, new)}
    all_as_expected = True
    for name, edited_files in cases.items():
        for notebook in NOTEBOOKS:
            run = run_nbval(notebook, edited_files)
            changes = re.findall(r"\S+ became \S+(?= in$)", run.stdout, re.MULTILINE)
            summary = run.stdout.strip().rpartition("\n")[2]
            print(
                f"{name}, {notebook}: {summary}",
                *sorted(set(changes))[:3],
                sep="\n    ",
            )
            as_expected = bool(changes) if edited_files else run.returncode == 0
            if not as_expected:
                print(f"That is not as expected.\n{run.stdout}{run.stderr}")
                all_as_expected = False
    sys.exit(0 if all_as_expected else 1)


if __name__ == "__main__":
    main()
