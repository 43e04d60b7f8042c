"""The survey command: its checks, and runs from end to end."""

import dataclasses
import json
import os
import re
import subprocess
import sys
from html import escape
from pathlib import Path

import healpy as hp
import nbformat
import numpy as np
import pytest
import sacc
from nbformat.v4 import new_code_cell
from scipy import sparse
from support.surveys.small import ODD_NAME, THEORY, write_files
from support.surveys.splits import observe, sky, survey

import purecl_nb as pcl
from purecl_nb.app.cli import main
from purecl_nb.app.survey import command
from purecl_nb.disk import resource
from purecl_nb.toolkit.running import limits
from purecl_nb.toolkit.storage import loading

BASE = "--hits hits.fits --depth 20 --fwhm 200"
QUICK = [*BASE.split(), "--accuracy", "0.2", "--bands", "10,20,32"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(pcl.__file__).parents[1]))
    return write_files()


def headings():
    page = Path("survey/index.html").read_text(encoding="utf-8")
    return re.findall(r"<h[12]>([^<]+)<a", page)


def read_results(folder="survey"):
    results = json.loads(Path(folder, "results.json").read_bytes())
    assert results.pop("run_time")["seconds"] > 0 and results["finished"]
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
        (f"{BASE} --maps map.fits --noise-maps none*", "no file matches none*"),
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
    assert "3 of the footprint's" in err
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
    assert "<b>x" not in page and "&lt;b&gt;x" in page and page.count("<img") == 3
    assert headings() == [
        "Survey results",
        "The spectra",
        "The gain over a taper",
        "Do the maps agree with the theory?",
        "The footprint, weights and windows",
        "The bandpowers",
        "Files",
    ]
    assert page.count('class="cell_input') == page.count("Show the code") == 7

    # The page opens, and the terminal ends, with the warnings and the same few lines.
    opening, lines = page[: page.index("<h2>")], out.splitlines()
    *_, amplitudes, gain = summary = results["summary"]
    assert lines[-2 - len(summary) : -2] == summary and len(set(lines)) == len(lines)
    assert lines[-2].startswith(f"Warnings: {len(results['warnings'])},")
    opening = opening.replace("σ", "sigma").replace("±", "+-")
    assert all(escape(x) in opening for x in summary + results["warnings"])
    sigma_r = {x["estimator"]: x["sigma_r"] for x in results["comparison"]}
    best = min(value for name, value in sigma_r.items() if "taper" in name)
    assert f"{results['forecast']['sigma_r']:.3g}" in amplitudes
    assert f"{best / sigma_r['optimised']:.2f}" in gain
    whole = nbformat.read("survey/index.ipynb", as_version=4)
    assert "## What the filter does" in [cell.source for cell in whole.cells]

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
    assert (
        "weights\n  resumed" in capsys.readouterr().out and read_results() == finished
    )

    saved = Path("survey/settings.toml")
    saved.write_text(edited := saved.read_text() + "seed = 1  # another\n")
    assert main(["survey", str(saved), "--seed", "2"]) == 1
    # A run was killed just as it had moved these settings aside.
    killed = Path("survey/purecl-nb-running-abc")
    (killed / "draft").mkdir(parents=True)
    (killed / "draft/.purecl-nb.json").write_text('{"sha256": {}}')
    os.renames(saved, killed / "earlier/settings.toml")
    assert main(["survey", str(saved)]) == 0
    assert saved.read_text() == edited and read_results()["inputs"]["seed"] == 1


def die_at(call, monkeypatch):
    """Have the kernel killed, as for lack of memory, at the cell with this call."""
    read = command.read_source

    def fatal(source):
        notebook = read(source)
        code = (x for x in notebook.cells if x.cell_type == "code")
        place = notebook.cells.index(next(x for x in code if call in x.source))
        notebook.cells.insert(
            place, new_code_cell("import os; os.kill(os.getpid(), 9)")
        )
        return notebook

    monkeypatch.setattr(command, "read_source", fatal)


@pytest.mark.parametrize(
    "call, channels, has_errors",
    [
        ("pcl.simulated_covariance(", False, False),
        ("counterterms=False", False, True),
        ("pcl.simulated_covariance(", True, False),
        ("null_tests(", True, True),
    ],
)
def test_what_is_finished_survives_a_killed_kernel(
    call, channels, has_errors, capsys, monkeypatch
):
    die_at(call, monkeypatch)
    Path(
        "survey.checkpoint"
    ).touch()  # nor does a checkpoint that cannot be made matter
    text = "[[channel]]\nname = 'x'\nfrequency = 90\n" * channels
    Path("settings.toml").write_text(text + "maps = ['a.fits', 'b.fits']")
    rng = np.random.default_rng(0)
    real = pcl.Survey.from_hits("hits.fits", depth=20, fwhm=200)
    for x in "ab":
        write_qu(f"{x}.fits", observe(rng, real, 0))
    assert main(["survey", "settings.toml", *QUICK]) == 1
    *warned, error = capsys.readouterr().err.splitlines()
    assert "kernel died" in error and error.endswith("survey/unfinished-1")
    assert sum("survey.checkpoint cannot be written" in x for x in warned) == 1
    assert os.listdir("survey") == ["unfinished-1"]

    kept = Path("survey/unfinished-1")
    results = json.loads((kept / "results.json").read_bytes())
    found = results["pairs"][0] if channels else results
    spectra = pcl.Estimator(pcl.read_weights(kept / "weights.fits"))("a.fits", "b.fits")
    np.testing.assert_allclose(found["bb"], spectra.bb, rtol=1e-3)
    assert not results["finished"] and ("bb_error" in found) == has_errors
    so_far = (kept / "index.ipynb").read_text(encoding="utf-8")
    assert ("image/png" in so_far) == has_errors  # the figure of the spectra
    if has_errors:
        data = sacc.Sacc.load_fits(str(kept / "spectra.fits"))
        rows = data.indices("cl_bb")
        assert data.mean[rows].tolist() == found["bb"]
        variances = np.diag(data.covariance.dense)[rows]
        assert np.sqrt(variances) == pytest.approx(found["bb_error"])


def test_channels_go_from_healpy_splits_to_sacc(capsys):
    rng, hits = np.random.default_rng(3), hp.read_map("hits.fits")
    alm = np.zeros((3, hp.Alm.getsize(47)), complex)
    ell, m = hp.Alm.getlm(47)
    unit = rng.standard_normal((2, m.size)) * np.where(m, 0.5**0.5, [[1], [0]])
    alm[1] = np.sqrt(THEORY.ee[ell]) * (unit[0] + 1j * unit[1])
    text = "bands = [10, 20, 32]\naccuracy = 0.1\nhits = '../hits.fits'\ndepth = 20\n"
    text += "no-pixel-window = true\n"
    Path("data").mkdir()
    np.savetxt("data/band.txt", [[130, 0.5], [150, 1], [170, 0.5]])
    # The second channel has three times the noise that its settings say.
    for name, fwhm, depth, band in [
        ("low", 300, 20, "frequency = 90"),
        ("high", 200, 60, "bandpass = 'band.txt'"),
    ]:
        sky = hp.alm2map(alm, 16, fwhm=np.radians(fwhm / 60))[1:]
        paths = [f"{name}{i}.fits" for i in range(2)]
        for path in paths:
            noise = (
                depth * 2**0.5 / hp.nside2resol(16, True) * rng.normal(size=sky.shape)
            )
            options = {"column_names": ["Q", "U"], "column_units": "uK", "dtype": float}
            hp.write_map(f"data/{path}", (sky + noise) * hits, **options)
        text += f"[[channel]]\nname = '{name}'\nfwhm = {fwhm}\n{band}\nmaps = {paths}\n"
    Path("data/settings.toml").write_text(text)
    assert main(["survey", "data/settings.toml"]) == 0
    assert "null tests fail in high:" in capsys.readouterr().err

    results = read_results()
    for name, factor in ("low", 1), ("high", 9):
        noise = results["channels"][name]
        ratio = noise["bb_noise"][1] / noise["bb_noise_model"][1]
        assert ratio == pytest.approx(factor, rel=0.6)  # three sigma, for 70 modes
    data = sacc.Sacc.load_fits("survey/spectra.fits")
    (cross,) = (x for x in results["pairs"] if x["channels"] == ["low", "high"])
    assert data.get_ell_cl("cl_be", "high", "low")[1].tolist() == cross["eb"]
    band = data.tracers["high"]
    assert np.interp([130, 150], band.nu, band.bandpass) == pytest.approx([0.5, 1])
    for name in "noise", "fiducial":
        assert len(sacc.Sacc.load_fits(f"survey/spectra_{name}.fits")) == len(data)
    assert Path("survey/index.html").read_text(encoding="utf-8").count("<img") == 5
    assert "Null tests" in headings() and "What the filter does" not in headings()
    assert [x["estimator"].count("taper") for x in results["comparison"]] == [0, 1]


def write_qu(path, qu):
    hp.write_map(path, qu, column_names=["Q", "U"], column_units="uK", dtype=float)


@pytest.mark.parametrize("key", ["noise_maps", "simulations"])
def test_unequal_filtered_splits_get_qml_and_errors_from_simulations(key, monkeypatch):
    monkeypatch.setattr(command, "build_site", lambda *_: [])
    rng, stated = np.random.default_rng(0), [survey(0.1, 30), survey(0.2, -30)]
    real = [survey(0.3, 30), survey(0.6, -30)]  # nine times the stated noise power
    hp.write_map("disc.fits", np.isfinite(stated[0].sigma) * 1.0, dtype=float)
    for x, one in zip("ab", stated, strict=True):
        sparse.save_npz(f"{x}.npz", one.filter.operator)
    for name in ["map", *range(40)]:
        qu = sky(rng) * (name == "map" or key == "simulations")
        for x, one in zip("ab", real, strict=True):
            write_qu(f"{x}{name}.fits", observe(rng, one, qu))
    depths = [x.depth for x in stated]
    Path("settings.toml").write_text(
        "bands = [10, 20, 32]\nqml = true\naccuracy = 0.2\nhits = 'disc.fits'\n"
        "pixel_window = false\nlmax = 40\n[[channel]]\nname = 'x'\nfrequency = 90\n"
        f"fwhm = 200\ndepth = {depths}\nfilter = ['a.npz', 'b.npz']\n"
        f"maps = ['amap.fits', 'bmap.fits']\n{key} = ['a[0-9]*.fits', 'b[0-9]*.fits']\n"
    )
    kept, clear = [], command._clear
    monkeypatch.setattr(
        command, "_clear", lambda x: kept.extend(x.iterdir()) or clear(x)
    )
    assert main(["survey", "settings.toml"]) == 0
    assert {path.name.split("-")[0] for path in kept} == {"weights", "qml"}
    assert not Path("survey.checkpoint").exists()
    results = read_results()
    assert results["errors_from"] == key.replace("_", " ") and results["qml"] == 32
    assert len(results["channels"]["x"]["surveys"]) == 2
    weights = pcl.read_weights("survey/weights.fits")
    right = pcl.JointEstimator(weights, {"x": real}, qml=32).covariance(
        THEORY, accuracy=0.05
    )
    assert results["pairs"][0]["bb_error"] == pytest.approx(
        right.errors["x", "x"].bb, rel=0.4
    )


@pytest.mark.parametrize("channel", ["", "[[channel]]\nname = 'x'\nfrequency = 90\n"])
def test_a_simulated_filter_runs_and_says_what_its_pairs_cost(channel, monkeypatch):
    monkeypatch.setattr(command, "build_site", lambda *_: [])
    rng, real = np.random.default_rng(0), survey(0.1, 30)
    hp.write_map("disc.fits", np.isfinite(real.sigma) * 1.0, dtype=float)
    for kind, absent in ("pureE", "bb"), ("pureB", "ee"):
        for seed in range(12):
            qu = sky(rng, **{absent: 0 * THEORY.ee})
            write_qu(f"in_{kind}_{seed:04}.fits", qu)
            after = real.filter.operator @ qu.ravel()
            write_qu(f"out_{kind}_{seed:04}.fits", after.reshape(2, -1))
    qu = sky(rng)
    for x in "ab":
        write_qu(f"{x}.fits", observe(rng, real, qu))
    Path("settings.toml").write_text(
        f"bands = [10, 20, 32]\naccuracy = 0.1\ndepth = {real.depth}\n"
        "hits = 'disc.fits'\n"
        "pixel_window = false\nlmax = 40\nfwhm = 200\nmaps = ['a.fits', 'b.fits']\n"
        "skies_before = 'in_{pure_type}_{id_sim:04d}.fits'\n"
        "skies_after = 'out_{pure_type}_{id_sim:04d}.fits'\n" + channel
    )
    assert main(["survey", "settings.toml"]) == 0
    results = read_results()
    assert results["simulation_budget"]["used"]["e"] == 12
    assert [text for text in results["warnings"] if "rival" in text] == []


def test_two_maps_take_their_errors_from_the_data(monkeypatch, capsys):
    monkeypatch.setattr(command, "build_site", lambda *_: [])
    rng, real = (
        np.random.default_rng(0),
        pcl.Survey.from_hits("hits.fits", depth=60, fwhm=200),
    )
    for x in "ab":
        write_qu(f"{x}.fits", observe(rng, real, 0))
    # Nor need the weights have converged, which the page then shows.
    notebook = command.read_source(resource("notebooks") / "results/index.py")
    (solve,) = (x for x in notebook.cells if "pcl.write_weights(" in x.source)
    solve.source = solve.source.replace("bands, ", "bands, max_steps=3, ")
    monkeypatch.setattr(command, "read_source", lambda _: notebook)
    assert main(["survey", *QUICK, "--maps", "a.fits", "b.fits"]) == 0
    assert "## Weights that did not converge" in [
        cell.source for cell in command._page(notebook).cells
    ]
    assert "leave out foregrounds" in capsys.readouterr().out
    results = read_results()
    ratio = np.divide(results["bb_error"], results["comparison"][0]["bb_error"])
    assert results["errors_from"] == "data" and ratio == pytest.approx([9, 9], rel=0.4)


@pytest.mark.parametrize("channel", ["", "[[channel]]\nname = 'x'\nfrequency = 90\n"])
def test_a_fault_in_every_simulation_is_one_warning(channel, monkeypatch, capsys):
    die_at("def panels(", monkeypatch)  # nothing after the errors matters here
    rng = np.random.default_rng(0)
    real = pcl.Survey.from_hits("hits.fits", depth=20, fwhm=200)
    write_qu("data.fits", observe(rng, real, 0))
    for number in range(40):
        qu = observe(rng, real, 0)
        hp.write_map(f"sim{number}.fits", qu, column_names=["Q", "U"], dtype=float)
    files = "maps = ['data.fits']\nsimulations = ['sim*.fits']\n"
    Path("settings.toml").write_text(channel + files)
    main(["survey", "settings.toml", *QUICK])
    # The first is also read alone, with the inputs, before any long work.
    first, line = (x for x in capsys.readouterr().err.splitlines() if "no unit" in x)
    assert "sim0.fits" in first and "in the simulations" not in first
    assert "in the simulations" in line and "39 more" in line


def test_channels_without_maps_give_a_forecast(monkeypatch):
    monkeypatch.setattr(command, "build_site", lambda *_: [])
    tables = (f"[[channel]]\nname = '{x}'\nfrequency = 90\n" for x in "ab")
    Path("settings.toml").write_text("".join(tables))
    assert main(["survey", "settings.toml", *QUICK, "--accuracy", "0.05"]) == 0
    assert pcl.read_sacc("survey/spectra.fits").content == "expected"
    # Two equal channels are one with half the noise power.
    survey = pcl.Survey.from_hits("hits.fits", depth=20 / 2**0.5, fwhm=200)
    weights = dataclasses.replace(
        pcl.read_weights("survey/weights.fits"), survey=survey
    )
    single = pcl.forecast(pcl.Estimator(weights), THEORY).sigma_r
    assert read_results()["forecast"]["sigma_r"] == pytest.approx(single, rel=0.12)


@pytest.mark.parametrize("qml", [[], ["--qml", "32"]])
def test_a_filter_has_its_transfer_function_and_gain(qml, monkeypatch):
    monkeypatch.setattr(command, "build_site", lambda *_: [])
    # Turning every polarisation by one angle keeps cos^2 of B, and leaks sin^2 of E.
    turn = [[0.8, 0.6], [-0.6, 0.8]]
    sparse.save_npz("turn.npz", sparse.kron(turn, sparse.eye(12 * 16**2), "csr"))
    flags = ["--filter", "turn.npz", "--no-pixel-window", "--depth", "2", *qml]
    assert main(["survey", *QUICK, *flags]) == 0
    results = read_results()
    found = {key: np.array(value) for key, value in results["filter"].items()}
    assert np.all(abs(found["transfer"] - 0.64) < 4 * found["transfer_error"])
    leaked = 0.36 * np.array(results["ee_expected"])
    assert np.all(abs(found["leaked_e"] - leaked) < 4 * found["leaked_e_error"])
    assert found["leaked_e_error"][1] < 0.2 * leaked[1] and found["qml_gain"] > 2
    assert [x for x in results["warnings"] if "illustrate" in x or "rival" in x] == []
