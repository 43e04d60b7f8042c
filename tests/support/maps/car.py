"""CAR grids, surveys and skies, all made by pixell."""

import healpy as hp
import numpy as np
from pixell import curvedsky, enmap

import purecl_nb as pcl

THEORY = pcl.Theory.planck2018()
CENTRE = np.radians([-45, 0])  # declination and right ascension
HOLES = [(-42, 5, 2.5), (-51, -14, 2.0)]  # the same, and a radius, in degrees
ARCMIN = np.radians(1 / 60)


def cut_out(step, radius, variant="fejer1"):
    """The geometry round a disc at declination -45, across RA = 0. All in degrees."""
    shape, wcs = enmap.fullsky_geometry(res=np.radians(step), variant=variant)
    half_width = np.degrees(np.arcsin(np.sin(np.radians(radius)) * np.sqrt(2)))
    box = [[-45 - radius, half_width], [-45 + radius, -half_width]]
    return enmap.subgeo(shape, wcs, box=np.radians(box))


def distance(dec, ra, centre=CENTRE):
    """The angle from a centre in degrees, for positions in radians."""
    cosine = np.cos(dec) * np.cos(centre[0]) * np.cos(ra - centre[1])
    return np.degrees(
        np.arccos(np.clip(cosine + np.sin(dec) * np.sin(centre[0]), -1, 1))
    )


def weight_per_area(dec, ra, radius, depth, holes=HOLES):
    """One over the noise power in uK^2 sr, in a disc with holes. It spans about 15."""
    outward = distance(dec, ra) / radius
    slope = 1 + 0.3 * (np.degrees(dec) + 45) / radius
    pattern = (1 - 0.8 * outward**2) * slope * (1 + 0.3 * np.sin(9 * ra))
    seen = outward < 1
    for *centre, size in holes:
        seen &= distance(dec, ra, np.radians(centre)) > size
    return seen * pattern / (depth * ARCMIN) ** 2


def inverse_variance(geometry, radius, depth, holes=HOLES):
    """That survey's inverse variance per pixel, in uK^-2."""
    density = weight_per_area(*enmap.posmap(*geometry), radius, depth, holes)
    return density * enmap.pixsizemap(*geometry)


def healpix_twin(nside, radius, depth, holes=HOLES, **options):
    """The same survey on HEALPix pixels."""
    ra, dec = np.radians(hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True))
    density = weight_per_area(dec, ra, radius, depth, holes)
    return pcl.Survey(density * hp.nside2pixarea(nside), **options)


def sky(geometry, lmax, fwhm, rng, finer=1):
    """Q and U of a random sky, as point samples or the means of `finer`^2 of them."""
    ell = np.arange(lmax + 1)
    beam = np.exp(-(ell * (ell + 1) - 4) * (fwhm * ARCMIN) ** 2 / (16 * np.log(2)))
    spectra = np.array([THEORY.ee, THEORY.bb])[:, ell] * beam**2
    seed = int(rng.integers(2**31))
    alm = curvedsky.rand_alm(np.eye(2)[..., None] * spectra, lmax=lmax, seed=seed)
    shape, wcs = enmap.upgrade_geometry(*geometry, finer)
    fine = curvedsky.alm2map(alm, enmap.zeros((2, *shape), wcs), spin=2, method="cyl")
    areas = enmap.pixsizemap(shape, wcs)
    means = enmap.downgrade(fine * areas, finer) / enmap.downgrade(areas, finer)
    return enmap.ndmap(means, geometry[1])


def noise(ivar, rng):
    """White noise on Q and U, and zero where there is no weight."""
    return rng.normal(size=(2, *ivar.shape)) * np.where(ivar > 0, ivar, np.inf) ** -0.5


def save(path, image, **keywords):
    enmap.write_map(str(path), image, extra=keywords)
    return path


def pulls(estimator, ivar, skies, *, finer, through=lambda qu: qu):
    """Each sky's bandpowers less their expectation, in quoted error bars."""
    survey, rng = estimator.survey, np.random.default_rng(0)
    lmax = survey.lmax if finer == 1 else 2 * survey.lmax
    found = []
    for _ in range(skies):
        signal = sky(ivar.geometry, lmax, survey.fwhm, rng, finer)
        found.append(estimator(through(signal + noise(ivar, rng))))
    errors = np.array(estimator.covariance(THEORY).errors)
    return (np.array(found) - np.array(estimator.expected(THEORY))) / errors
