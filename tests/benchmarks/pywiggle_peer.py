"""Time the set-up for one taper, and one map through it, beside pywiggle.

Usage: OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 pywiggle_peer.py

Both purify B on one CAR cut-out: the cap of `speed.py`, on pixels with the band limit
of nside 512. Times are the least of several tries, in CPU seconds.

pywiggle is spared what it can be. It has only one upper guard band, takes the taper's
spectrum to be zero past that, and inverts its coupling matrix only once. Its bandpower
windows are timed apart, though our set-up always makes them. It cannot be spared the
purification of E, which costs it one more spin-0 transform for each map. That also
makes its EE another estimator than ours, so only BB should agree closely.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pywiggle
from common import BANDS, timed
from pixell import curvedsky, enmap
from pywiggle.utils import multipole_to_bin_indices

import purecl_nb as pcl

sys.path.append(str(Path(__file__).parents[1]))
from support.maps.car import ARCMIN, THEORY, cut_out, distance, sky  # noqa: E402

STEP, RADIUS, FWHM, DEPTH = 180 / 1536, 11.0, 8.0, 5.75  # degrees twice, ', uK-arcmin
EDGES = np.array([2, *BANDS.edges, BANDS.edges[-1] + BANDS.widths[-1]])
LMAX = EDGES[-1] - 1
ELL = np.arange(LMAX + 1)
TO_DL = ELL * (ELL + 1) / (2 * np.pi)


class Peer:
    """pywiggle's estimator of EE, EB, BE and BB, each flat in D_l over a band."""

    def __init__(self, window, beam):
        self.purifier = pywiggle.EBPurifier(window, LMAX)
        self.wiggle = pywiggle.Wiggle(LMAX, bin_edges=EDGES, verbose=False)
        spectrum = curvedsky.alm2cl(curvedsky.map2alm(window, lmax=LMAX, spin=0))
        self.wiggle.add_mask("taper", mask_cls=np.pad(spectrum, (0, LMAX)))
        self.wiggle.add_bin_weights("dl", TO_DL)
        self.wiggle.add_beam("beam", beam[ELL] / np.sqrt(TO_DL.clip(min=TO_DL[1])))
        self.options = {"bin_weight_id": "dl", "pure_E": True, "pure_B": True}
        coupling = self.wiggle.get_coupling_matrix_from_ids(
            "taper", "taper", "22", beam_id1="beam", beam_id2="beam", **self.options
        )
        self.inverse = np.linalg.inv(coupling)
        in_band = multipole_to_bin_indices(LMAX, EDGES) == np.c_[: EDGES.size - 1]
        self.binning = in_band * TO_DL / (in_band @ TO_DL)[:, None]

    def windows(self):
        return self.wiggle.get_theory_filter("taper", spintype="22", **self.options)

    def __call__(self, qu):
        e, b = self.purifier.project(*qu)
        ee, eb, bb = (curvedsky.alm2cl(*pair) for pair in ((e, e), (e, b), (b, b)))
        pseudo = np.array([ee, eb, eb, bb]) @ self.binning.T
        return (self.inverse @ pseudo.ravel()).reshape(4, -1)[:, 1:-1]


def cpu_seconds(*functions, rounds=7):
    """Return each one's least time. They take turns, so a busy spell slows all."""
    times = [
        [timed(function, clock=time.process_time)[0] for function in functions]
        for _ in range(rounds)
    ]
    return np.min(times, axis=0)


def main():
    geometry = cut_out(STEP, RADIUS)
    inside = distance(*enmap.posmap(*geometry)) < RADIUS
    ivar = inside * enmap.pixsizemap(*geometry) / (DEPTH * ARCMIN) ** 2
    survey = pcl.Survey(ivar, unit="uK^-2", fwhm=FWHM, pixel_window=False)
    window = enmap.ndmap(pcl.taper(survey, edge=3), ivar.wcs)
    qu = sky(geometry, survey.lmax, FWHM, np.random.default_rng(0))
    print(f"{survey}: {survey.pixels.size} pixels, {len(BANDS)} bands")

    def make_ours():
        return pcl.Estimator(pcl.pure_weights(survey, window, BANDS))

    def make_peer():
        return Peer(window, survey.transfer)

    ours, peer = make_ours(), make_peer()
    our_set_up, peer_set_up, peer_windows = cpu_seconds(
        make_ours, make_peer, peer.windows
    )
    our_map, peer_map = cpu_seconds(lambda: ours(qu), lambda: peer(qu))
    for work, mine, theirs in [
        ("set-up", our_set_up, peer_set_up + peer_windows),
        ("set-up, if pywiggle makes no windows", our_set_up, peer_set_up),
        ("one map", our_map, peer_map),
    ]:
        print(
            f"{work}: ours {mine:.3f} s, pywiggle {theirs:.3f} s, "
            f"{theirs / mine:.2f} times our time"
        )

    # The sky has no noise, so the bias that we took off is put back.
    ee, bb, _ = np.array(ours(qu)) + np.array(ours.noise_bias)
    peer_ee, _, _, peer_bb = peer(qu)
    errors = ours.covariance(THEORY, eb=False, accuracy=0.05).errors
    for name, mine, theirs, error in [
        ("EE", ee, peer_ee, errors.ee),
        ("BB", bb, peer_bb, errors.bb),
    ]:
        print(f"pywiggle's {name} less ours, in error bars")
        print(((theirs - mine) / error).round(3))


if __name__ == "__main__":
    main()
