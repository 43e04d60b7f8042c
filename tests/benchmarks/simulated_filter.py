"""TOAST's filter, hidden from the package and known to it only by pairs of skies."""

import os
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import purecl_nb as pcl

sys.path.append(str(Path(__file__).parents[1]))
from support.maps.healpix import (  # noqa: E402
    PLANCK,
    POWER_LAW,
    toast_map_maker,
    toast_survey,  # noqa: E402
)

FOLDER = Path(os.environ["PURECL_EXTERNAL_DATA"], "filtered")
BANDS, SKIES = pcl.Bands([20, 50, 80, 110]), 600


def best_taper(maker):
    """Return the best taper, which is judged with the matrix to be fair to it."""
    known, found = toast_survey(FOLDER), {}
    for edge in 3, 5, 8, 12, 17:
        taper = pcl.taper(known, edge=edge, hits=True)
        estimator = pcl.Estimator(pcl.pure_weights(known, taper, BANDS), probes=30)
        covariance = estimator.covariance(PLANCK, eb=False, accuracy=0.03)
        forecast = pcl.forecast(estimator, PLANCK, covariance=covariance)
        print(f"{edge} degree taper times the hits, with the matrix:", forecast)
        found[forecast.sigma_r] = taper
    return pcl.pure_weights(maker.plain, found[min(found)], BANDS)


def report(name, estimator, maps):
    """Print BB's bias and scatter in quoted errors, and the fitted r."""
    tensors = pcl.Theory(0 * PLANCK.ee, PLANCK.bb_tensor)
    slope, no_waves = estimator.expected(tensors).bb, estimator.expected(PLANCK).bb
    for r, skies in maps.items():
        theory = replace(PLANCK, bb=PLANCK.bb + r * PLANCK.bb_tensor)
        covariance = estimator.covariance(theory, eb=False)
        bb = np.array([estimator(estimator.survey.expand(qu)).bb for qu in skies])
        pulls = (bb - no_waves - r * slope) / covariance.errors.bb
        weights = np.linalg.solve(covariance.bb, slope)
        fitted = (bb - no_waves) @ weights / (slope @ weights)
        print(
            f"{name}, r = {r}: bias {pulls.mean(axis=0).round(2)}, scatter "
            f"{pulls.std(axis=0).round(2)}, r = {fitted.mean():.4f} +- "
            f"{fitted.std():.4f}, quoted {(slope @ weights) ** -0.5:.4f}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("always")
    maker, rng = toast_map_maker(FOLDER), np.random.default_rng(0)
    maps, noise = {0: [], 0.05: []}, [maker.noise(rng) for _ in range(100)]
    for _ in range(SKIES):
        data = maker.filtered(maker.sky(rng, PLANCK.ee, PLANCK.bb)) + maker.noise(rng)
        waves = maker.filtered(maker.sky(rng, 0 * PLANCK.ee, PLANCK.bb_tensor))
        for r, skies in maps.items():
            skies.append(maker.plain.cut(data + np.sqrt(r) * waves))
    taper, e, b = best_taper(maker), maker.pairs("e", 600), maker.pairs("b", 100)

    def weights(e, b):
        filter = pcl.SimulatedFilter(e, b, noise=noise)
        return replace(taper, survey=maker.survey(filter))

    report("taper, 100 pairs", pcl.Estimator(weights(e[:100], b)), maps)
    for count in 100, 600:
        qml = pcl.QMLEstimator(weights(e[:count], b), PLANCK, below=110)
        report(f"QML, {count} pairs", qml, maps)
    print(pcl.simulation_budget(qml, PLANCK))
    power_laws = weights(*(maker.pairs(kind, 100, POWER_LAW) for kind in "eb"))
    report("taper, 100 power laws", pcl.Estimator(power_laws), maps)
