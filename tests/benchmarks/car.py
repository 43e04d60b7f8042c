"""Measure the method on CAR maps that pixell made, at declination -45.

Usage: car.py bias | healpix | pspy | forecast [ARCMIN]

bias      The bias and scatter of the bandpowers, for point samples and pixel averages.
healpix   sigma(r) for one survey on both grids.
pspy      A pure window's pseudo-spectra, beside pspy's.
forecast  The time and memory of a forecast on a tenth of the sky, by default at 4'.
"""

import os
import sys
import time
from pathlib import Path
from resource import RUSAGE_SELF, getrusage

import healpy as hp
import numpy as np
from pixell import enmap

import purecl_nb as pcl
from purecl_nb.toolkit.engine.forms import pseudo_forms

sys.path.append(str(Path(__file__).parents[1]))
from support.maps.car import (  # noqa: E402
    THEORY,
    cut_out,
    distance,
    healpix_twin,
    inverse_variance,
    pulls,
    sky,
)

STEP, RADIUS, DEPTH = 1.0, 25, 2.0  # degrees, degrees and uK-arcmin
BANDS = pcl.Bands(range(20, 121, 20))  # to 2 nside, for a band limit of 3 nside
SKIES = 1000


def optimised(survey, bands=BANDS):
    return pcl.Estimator(pcl.optimize_weights(survey, THEORY, bands))


def bias():
    print(f"{SKIES} skies: a bias is good to {SKIES**-0.5:.2f} of an error bar,")
    print(f"and a scatter to {(2 * SKIES) ** -0.5:.2f}. Rows are EE, BB and EB.")
    for variant, finer in ("cc", 1), ("fejer1", 7):
        ivar = inverse_variance(cut_out(STEP, RADIUS, variant), RADIUS, DEPTH)
        survey = pcl.Survey(ivar, unit="uK^-2", fwhm=90.0, pixel_window=finer > 1)
        found = pulls(optimised(survey), ivar, SKIES, finer=finer)
        print(f"{survey}, {finer**2} samples in a pixel")
        print(
            f"bias\n{found.mean(axis=0).round(2)}\nscatter\n{found.std(axis=0).round(2)}"
        )


def healpix():
    """At nside 128, and on CAR pixels of 30', which have about the same area."""
    ivar = inverse_variance(cut_out(0.5, RADIUS), RADIUS, DEPTH)
    for averaged in False, True:
        options = {"unit": "uK^-2", "fwhm": 60.0, "pixel_window": averaged}
        twin = healpix_twin(128, RADIUS, DEPTH, **options)
        for survey in pcl.Survey(ivar, **options), twin:
            found = pcl.forecast(optimised(survey), THEORY)
            print(
                f"{survey.grid}, pixel window {averaged}: "
                f"sigma(r) = {found.sigma_r:.6f} +- {found.sigma_r_error:.6f}"
            )


def pspy():
    from pspy import so_map, sph_tools

    shape, wcs = enmap.fullsky_geometry(res=np.radians(0.5))
    outward = distance(*enmap.posmap(shape, wcs)) / RADIUS
    window = enmap.ndmap((outward < 1) * np.cos(np.pi / 2 * outward) ** 4, wcs)
    qu = sky((shape, wcs), 240, 60.0, np.random.default_rng(0))

    survey = pcl.Survey(enmap.ndmap(1.0 * (outward < 1), wcs), unit="uK")
    (forms,) = pseudo_forms(pcl.pure_weights(survey, window, BANDS))
    ell = np.arange(20, 201)
    ours = forms.spectra([survey.cut(qu)])[1, ell] / (2 * ell + 1)

    taper = so_map.from_enmap(window)
    iqu = so_map.from_enmap(enmap.enmap([0 * window, *qu], wcs))
    alm = sph_tools.get_pure_alms(iqu, (taper, taper), niter=0, lmax=survey.grid.lmax)
    gap = np.abs(ours / hp.alm2cl(alm[2])[ell] - 1).max()
    print(f"pure pseudo-BB differs by at most {gap:.1e} from l = 20 to 200")


def forecast(arcmin="4"):
    radius = np.degrees(np.arccos(1 - 2 * 0.101))
    ivar = inverse_variance(cut_out(float(arcmin) / 60, radius), radius, DEPTH)
    start, cpu, load = time.perf_counter(), time.process_time(), os.getloadavg()[0]

    def report(step):
        print(
            f"{step}: {time.perf_counter() - start:.0f} s, "
            f"{time.process_time() - cpu:.0f} s of CPU, "
            f"{getrusage(RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB at the peak, "
            f"load {load:.1f} at the start and {os.getloadavg()[0]:.1f} now",
            flush=True,
        )

    survey = pcl.Survey(ivar, unit="uK^-2", fwhm=30.0)
    print(f"{survey}: {survey.pixels.size} pixels")
    weights = pcl.optimize_weights(survey, THEORY, pcl.Bands(range(30, 601, 30)))
    print(weights)
    report("weights")
    estimator = pcl.Estimator(weights)
    report("estimator")
    print(pcl.forecast(estimator, THEORY))
    report("forecast")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (bias, healpix, pspy, forecast)}
    if len(sys.argv) < 2 or sys.argv[1] not in jobs:
        sys.exit(__doc__)
    jobs[sys.argv[1]](*sys.argv[2:])
