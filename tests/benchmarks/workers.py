"""Time the forecast of speed.py on worker processes of one thread each."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

from common import BANDS, THEORY, patch, timed

import purecl_nb as pcl


def forecast(survey, executor):
    weights = pcl.optimize_weights(survey, THEORY, BANDS, executor=executor)
    return pcl.forecast(pcl.Estimator(weights), THEORY, executor=executor)


def one_thread():
    os.environ["OMP_NUM_THREADS"] = "1"


if __name__ == "__main__":
    survey, spawn = patch(uneven=True), multiprocessing.get_context("spawn")
    for workers in 2, 4:
        with ProcessPoolExecutor(workers, spawn, one_thread) as pool:
            seconds, result = timed(lambda: forecast(survey, pool))  # noqa: B023
        print(f"{workers} workers: {seconds:.3g} s, {result}", flush=True)
