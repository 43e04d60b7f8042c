"""A survey small enough to optimise in a moment, for tests of files and executors."""

import healpy as hp
import numpy as np

import purecl_nb as pcl

BANDS = pcl.Bands([6, 12, 18, 24])
THEORY = pcl.Theory.planck2018()


def small_survey(nside=16, **options):
    pixels = hp.query_disc(nside, hp.ang2vec(40, -30, lonlat=True), np.radians(40))
    noise = 0.05 * (2 + hp.pix2vec(nside, pixels)[2])
    options = {"fwhm": 200.0, "pixel_window": False, "frame": "G"} | options
    return pcl.Survey.from_pixels(nside, pixels, noise, **options)


# ducc0's last bit can differ between two equal calls, and a solve amplifies that.
ROUNDING, SOLVER_ROUNDING = 1e-11, 1e-5


def assert_same(ours, theirs, rounding=ROUNDING):
    """Require agreement to within this fraction of the largest value."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    atol = rounding * np.nanmax(np.abs(theirs))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=atol, strict=True)


def assert_same_weights(ours, theirs, rounding=0):
    """Require every number of two sets of weights to agree: by default, bit for bit."""
    np.testing.assert_equal(vars(ours.survey), vars(theirs.survey))
    assert ours.bands == theirs.bands
    for one, other in zip(ours.sets, theirs.sets, strict=True):
        for name, value in vars(one).items():
            twin = getattr(other, name)
            if isinstance(value, pcl.Convergence):
                assert value.converged == twin.converged
                value, twin = value.history, twin.history
            if isinstance(value, np.ndarray):
                assert_same(value, twin, rounding)
            else:
                assert value == twin
