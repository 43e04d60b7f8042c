"""The timer, the unit and the surveys that the benchmarks share."""

import os
import time
from pathlib import Path

import ducc0
import healpy as hp
import numpy as np
from purecl_nb.maths.parallel import thread_count

import purecl_nb as pcl

THEORY = pcl.Theory.fiducial()
BANDS = pcl.Bands(range(30, 1031, 40))


def timed(function, repeats=1, clock=time.perf_counter):
    """Return the least time in seconds, and the result."""
    times = []
    for _ in range(repeats):
        start = clock()
        result = function()
        times.append(clock() - start)
    return min(times), result


def transform_seconds(nside=512):
    """Time a full-sky spin-2 analysis to 3 nside - 1. At nside 512 it is the unit."""
    qu = np.random.default_rng(0).normal(size=(2, 12 * nside**2))
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    options = {"lmax": 3 * nside - 1, "spin": 2, "nthreads": thread_count(), **rings}
    return timed(lambda: ducc0.sht.adjoint_synthesis(map=qu, **options), 5)[0]


def patch(nside=512, radius=11.0, *, uneven=False):
    """A disc at declination -45. If `uneven`, it has holes and its hits span 20."""
    centre, rng = hp.ang2vec(0, -45, lonlat=True), np.random.default_rng(0)
    pixels = hp.query_disc(nside, centre, np.radians(radius))
    hits = np.zeros(12 * nside**2)
    hits[pixels] = 1
    if uneven:
        vectors = np.array(hp.pix2vec(nside, pixels))
        outward = (1 - centre @ vectors) / (1 - np.cos(np.radians(radius)))
        hits[pixels] = (1 - 0.9 * outward) * (1 + 0.3 * np.sin(150 * vectors[1]))
        for source in rng.normal(size=(1650, 3)):  # 0.04 to the square degree
            hits[hp.query_disc(nside, source, np.radians(17 / 60))] = 0
    return pcl.Survey.from_hits(hits, depth=5.75, fwhm=8 * 512 / nside)


def sat_hits(nside):
    """The Simons Observatory's SAT hit map, from the folder of public files."""
    path = Path(
        os.environ["PURECL_EXTERNAL_DATA"], "hits/total_hits_SA_classical.fits.gz"
    )
    return hp.ud_grade(hp.read_map(path), nside)


def sat_survey(nside, depth, fwhm=30.0):
    return pcl.Survey.from_hits(sat_hits(nside), depth=depth, fwhm=fwhm)
