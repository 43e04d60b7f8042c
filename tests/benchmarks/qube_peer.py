"""Time QML through a scan filter, from the noise map to the forecast, beside QUBE.

Each code runs in a process of its own, with one thread, and then measures the same
skies. QUBE works on pixels. Its harmonic and compressed bases hold matrices over every
mode of the whole sky, which number 24,000 by l = 110 against 3,400 values of Q and U,
and its blocks in m refuse polarisation and filters. It is given the filter in two ways:

qube_filter     As its own `Filter`, which is how it takes any matrix.
qube_templates  As a huge noise in the modes that the filter removes. That is faster,
                but serves only a filter that is a projection.

QUBE is timed up to its error bars, once Numba has compiled it. Its bandpower windows,
which a forecast of r needs, would take another Fisher matrix with a row for every l.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import healpy as hp
import numpy as np
from scipy import linalg

import purecl_nb as pcl

sys.path.append(str(Path(__file__).parents[1]))
from support.maps.healpix import healpy_alm, healpy_map, on_pixels, scan_filter  # noqa: E402

NSIDE, FWHM, DEPTH, SKIES = 64, 60.0, 2.5, 8
LMAX, EDGES = 3 * NSIDE - 1, [30, 50, 70, 90, 110]
SIGMA = DEPTH / hp.nside2resol(NSIDE, arcmin=True)  # uK in a pixel
THEORY = pcl.Theory.planck2018()
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "NUMBA")}


class Cap:
    """The pixels nearest declination -45, with a quadratic fitted off each scan."""

    def __init__(self, count):
        vectors = np.array(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))
        nearness = hp.ang2vec(0, -45, lonlat=True) @ vectors
        self.pixels = np.sort(np.argsort(-nearness, kind="stable")[:count])
        self.mask = np.bincount(self.pixels, minlength=nearness.size).astype(float)
        self.filter = scan_filter(NSIDE, self.pixels, 2)

    def maps(self):
        """Filtered skies with noise, as (sky, Q or U, pixel of the sphere)."""
        rng, maps = np.random.default_rng(0), []
        for _ in range(SKIES):
            sky = healpy_map(healpy_alm(rng, LMAX), THEORY.ee, THEORY.bb, NSIDE, FWHM)
            noisy = sky + SIGMA * rng.normal(size=sky.shape)
            maps.append((self.filter @ noisy.ravel()).reshape(2, -1))
        return np.array(maps)


def timed_work(work):
    """Return the result, and the CPU seconds and the peak memory that it took."""
    start = time.process_time()
    result = work()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kB on Linux
    return result, {"seconds": time.process_time() - start, "peak": peak}


def ours(cap):
    def forecast():
        survey = pcl.Survey.from_hits(
            cap.mask, depth=DEPTH, fwhm=FWHM, pixel_window=False, filter=cap.filter
        )
        weights = pcl.optimize_weights(survey, THEORY, pcl.Bands(EDGES))
        estimator = pcl.QMLEstimator(weights, THEORY, below=EDGES[-1])
        covariance = estimator.covariance(THEORY, eb=False)
        found = pcl.forecast(estimator, THEORY, covariance=covariance)
        return estimator, covariance.errors.bb, found.sigma_r

    (estimator, errors, sigma_r), cost = timed_work(forecast)
    bb = [estimator(qu).bb.tolist() for qu in cap.maps()]
    return cost | {"bb": bb, "errors": errors.tolist(), "sigma_r": sigma_r}


def qube_filter(cap):
    from cosmocore.filters import Filter

    count = cap.pixels.size
    kept = linalg.orth(on_pixels(cap.filter, cap.pixels, cap.pixels)[:count, :count])
    projector = Filter.from_subspace(linalg.block_diag(kept, kept))
    return qube(cap, SIGMA**2 * np.eye(2 * count), pixel_filter=projector)


def qube_templates(cap):
    kept = on_pixels(cap.filter, cap.pixels, cap.pixels)
    return qube(cap, SIGMA**2 * (kept + 1e8 * (np.eye(len(kept)) - kept)))


def qube(cap, noise, **options):
    from qube import Spectra

    qube_fisher(Cap(300), np.eye(600))  # compiles it

    def error_bars():
        fisher = qube_fisher(cap, noise, **options)
        return fisher, fisher.get_error_bars(as_dict=True)["BB"]

    (fisher, errors), cost = timed_work(error_bars)
    columns = cap.maps()[..., cap.pixels].reshape(SKIES, -1).T
    spectra = Spectra(fisher.params, fisher=fisher, maps1=columns)
    spectra.run()
    bb = spectra.get_power_spectra(as_dict=True)["BB"]
    return cost | {"bb": bb[:, 1:-1].tolist(), "errors": errors[1:-1].tolist()}


def qube_fisher(cap, noise, **options):
    """Run QUBE's Fisher matrix for our bands, with one guard band on each side.

    Its bands are flat in D_l, which is far from true of EE, and of BB over the wide
    upper guard. So those shapes go into the beams.
    """
    from qube import Fisher

    edges, ell = np.array([2, *EDGES, LMAX + 1]), np.arange(LMAX + 1)
    flat = 2 * np.pi / (ell * (ell + 1)).clip(min=1)
    beam = hp.gauss_beam(np.radians(FWHM / 60), LMAX, pol=True)[:, 1]
    ee_shape = THEORY.ee[ell] / flat
    bb_shape = np.where(ell < EDGES[-1], 1, THEORY.bb[ell] / flat)
    settings = {
        "nside": NSIDE,
        "spins": [2],
        "labels": ["E", "B"],
        "lmax": LMAX,
        "lmax_signal": LMAX,
        "bin_lmins": edges[:-1],
        "bin_lmaxs": edges[1:] - 1,
        "output_convention": "Dl",
        "nsims": SKIES,
        "feedback": 0,
    }
    fisher = Fisher(
        settings,
        basis="pixel",
        mask=np.column_stack([cap.mask, cap.mask]),
        noise_cov1=noise,
        cls_data={"EE": flat, "BB": THEORY.bb[ell] / bb_shape, "EB": 0 * flat},
        beam=beam * np.sqrt([np.ones(ell.size), ee_shape, bb_shape]),
        **options,
    )
    fisher.run()
    return fisher


CODES = {code.__name__: code for code in (ours, qube_templates, qube_filter)}


def in_own_process(code, pixels, checkout):
    command = [sys.executable, __file__, "--pixels", str(pixels), "--alone", code]
    env = os.environ | ONE_THREAD | {"PYTHONPATH": str(checkout)}
    run = subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout.splitlines()[-1])


def report(name, result, reference):
    print(f"{name}: {result['seconds']:.1f} s of CPU, {result['peak']:.2f} GB")
    if "sigma_r" in result:
        print(f"  sigma(r) = {result['sigma_r']:.5f}")
    if result is not reference:
        errors = np.array(reference["errors"])
        gaps = (np.array(result["bb"]) - reference["bb"]) / errors
        print(f"  {result['seconds'] / reference['seconds']:.2f} times our time")
        print("  BB less ours, in our error bars")
        print(f"    mean of {SKIES} skies {gaps.mean(axis=0).round(3)}")
        print(f"    RMS {np.sqrt(np.mean(gaps**2, axis=0)).round(3)}")
        print(f"  error bars over ours {(result['errors'] / errors).round(3)}")
    sys.stdout.flush()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    peers = [name for name in CODES if name != "ours"]
    parser.add_argument("checkout", nargs="?", help="another one to time as well")
    parser.add_argument("--pixels", type=int, default=1700)
    parser.add_argument(
        "--peers", nargs="*", choices=peers, default=peers, help="name none to skip all"
    )
    parser.add_argument("--alone", choices=CODES, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.alone:
        sys.modules["mpi4py"] = None  # so that QUBE runs serially, and starts no MPI
        print(json.dumps(CODES[args.alone](Cap(args.pixels))))
        return
    here = Path(pcl.__file__).parents[1]
    print(f"{args.pixels} pixels at nside {NSIDE}, with band edges {EDGES}")
    reference = in_own_process("ours", args.pixels, here)
    report(here, reference, reference)
    if args.checkout:
        other = in_own_process("ours", args.pixels, args.checkout)
        report(args.checkout, other, reference)
    for peer in args.peers:
        report(peer, in_own_process(peer, args.pixels, here), reference)


if __name__ == "__main__":
    main()
