"""The survey command on CAR files that pixell wrote."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from pixell import enmap
from support.maps.car import cut_out, inverse_variance, noise, save, sky

import purecl_nb as pcl
from purecl_nb.app.cli import main
from purecl_nb.app.survey import command

IVAR = inverse_variance(cut_out(3, 28), 28, 5.0)
FLAGS = "--fwhm 200 --no-pixel-window --unit K --bands 10,20,32 --accuracy 0.1".split()


@pytest.fixture(autouse=True)
def maps(tmp_path, monkeypatch):
    """Four splits in K, each with another cut, and their noise as weights and hits."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(pcl.__file__).parents[1]))
    monkeypatch.setattr(command, "build_site", lambda *_: [])
    rng = np.random.default_rng(0)
    signal = sky(IVAR.geometry, 59, 200.0, rng)
    splits = [signal + noise(IVAR, rng) for _ in range(4)]
    for number, qu in enumerate(splits):
        save(f"{number}.fits", 1e-6 * enmap.pad(qu, number))
    save("ivar.fits", 1e12 * IVAR)
    save("hits.fits", IVAR[::-1])
    return splits


def test_two_maps_give_their_cross_spectrum(maps):
    files = "--sigma ivar.fits --maps 0.fits 1.fits".split()
    assert main(["survey", *files, *FLAGS]) == 0
    results = json.loads(Path("survey/results.json").read_bytes())
    assert results["survey"]["grid"] == "CAR pixels of 180 arcmin (Fejer)"
    assert results["survey"]["nside"] is None
    assert results["warnings"] == []
    estimator = pcl.Estimator(pcl.read_weights("survey/weights.fits"))
    stored = pcl.read_sacc("survey/spectra.fits").spectra
    np.testing.assert_allclose(stored, estimator(*maps[:2]), rtol=1e-6)


def test_channels_pass_their_null_tests():
    depth = pcl.Survey(IVAR, unit="uK^-2").depth / np.sqrt(2)
    Path("settings.toml").write_text(
        "[[channel]]\nname = 'a'\nfrequency = 90\nmaps = ['0.fits', '1.fits']\n"
        "sigma = ['ivar.fits', 'ivar.fits']\n"
        "[[channel]]\nname = 'b'\nfrequency = 150\nmaps = ['2.fits', '3.fits']\n"
        f"hits = ['hits.fits', 'hits.fits']\ndepth = {depth}\n"
    )
    surveys = pcl.Settings.read("settings.toml", fwhm=200.0, unit="K").load().surveys
    np.testing.assert_allclose(surveys["b"][0].noise, surveys["a"][0].noise)
    assert main(["survey", "settings.toml", *FLAGS, "--qml", "32"]) == 0
    assert json.loads(Path("survey/results.json").read_bytes())["warnings"] == []


def test_mixed_grids_are_refused(capsys):
    save("other.fits", enmap.ones((2, *IVAR.shape), cut_out(3, 28, "cc")[1]))
    assert main(["survey", "--sigma", "ivar.fits", "--maps", "other.fits", *FLAGS]) != 0
    assert "(Clenshaw-Curtis) but ivar.fits has" in capsys.readouterr().err


def test_the_remedy_for_half_arcminute_pixels_works(capsys):
    """ACT's maps are Clenshaw-Curtis. The message's own calls are run."""
    geometry = enmap.geometry(np.radians([[-4, 3], [2, -3]]), res=np.radians(1 / 120))
    ivar = enmap.ndmap(1e-3 * (enmap.modrmap(*geometry) < np.radians(2.5)), geometry[1])
    given = {"enmap": enmap, "np": np, "ivar": ivar}
    given["map"] = enmap.ndmap(noise(ivar, np.random.default_rng(0)), ivar.wcs)
    save("fine.fits", ivar, BUNIT="uK^-2")
    assert main("survey --sigma fine.fits --fwhm 1.4".split()) == 1
    calls = re.findall(r"enmap\.downgrade\(.*?\)", capsys.readouterr().err)
    qu, weights, mask = (eval(call, given) for call in calls)
    save("map.fits", qu, BUNIT="uK")
    save("weights.fits", weights, BUNIT="uK^-2")
    save("mask.fits", 1.0 * mask)
    Path("s.toml").write_text(
        "sigma = 'weights.fits'\nmask = 'mask.fits'\nmaps = ['map.fits']\nfwhm = 1.4\n"
        "lmax = 600\nbands = [200, 400]"
    )
    with warnings.catch_warnings(action="error", category=UserWarning):
        survey = pcl.Settings.read("s.toml").load().surveys["survey"]
    assert survey.depth == pytest.approx(0.5 / np.sqrt(1e-3), rel=0.01)
    assert 41253 * survey.fsky == pytest.approx(np.pi * 2.5**2, rel=0.03)
