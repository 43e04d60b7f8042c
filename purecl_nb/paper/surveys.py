"""The paper's two surveys: a uniform cap, and a stand-in for its balloon survey."""

from functools import cache

import healpy as hp
import numpy as np

from purecl_nb.core.arrays import Complex, Integer, Real
from purecl_nb.core.bands import Bands
from purecl_nb.toolkit.survey.survey import ARCMIN, Survey

NSIDE = 512
DEPTH = 5.75  # uK-arcmin
FWHM = 8.0  # arcmin
CAP_RADIUS = 10.0  # degrees
SOURCE_DENSITY = 0.04  # per square degree
SOURCE_RADIUS = 17.0  # arcmin

BANDS = Bands([10, *range(30, 1031, 40)])
"""The paper's bands, after one from l = 10: half a wave across 20 degrees."""


def cap_survey(*, depth: float = DEPTH, nside: int = NSIDE) -> Survey:
    """Return the cap of section VII, centred on the north pole.

    It lies there only to make the algebra easy. So its pixel window is part of its
    beam, which leaves out the aliasing peculiar to polar pixels.
    """
    pixels = np.sort(hp.query_disc(nside, (0, 0, 1), np.radians(CAP_RADIUS)))
    noise = depth * ARCMIN / hp.nside2resol(nside)
    beam = Survey.from_pixels(nside, pixels, noise, fwhm=FWHM).transfer
    return Survey.from_pixels(
        nside, pixels, noise, fwhm=FWHM, beam=beam, pixel_window=False
    )


def realistic_survey(
    *,
    sources: int | None = 0,
    depth: float = DEPTH,
    nside: int = NSIDE,
    fwhm: float = FWHM,
) -> Survey:
    """Return the stand-in for the survey of section VIII, centred on the equator.

    It has the total inverse variance of the cap at `depth`, before masking.
    `sources` seeds the point-source mask, and None leaves the mask out.
    """
    pixels, hits = _hit_pixels(nside)
    cap_area = 2 * np.pi * (1 - np.cos(np.radians(CAP_RADIUS)))
    weight = hits / hits.sum() * cap_area / (depth * ARCMIN) ** 2
    survey = Survey.from_pixels(nside, pixels, weight**-0.5, fwhm=fwhm)
    return survey if sources is None else survey.restrict(source_mask(nside, sources))


def source_mask(nside: int, seed: int) -> np.ndarray:
    """Return a map that is False near random sources on a 25 degree square."""
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform(-12.5, 12.5, (2, round(SOURCE_DENSITY * 25**2)))
    keep = np.ones(hp.nside2npix(nside), bool)
    for centre in hp.ang2vec(lon, lat, lonlat=True):
        keep[hp.query_disc(nside, centre, SOURCE_RADIUS * ARCMIN)] = False
    return keep


def balloon_hits(nside: int) -> Real:
    """Simulate the hit map of a 14-day flight. This is not EBEX's own map.

    Each day the telescope sweeps 8 degrees either way in azimuth at each of 24
    elevations that span 13 degrees, while the sky turns through 60. Pixels with
    under 5% of the hit-weighted mean count are dropped, as a map-maker would.
    """
    rng = np.random.default_rng(0)
    detectors = _focal_plane(rng)
    sweep = np.linspace(-8, 8, max(nside // 2, 256))
    hits = np.zeros(hp.nside2npix(nside))
    for _ in range(14):
        elevation = rng.choice([-1, 1]) * np.linspace(-6.5, 6.5, 24) + rng.normal(
            0, 0.1
        )
        turn = np.roll(np.linspace(-30, 30, 24), rng.integers(24))
        track = (sweep + 1j * elevation[:, None])[..., None] + detectors
        track *= np.exp(1j * np.radians(turn))[:, None, None]
        np.add.at(hits, hp.ang2pix(nside, track.real, track.imag, lonlat=True), 1.0)
    return np.where(hits > 0.05 * np.sum(hits**2) / hits.sum(), hits, 0.0)


@cache
def _hit_pixels(nside: int) -> tuple[Integer, Real]:
    """Return the observed pixels and their hits, simulating the flight only once."""
    hits = balloon_hits(nside)
    return np.flatnonzero(hits), hits[hits > 0]


def _focal_plane(rng: np.random.Generator) -> Complex:
    """Return offsets in degrees: 7 hexagonal wafers of 19 detectors, a tenth dead."""
    ring = np.exp(1j * np.pi / 3 * np.arange(6))
    wafer = 0.3 * np.concatenate([[0], ring, 2 * ring, ring + np.roll(ring, 1)])
    centres = 1.6j * np.append(0, ring)
    offsets = (centres[:, None] + wafer).ravel()
    return offsets[rng.uniform(size=offsets.size) > 0.1]
