"""Time and peak memory as the resolution and the area grow.

Usage: scale.py [CASE[:WORKERS] ...]

Each case runs in its own process. It optimises weights for a band that scales with
the resolution, builds the estimator, analyses one map and computes a covariance. With
workers, as in 2048:2, the weights and the covariance go to that many processes, which
share the cores. Their memory is not counted.
"""

import multiprocessing
import os
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import THEORY, patch, sat_survey, timed

import purecl_nb as pcl
from purecl_nb.toolkit.maths.patch import Patch
from purecl_nb.toolkit.running.parallel import thread_count

CASES = {
    "256": lambda: patch(256, uneven=True),
    "512": lambda: patch(512, uneven=True),
    "1024": lambda: patch(1024, uneven=True),
    "2048": lambda: patch(2048, uneven=True),
    "tenfold": lambda: patch(512, 35.3, uneven=True),
    "sat": lambda: sat_survey(512, 2.0),
}


def limit_threads(count):
    os.environ["OMP_NUM_THREADS"] = str(count)


def worker_pool(count):
    threads, spawn = (
        max(thread_count() // count, 1),
        multiprocessing.get_context("spawn"),
    )
    return ProcessPoolExecutor(count, spawn, limit_threads, (threads,))


def measure(case):
    name, _, workers = case.partition(":")
    survey, executor = CASES[name](), worker_pool(int(workers)) if workers else None
    bands = pcl.Bands(survey.nside * np.array([2, 3]) // 8)
    qu, rings = pcl.simulate(survey, THEORY, seed=0), Patch(survey.nside, survey.pixels)
    observed, seconds = survey.cut(qu), {}
    seconds["transform"] = timed(
        lambda: rings.analysis(observed, (2,), survey.lmax), 3
    )[0]
    seconds["weights"], weights = timed(
        lambda: pcl.optimize_weights(survey, THEORY, bands, executor=executor)
    )
    seconds["estimator"], estimator = timed(lambda: pcl.Estimator(weights))
    seconds["one map"] = timed(lambda: estimator(qu))[0]
    seconds["covariance"] = timed(
        lambda: estimator.covariance(THEORY, eb=False, accuracy=0.1, executor=executor)
    )[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kB on Linux
    times = ", ".join(f"{name} {value:.3g} s" for name, value in seconds.items())
    size = f"{survey.pixels.size} pixels, lmax {survey.lmax}"
    if executor:
        executor.shutdown()
    return f"{case}: {size}, {times}, {peak:.2f} GB"


if __name__ == "__main__":
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for line in pool.map(measure, sys.argv[1:] or CASES):
            print(line, flush=True)
