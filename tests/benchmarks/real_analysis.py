"""Bias, errors and efficiency of whole analyses, on skies that healpy made.

Usage: real_analysis.py white|red|channels [SKIES]

Every case uses TOAST's two splits, each with its own matrix, and QML to l = 110.
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import kstest

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.brute_force import DenseSky
from support.maps.healpix import dense_noise, on_pixels
from support.maps.toast import (
    BANDS,
    PLANCK,
    DustyMaps,
    ToastMaps,
    fit_r,
    toast_surveys,
    true_sky,
)

import purecl_nb as pcl
from purecl_nb.core.cap import bound_from_fisher
from purecl_nb.toolkit.qml.bound import fisher_templates

FOLDER, BB = Path(os.environ["PURECL_EXTERNAL_DATA"]) / "splits", ("x", "x", "bb")


def mean(values):
    return f"{np.mean(values):.3f} +- {np.std(values) / np.sqrt(len(values)):.3f}"


def report(name, fits):
    """Print the bias and the quoted error of r, over its scatter."""
    r, quoted = np.transpose(fits)
    ratio, count = quoted.mean() / r.std(), len(r)
    print(
        f"{name}: scatter {r.std():.4f}, bias over it {mean(r / r.std())}, "
        f"quoted over it {ratio:.2f} +- {ratio / np.sqrt(2 * count):.2f}",
        flush=True,
    )


def two_splits():
    surveys = toast_surveys(FOLDER)
    weights = pcl.optimize_weights(pcl.coadd(surveys), PLANCK, BANDS)
    return surveys, pcl.JointEstimator(weights, {"x": surveys}, qml=110)


def fitted(joint, spectra, covariance):
    tensors = joint.windows["x", "x"][1, :, 1, :192] @ PLANCK.bb_tensor[:192]
    weights = np.linalg.solve(covariance.block(BB, BB), tensors)
    residual = spectra["x", "x"].bb - joint.expected(PLANCK)["x", "x"].bb
    return weights @ residual / (weights @ tensors), (weights @ tensors) ** -0.5


def dense_bound(surveys, pixels):
    """The least sigma(r) from both maps, each on its own whole footprint."""
    sky, filters, noises = DenseSky(64, pixels), [], []
    for survey in surveys:
        matrix = survey.filter.operator
        noise = on_pixels(matrix, survey.pixels, survey.pixels) @ dense_noise(survey)[0]
        values, vectors = np.linalg.eigh((noise + noise.T) / 2)
        kept = values > 1e-6 * np.median(values)
        filters.append(vectors[:, kept].T @ on_pixels(matrix, survey.pixels, pixels))
        noises.append(np.diag(values[kept]))
    templates = fisher_templates(surveys[0], PLANCK, BANDS)
    spectra = np.array([surveys[0].signal(PLANCK), *templates])
    matrices = np.zeros((len(spectra), 2 * pixels.size, 2 * pixels.size))
    for ell in range(2, 192):
        for field, rows in enumerate(sky.modes(ell)):
            used = np.flatnonzero(spectra[:, field, ell])
            matrices[used] += spectra[used, field, ell, None, None] * (rows.T @ rows)
        sky.y.cache_clear()
    both = np.vstack(filters)
    total = both @ matrices[0] @ both.T + block_diag(*noises)
    parts = both.T @ np.linalg.solve(total, both) @ matrices[1:]
    fisher = np.einsum("aij,bji->ab", parts, parts) / 2
    return bound_from_fisher(surveys[0], PLANCK, BANDS, fisher[None]).forecast.sigma_r


def white(count):
    (surveys, joint), maps = two_splits(), ToastMaps(FOLDER, count)
    found = [joint({"x": maps.splits("white", i)}) for i in range(count)]
    covariance = joint.covariance(PLANCK)
    bb = np.array([x["x", "x"].bb for x in found])
    errors = covariance.errors["x", "x"].bb
    pulls = (bb - joint.expected(PLANCK)["x", "x"].bb) / errors
    print("BB bias", *map(mean, pulls.T), "scatter", pulls.std(axis=0).round(2))
    report("r", [fitted(joint, x, covariance) for x in found])
    chances = [joint.null_tests(x)[0].probability for x in found]
    for key in chances[0]:
        p = np.array([x[key] for x in chances])
        print(key, "under 0.05:", mean(p < 0.05), "KS:", kstest(p, "uniform").pvalue)
    print("QML", pcl.forecast(joint, PLANCK, covariance=covariance))
    pseudo = pcl.JointEstimator(joint.weights, {"x": surveys}, probes=40)
    print("pseudo-Cl", pcl.forecast(pseudo, PLANCK))
    print("bound", dense_bound(surveys, maps.pixels))


def red(count):
    (_, joint), maps = two_splits(), ToastMaps(FOLDER, count)
    found = [joint({"x": maps.splits("red", i)}) for i in range(count)]
    bb = np.array([x["x", "x"].bb for x in found])

    def over_scatter(covariance):
        return covariance.errors["x", "x"].bb / bb.std(axis=0)

    print("model", over_scatter(joint.covariance(PLANCK, eb=False)).round(2))
    noise = [{"x": maps.noise_maps("red", i)} for i in range(100)]
    covariance = joint.covariance(PLANCK, noise=noise, eb=False)
    uncertainty = covariance.uncertainty["x", "x"].bb / bb.std(axis=0)
    print("noise maps", over_scatter(covariance).round(2), "+-", uncertainty.round(2))
    report("r, noise maps", [fitted(joint, x, covariance) for x in found])
    own = [joint.covariance(x, eb=False, accuracy=0.07) for x in found[:50]]
    print("splits alone", *map(mean, np.transpose([over_scatter(x) for x in own])))
    # One covariance for the mean of the fitted skies stands for the mean of many.
    skies = [joint.smooth_sky(x)["x", "x"] for x in found[:100]]
    fitted_sky = pcl.Theory(*np.mean([[x.ee, x.bb] for x in skies], axis=0))
    covariance = joint.covariance(fitted_sky, noise=noise, eb=False)
    print("noise maps, sky as measured", over_scatter(covariance).round(2))


def channels(count):
    maps = DustyMaps(FOLDER)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with warnings.catch_warnings(action="ignore"):  # the footprints differ a little
            settings = pcl.Settings.read(maps.write_settings(folder))
            surveys, theory, bands, _ = settings.load()
        weights = pcl.optimize_weights(pcl.coadd(surveys["f090"]), theory, bands)
        joint = pcl.JointEstimator(weights, surveys, theory=theory, qml=settings.qml)
        sky, path = true_sky(joint.pairs), folder / "spectra.fits"

        def fit(estimator, spectra, covariance):
            options = {"content": "cross", "bandpasses": settings.bandpasses}
            pcl.write_sacc(path, estimator, spectra, covariance, **options)
            return fit_r(path)

        pseudo = pcl.JointEstimator(weights, surveys, probes=40)
        for name, x in ("pseudo-Cl", pseudo), ("QML", joint):
            covariance = x.covariance(sky, eb=False, accuracy=0.04)
            print(name, "for the true sky", fit(x, x.expected(sky), covariance)[1])
        fits, warned = [], []
        for seed in range(count):
            with warnings.catch_warnings(record=True, action="always") as caught:
                spectra = joint(maps.channels(seed))
            warned += [str(x.message)[:60] for x in caught]
            covariance = joint.covariance(spectra, eb=False, accuracy=0.07, seed=seed)
            fits.append(fit(joint, spectra, covariance))
            if (seed + 1) % 50 == 0 or seed + 1 == count:
                report(f"r from {seed + 1} skies", fits)
        print("warnings:", warned)


if __name__ == "__main__":
    case = {"white": white, "red": red, "channels": channels}[sys.argv[1]]
    case(int(sys.argv[2]) if len(sys.argv) > 2 else 200)
