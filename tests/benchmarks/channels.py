"""Six channels of four splits at nside 256, from files to SACC, through the command.

Usage: channels.py [CHECKOUT]

Given another checkout of this package, it times that too, on the same files.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np
from common import sat_hits, timed

import purecl_nb as pcl

# GHz, FWHM in arcmin, depth in uK-arcmin, knee and slope: the SAT's baseline.
CHANNELS = [
    (27, 91, 63, 15, -2.4),
    (39, 63, 38, 15, -2.4),
    (93, 30, 4.8, 25, -2.5),
    (145, 17, 6.0, 25, -3),
    (225, 11, 11.5, 35, -3),
    (280, 9, 29, 40, -3),
]
PLANCK, COLUMNS = (
    pcl.Theory.planck2018(),
    {"column_names": ["Q", "U"], "column_units": "uK"},
)


def write_inputs(folder):
    hp.write_map(folder / "hits.fits", hits := sat_hits(256), dtype=float)
    text, empty = 'hits = "hits.fits"\nlmax = 767\n', pcl.Theory(*np.zeros((2, 768)))
    for ghz, fwhm, depth, knee, slope in CHANNELS:
        options = {"fwhm": fwhm, "knee": knee, "slope": slope, "lmax": 767}
        split = pcl.Survey.from_hits(hits, depth=2 * depth, **options)
        sky, names = pcl.simulate(split, PLANCK, seed=0, noise=False), []
        for i in range(4):
            names.append(f"f{ghz}_{i}.fits")
            qu = sky + pcl.simulate(split, empty, seed=[ghz, i])
            hp.write_map(folder / names[-1], qu, dtype=np.float32, **COLUMNS)
        text += f'[[channel]]\nname = "f{ghz:03}"\nfrequency = {ghz}\nfwhm = {fwhm}\n'
        text += f"depth = {depth}\nknee = {knee}\nslope = {slope}\nmaps = {names}\n"
    (folder / "settings.toml").write_text(text)


def time_the_spectra(folder):
    surveys, _, _, maps = pcl.Settings.read(folder / "settings.toml").load()
    weights = pcl.read_weights(folder / "survey/weights.fits")
    for count in 2, 6:
        names = list(surveys)[:count]
        joint = pcl.JointEstimator(weights, {name: surveys[name] for name in names})
        seconds = timed(lambda: joint({name: maps[name] for name in names}))[0]  # noqa: B023
        print(f"{4 * count} maps, {count * (count + 1) // 2} pairs: {seconds:.1f} s")


def time_the_command(folder, checkout):
    command = [sys.executable, "-m", "purecl_nb.app.cli", "survey", "settings.toml"]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    child = subprocess.Popen(command, cwd=folder, env=environment)
    seconds, (_, failed, used) = timed(lambda: os.wait4(child.pid, 0))
    assert not failed
    cpu, peak = used.ru_utime + used.ru_stime, used.ru_maxrss / 1e6  # kB on Linux
    print(f"{checkout}: {seconds:.0f} s, {cpu:.0f} s of CPU, {peak:.2f} GB", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(folder := Path(scratch))
        time_the_command(folder, Path(pcl.__file__).parents[1])
        time_the_spectra(folder)
        for checkout in sys.argv[1:]:
            shutil.rmtree(folder / "survey")
            time_the_command(folder, Path(checkout).resolve())
