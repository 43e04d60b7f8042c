"""The paper's sky and its two surveys: a uniform cap, and a balloon's stand-in."""

from functools import cache

import healpy as hp
import numpy as np

import purecl_nb as pcl
from purecl_nb import core
from purecl_nb.core import ARCMIN, Bands
from purecl_nb.core.arrays import Complex, Integer, Real
from purecl_nb.core.beam import faint_from
from purecl_nb.disk import packaged_spectra

NSIDE = 512
DEPTH = 5.75  # uK-arcmin
FWHM = 8.0  # arcmin
CAP_RADIUS = 10.0  # degrees
SOURCE_DENSITY = 0.04  # per square degree
SOURCE_RADIUS = 17.0  # arcmin

BANDS = Bands([10, *range(30, 1031, 40)])
"""The paper's bands, after one from l = 10: half a wave across 20 degrees."""

WMAP3 = core.Theory(**packaged_spectra("wmap3"))
"""The paper's cosmology. The tensor template has r = 1 at 0.05/Mpc and n_t = 0."""

EE_SHAPE: Real = packaged_spectra("planck2018")["ee"]
"""The shape that our estimators give EE within each band."""


def uniform_cap(*, depth: float = DEPTH, nside: int = NSIDE) -> core.Survey:
    """Return the cap of section VII, centred on the north pole."""
    pixels = np.sort(hp.query_disc(nside, (0, 0, 1), np.radians(CAP_RADIUS)))
    noise = depth * ARCMIN / hp.nside2resol(nside)
    return core.Survey(nside, pixels, noise, _transfer(nside, FWHM))


def stand_in(
    *,
    sources: int | None = 0,
    depth: float = DEPTH,
    nside: int = NSIDE,
    fwhm: float = FWHM,
) -> core.Survey:
    """Return the stand-in for the survey of section VIII, centred on the equator.

    It has the total inverse variance of the cap at `depth`, before masking.
    `sources` seeds the point-source mask, and None leaves the mask out.
    """
    pixels, hits = _hit_pixels(nside)
    cap_area = 2 * np.pi * (1 - np.cos(np.radians(CAP_RADIUS)))
    noise = (hits / hits.sum() * cap_area / (depth * ARCMIN) ** 2) ** -0.5
    kept = slice(None) if sources is None else source_mask(nside, sources)[pixels]
    return core.Survey(nside, pixels[kept], noise[kept], _transfer(nside, fwhm))


def cap_survey(*, depth: float = DEPTH, nside: int = NSIDE) -> "pcl.Survey":
    """Return `uniform_cap` as a survey of the toolkit.

    It lies on the pole only to make the algebra easy. So its pixel window is part of
    its beam, which leaves out the aliasing peculiar to polar pixels.
    """
    cap = uniform_cap(depth=depth, nside=nside)
    return pcl.Survey.from_pixels(
        nside, cap.pixels, cap.noise, fwhm=FWHM, beam=cap.transfer, pixel_window=False
    )


def realistic_survey(
    *,
    sources: int | None = 0,
    depth: float = DEPTH,
    nside: int = NSIDE,
    fwhm: float = FWHM,
) -> "pcl.Survey":
    """Return `stand_in` as a survey of the toolkit, whose pixels alias the sky."""
    plain = stand_in(sources=sources, depth=depth, nside=nside, fwhm=fwhm)
    return pcl.Survey.from_pixels(nside, plain.pixels, plain.noise, fwhm=fwhm)


def _transfer(nside: int, fwhm: float) -> Real:
    """Return the beam times the pixel window, until the beam or the grid ends."""
    beam = core.gaussian_beam(fwhm, 3 * nside - 1)
    lmax = faint_from(beam) or beam.size - 1
    return beam[: lmax + 1] * core.pixel_window(nside, lmax)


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
