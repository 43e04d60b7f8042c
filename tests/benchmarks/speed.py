"""Time the set-up, one map and a whole forecast, beside pspy and NaMaster.

Usage: speed.py [CHECKOUT]

Given another checkout of this package, it times that too, on the same work.
"""

import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from common import BANDS, THEORY, patch, timed, transform_seconds

import purecl_nb as pcl

LMAX = 1535


def ours(survey, window, qu):
    def set_up():
        return pcl.Estimator(pcl.pure_weights(survey, window, BANDS))

    seconds, estimator = timed(set_up, 3)
    return seconds, timed(lambda: estimator(qu), 5)[0]


def pspy(survey, window, qu):
    from pspy import so_map, so_mcm, so_spectra, sph_tools

    taper, sky = (so_map.healpix_template(n, survey.nside) for n in (1, 3))
    taper.data[:], sky.data[1:] = window, qu
    spectra = ["TT", "TE", "TB", "ET", "BT", "EE", "EB", "BE", "BB"]
    with tempfile.TemporaryDirectory() as folder:
        bins = str(Path(folder, "bins"))
        np.savetxt(bins, [(lo, hi - 1, (lo + hi - 1) / 2) for lo, hi in BANDS])
        seconds, (inverse, _) = timed(
            lambda: so_mcm.mcm_and_bbl_spin0and2(
                (taper, taper), bins, LMAX, niter=0, pure=True
            )
        )

        def one_map():
            alm = sph_tools.get_pure_alms(sky, (taper, taper), niter=0, lmax=LMAX)
            ell, cl = so_spectra.get_spectra(alm, spectra=spectra)
            return so_spectra.bin_spectra(ell, cl, bins, LMAX, "Dl", spectra, inverse)

        return seconds, timed(one_map, 2)[0]


def pymaster(survey, window, qu):
    import pymaster as nmt

    def field():
        return nmt.NmtField(window, qu, purify_b=True, n_iter=0, n_iter_mask=0)

    def one_map():
        f = field()
        return workspace.decouple_cell(nmt.compute_coupled_cell(f, f))

    edges, first = np.append(BANDS.edges, LMAX + 1), field()
    bins = nmt.NmtBin.from_edges(edges[:-1], edges[1:], is_Dell=True)
    seconds, workspace = timed(lambda: nmt.NmtWorkspace.from_fields(first, first, bins))
    return seconds, timed(one_map, 2)[0]


def whole_forecast(survey):
    estimator = pcl.Estimator(pcl.optimize_weights(survey, THEORY, BANDS))
    covariance = estimator.covariance(THEORY, eb=False)
    pcl.forecast(estimator, THEORY, covariance=covariance)
    return (np.array(covariance.uncertainty) / covariance.errors)[:2]


def main(packages):
    unit, survey = transform_seconds(), patch()
    print(f"{Path(pcl.__file__).parents[1]}: one unit is {unit:.3f} s")
    window = pcl.taper(survey, edge=3)
    qu = np.nan_to_num(pcl.simulate(survey, THEORY, seed=0))
    for package in packages:
        if package is not ours and not find_spec(package.__name__):
            print(f"{package.__name__}: not installed")
            continue
        times = zip(["set-up", "one map"], package(survey, window, qu), strict=True)
        for name, seconds in times:
            print(
                f"{package.__name__}: {name} {seconds:.3g} s, "
                f"{seconds / unit:.3g} units"
            )
    uneven = patch(uneven=True)
    seconds, accuracy = timed(lambda: whole_forecast(uneven))
    print(f"ours: forecast in {seconds:.3g} s, {seconds / unit:.3g} units")
    typical, worst = np.sqrt(np.mean(accuracy**2)), accuracy.max()
    print(f"error bars good to {typical:.1%} RMS, and {worst:.1%} at worst", flush=True)


if __name__ == "__main__":
    main([ours] if sys.argv[1:] == ["--alone"] else [ours, pspy, pymaster])
    for checkout in set(sys.argv[1:]) - {"--alone"}:
        other = os.environ | {"PYTHONPATH": checkout}
        subprocess.run([sys.executable, __file__, "--alone"], env=other, check=True)
