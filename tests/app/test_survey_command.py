"""The survey command: its checks, and one run from end to end."""

import json
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from small_case import THEORY, small_survey

import purecl_nb as pcl
from purecl_nb.app.cli import main
from purecl_nb.app.survey import command
from purecl_nb.app.survey import limits as survey_limits
from purecl_nb.inputs.binning import with_guards

ODD_NAME = "<b>x `{y}` $z$ \"q'.fits"
BASE = "--hits hits.fits --depth 20 --fwhm 200"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey = small_survey()
    hits = survey.expand(np.ones(survey.pixels.size))
    hp.write_map("hits.fits", hits, coord="G", dtype=float)
    survey = pcl.Survey.from_hits(hits, depth=20, fwhm=200)
    qu = pcl.simulate(survey, THEORY, seed=0)
    qu[0, survey.pixels[:3]] = np.nan
    options = {"column_names": ["Q", "U"], "column_units": "mK", "dtype": float}
    hp.write_map(ODD_NAME, qu / 1e3, **options)
    hp.write_map("map.fits", qu / 1e3, **options)
    hp.write_map("celestial.fits", qu, coord="C", **options)
    hp.write_map("coarse.fits", np.ones((2, 768)), **options)
    Path("cut.fits").write_bytes(Path("map.fits").read_bytes()[:9000])
    return qu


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
        (f"{BASE} --mpi 2 --dask 2", "not both"),
    ],
)
def test_bad_input_is_one_line_before_any_work(flags, cause, capsys, monkeypatch):
    monkeypatch.setattr(command, "execute", None)
    assert main(["survey", *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not list(Path().glob("*survey*"))


@pytest.mark.parametrize(
    "name, value, cause",
    [("MAX_NSIDE", 8, "limit of 8"), ("available_memory", lambda: 1e8, "GB of memory")],
)
def test_a_job_that_is_too_large_is_refused(name, value, cause, capsys, monkeypatch):
    monkeypatch.setattr(survey_limits, name, value)
    assert main(["survey", *BASE.split()]) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("radius", [4, 10, 40, 180])
@pytest.mark.parametrize("fwhm", [0, 90])
def test_default_bands_are_few_and_allowed(radius, fwhm):
    pixels = hp.query_disc(128, (1, 0, 0), np.radians(radius))
    survey = pcl.Survey.from_pixels(128, pixels, 1, fwhm=fwhm, pixel_window=False)
    bands = survey_limits.default_bands(survey)
    with_guards(survey, bands)
    top = bands.edges[-1]
    assert len(bands) <= 12 and top <= 256 and survey.beam[top - 1] >= 0.2


def test_a_run_publishes_files_that_reproduce_its_spectra(files, capsys):
    assert main(["survey", *BASE.split(), "--accuracy", "0.2", "--maps", ODD_NAME]) == 0
    out, err = capsys.readouterr()
    assert "weights 0/" in out and "3 of the footprint's" in err
    assert not Path("survey.checkpoint").exists()
    results = json.loads(Path("survey/results.json").read_bytes())
    spectra = pcl.Estimator(pcl.read_weights("survey/weights.fits"))(files)
    np.testing.assert_allclose(results["bb"], spectra.bb, rtol=1e-8)
    stored = pcl.read_sacc("survey/spectra.fits")
    assert stored.content == "auto" and stored.spectra.bb.tolist() == results["bb"]
    assert results["inputs"]["maps"] == [ODD_NAME]
    names = [row["estimator"] for row in results["comparison"]]
    assert names[:2] == ["optimised", "ordinary"] and "taper" in names[2]
    page = Path("survey/index.html").read_text(encoding="utf-8")
    assert "<b>x" not in page and "&lt;b&gt;x" in page and page.count("<img") == 6
