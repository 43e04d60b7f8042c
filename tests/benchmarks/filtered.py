"""QML through a scan filter on a wide survey: its time, memory and gain."""

import argparse
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import healpy as hp
from common import timed

import purecl_nb as pcl

sys.path.append(str(Path(__file__).parents[1]))
from support.maps.healpix import scan_filter  # noqa: E402

THEORY, BANDS = pcl.Theory.planck2018(), pcl.Bands([30, 50, 75, 100])


def surveys(nside):
    """The SAT footprint, without and with a quadratic fitted off each scan."""
    path = Path(os.environ["PURECL_EXTERNAL_DATA"], "hits/norm_nHits_SA_35FOV.fits")
    hits = hp.read_map(path)
    if nside > 64:  # interpolated, since copies of each pixel would have steps
        angles = hp.pix2ang(nside, range(12 * nside**2))
        hits = hp.get_interp_val(hits, *angles) * (hp.ud_grade(hits, nside) > 0)
    options = {"depth": 2.5, "fwhm": 60.0, "pixel_window": False}
    plain = pcl.Survey.from_hits(hits, **options)
    scans = {"tilt": 15, "throw": 40, "weights": plain.noise**-2}
    matrix = scan_filter(nside, plain.pixels, 2, **scans)
    return plain, pcl.Survey.from_hits(hits, filter=matrix, **options)


def report(name, estimator):
    covariance = estimator.covariance(THEORY, eb=False)
    found = pcl.forecast(estimator, THEORY, covariance=covariance)
    print(f"{name}: sigma(r) = {found.sigma_r:.6f} +- {found.sigma_r_error:.6f}")
    print("  BB errors", covariance.errors.bb, flush=True)


def qml(survey):
    weights = pcl.optimize_weights(survey, THEORY, BANDS)
    report("QML", pcl.QMLEstimator(weights, THEORY, below=100))
    return weights


def rivals(plain, survey, weights):
    report("optimised", pcl.Estimator(weights, probes=40))
    deep = plain.restrict(plain.sigma < 5 * plain.noise.min())
    for edge in 5, 10, 20:
        for name, region in ("hit-weighted", plain), ("deep part", deep):
            window = pcl.taper(region, edge=edge, hits=region is plain)
            rival = pcl.Estimator(pcl.pure_weights(survey, window, BANDS), probes=40)
            report(f"{edge} degree taper, {name}", rival)
    report("no filter", pcl.Estimator(pcl.optimize_weights(plain, THEORY, BANDS)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", nargs="?", help="another one to time as well")
    parser.add_argument("--nside", type=int, default=64)
    parser.add_argument("--rivals", action="store_true", help="forecast for them too")
    args = parser.parse_args()
    plain, survey = surveys(args.nside)
    print(Path(pcl.__file__).parents[1], survey, flush=True)
    seconds, weights = timed(lambda: qml(survey))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kB on Linux
    print(f"{survey.pixels.size} pixels: {seconds:.0f} s, {peak:.2f} GB")
    print(f"{time.process_time():.0f} s of CPU", flush=True)
    if args.rivals:
        rivals(plain, survey, weights)
    if args.checkout:
        command = [sys.executable, __file__, "--nside", str(args.nside)]
        subprocess.run(
            command, env=os.environ | {"PYTHONPATH": args.checkout}, check=True
        )
