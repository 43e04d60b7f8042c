"""Small channels whose splits differ, with skies that healpy makes."""

import healpy as hp
import numpy as np
from support.brute_force import disc
from support.maps.healpix import healpy_alm, healpy_map, red_noise, scan_filter

import purecl_nb as pcl

PLANCK, NSIDE, LMAX, FWHM = pcl.Theory.planck2018(), 16, 40, 200.0
PIXELS, BANDS = disc(NSIDE, 0, -10, 32), pcl.Bands([8, 16, 24, 32])
ELL = np.arange(PLANCK.lmax + 1).clip(min=2)
DUST = 0.02 * 2 * np.pi / (ELL * (ELL + 1))  # C_l of BB, and half that of EE


def survey(sigma, tilt=None, pixels=PIXELS, **options):
    """With a tilt, the mean is taken off each scan at that angle."""
    if tilt is not None:
        options["filter"] = scan_filter(NSIDE, pixels, 0, tilt=tilt)
    options = {"fwhm": FWHM, "pixel_window": False, "lmax": LMAX} | options
    return pcl.Survey.from_pixels(NSIDE, pixels, sigma, **options)


def joint_of(channels, **options):
    first = pcl.coadd(next(iter(channels.values())))
    weights = pcl.optimize_weights(first, PLANCK, BANDS)
    return pcl.JointEstimator(weights, channels, **options)


def sky(rng, ee=PLANCK.ee, bb=PLANCK.bb):
    return healpy_map(healpy_alm(rng, LMAX), ee, bb, NSIDE, FWHM)


def observe(rng, one, qu, knee=None):
    """A survey's map of a sky. The noise may have a knee that the survey lacks."""
    unit = rng.normal(size=(2, hp.nside2npix(NSIDE)))
    if knee:
        unit = red_noise(rng, NSIDE, LMAX, knee, -2.0)
    total = qu + one.expand(one.noise) * unit
    return (one.filter.operator @ total.ravel()).reshape(2, -1) if one.filter else total
