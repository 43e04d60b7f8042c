"""QML through a scan filter on a wide survey: its time, memory and gain."""

import os
import resource
import sys
import time
from pathlib import Path

from common import timed

import purecl_nb as pcl

sys.path.append(str(Path(__file__).parents[1]))
from real_maps import scan_filter  # noqa: E402

THEORY, BANDS = pcl.Theory.planck2018(), pcl.Bands([30, 50, 75, 100])


def report(name, estimator, accuracy=0.02):
    covariance = estimator.covariance(THEORY, eb=False, accuracy=accuracy)
    print(name, pcl.forecast(estimator, THEORY, covariance=covariance), flush=True)


def qml(survey):
    weights = pcl.optimize_weights(survey, THEORY, BANDS)
    report("QML", pcl.QMLEstimator(weights, THEORY, below=100))
    return weights


if __name__ == "__main__":
    hits = Path(os.environ["PURECL_EXTERNAL_DATA"], "hits/norm_nHits_SA_35FOV.fits")
    options = {"depth": 2.5, "fwhm": 60.0, "pixel_window": False}
    plain = pcl.Survey.from_hits(hits, **options)
    matrix = scan_filter(
        64, plain.pixels, 2, tilt=15, throw=40, weights=plain.noise**-2
    )
    survey = pcl.Survey.from_hits(hits, filter=matrix, **options)
    seconds, weights = timed(lambda: qml(survey))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kB on Linux
    print(f"{survey.pixels.size} pixels: {seconds:.0f} s, {peak:.2f} GB")
    print(f"{time.process_time():.0f} s of CPU")
    report("optimised", pcl.Estimator(weights, probes=40))
    deep = plain.restrict(plain.sigma < 5 * plain.noise.min())
    for edge in 5, 10, 20:
        for name, region in ("hit-weighted", plain), ("deep part", deep):
            window = pcl.taper(region, edge=edge, hits=region is plain)
            rival = pcl.Estimator(pcl.pure_weights(survey, window, BANDS), probes=40)
            report(f"{edge} degree taper, {name}", rival)
    report("no filter", pcl.Estimator(pcl.optimize_weights(plain, THEORY, BANDS)))
