"""The survey command: its checks, and runs from end to end."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from survey_files import ODD_NAME, write_files

import purecl_nb as pcl
from purecl_nb.app.cli import main
from purecl_nb.app.survey import command
from purecl_nb.inputs import limits, loading

BASE = "--hits hits.fits --depth 20 --fwhm 200"
QUICK = [*BASE.split(), "--accuracy", "0.2", "--bands", "10,20,32"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(pcl.__file__).parents[1]))
    return write_files()


def read_results(folder="survey"):
    results = json.loads(Path(folder, "results.json").read_bytes())
    assert results.pop("run_time")["seconds"] > 0
    return results


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--fwhm 30", "either --hits"),
        ("--hits hits.fits --fwhm 30", "needs --depth"),
        ("--hits hits.fits --depth 2", "either --fwhm"),
        (f"{BASE} --mask absent.fits", "absent.fits: No such file"),
        (f"{BASE} --maps cut.fits", "truncated"),
        (f"{BASE} --maps celestial.fits", "equatorial"),
        (f"{BASE} --maps coarse.fits", "nside 8"),
        (f"{BASE} --maps map.fits map.fits", "are the same"),
        (f"{BASE} --maps map.fits --unit uK_RJ", "Rayleigh-Jeans"),
        (f"{BASE} --bands 10,12", "at least 5 wide"),
        (f"{BASE} --bands 10,200", "only up to 48"),
        (f"{BASE} --bands ten,20", "whole numbers"),
        (f"{BASE} --lmax 9000", "theory ends"),
        (f"{BASE} --qml 3", "covers no band"),
        (f"{BASE} --knee 20", "both a knee and a slope"),
        (f"{BASE} --filter-noise binned", "no filter"),
        (f"{BASE} --filter absent.npz", "absent.npz: No such file"),
        (f"{BASE} --mask two.fits", "which column"),
        ("absent.toml", "absent.toml: No such file"),
        ("hits.fits", "not a TOML file"),
        (f"{BASE} --mpi 2 --dask 2", "not both"),
    ],
)
def test_bad_input_is_one_line_before_any_work(flags, cause, capsys, monkeypatch):
    monkeypatch.setattr(command, "execute", None)
    assert main(["survey", *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not list(Path().glob("*survey*"))


@pytest.mark.parametrize(
    "module, name, value, cause",
    [
        (loading, "MAX_NSIDE", 8, "limit of 8"),
        (limits, "available_memory", lambda: 1e8, "GB of memory"),
    ],
)
def test_too_large_a_job_is_refused(module, name, value, cause, capsys, monkeypatch):
    monkeypatch.setattr(module, name, value)
    assert main(["survey", *BASE.split()]) == 1
    assert cause in capsys.readouterr().err


def test_a_run_publishes_files_that_reproduce_its_spectra(files, capsys):
    assert main(["survey", *QUICK, "--maps", ODD_NAME]) == 0
    out, err = capsys.readouterr()
    assert "weights 0/" in out and "3 of the footprint's" in err
    assert not Path("survey.checkpoint").exists()
    results = read_results()
    spectra = pcl.Estimator(pcl.read_weights("survey/weights.fits"))(files)
    np.testing.assert_allclose(results["bb"], spectra.bb, rtol=1e-8)
    stored = pcl.read_sacc("survey/spectra.fits")
    assert stored.content == "auto" and stored.spectra.bb.tolist() == results["bb"]
    given = {"hits": "hits.fits", "depth": 20, "fwhm": 200, "bands": "10,20,32"}
    given |= {"maps": [ODD_NAME], "no_pixel_window": False, "seed": 0, "accuracy": 0.2}
    unset = dict.fromkeys("sigma mask beam unit theory lmax qml".split())
    assert results["inputs"] == given | unset
    names = [row["estimator"] for row in results["comparison"]]
    assert names[:2] == ["optimised", "ordinary"] and "taper" in names[2]
    page = Path("survey/index.html").read_text(encoding="utf-8")
    assert "<b>x" not in page and "&lt;b&gt;x" in page and page.count("<img") == 6

    # Jupyter alone repeats the run. What it writes is then the user's own work.
    os.remove("survey/results.json")
    jupyter = [sys.executable, "-m", "nbconvert", "--execute", "--inplace"]
    subprocess.run([*jupyter, "index.ipynb"], cwd="survey", check=True)
    assert read_results() == results
    assert main(["survey", *QUICK]) == main(["report", "-o", "survey"]) == 1
    assert "index.ipynb was changed" in capsys.readouterr().err


def test_a_failed_run_resumes_and_edited_settings_are_kept(capsys, monkeypatch):
    def no_pages(*_):
        raise OSError("no pages")

    monkeypatch.setattr(command, "build_site", no_pages)
    assert main(["survey", *QUICK]) == 1
    finished = read_results(
        capsys.readouterr().err.split(" results are in ")[1].strip()
    )
    monkeypatch.setattr(command, "build_site", lambda *_: [])
    assert main(["survey", *QUICK]) == 0
    assert "weights: resumed" in capsys.readouterr().out and read_results() == finished

    saved = Path("survey/settings.toml")
    saved.write_text(edited := saved.read_text() + "seed = 1  # another\n")
    assert main(["survey", str(saved), "--seed", "2"]) == 1
    assert main(["survey", str(saved)]) == 0
    assert saved.read_text() == edited and read_results()["inputs"]["seed"] == 1
