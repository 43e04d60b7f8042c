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


def assert_same_weights(ours, theirs, tolerance=0.0):
    """Require every number to be the same, to a fraction of its array's largest."""
    np.testing.assert_equal(vars(ours.survey), vars(theirs.survey))
    assert ours.bands == theirs.bands
    for one, other in zip(ours.sets, theirs.sets, strict=True):
        for name, value in vars(one).items():
            twin = getattr(other, name)
            if isinstance(value, pcl.Convergence):
                assert value.converged == twin.converged
                value, twin = value.history, twin.history
            if value is None:
                assert twin is None
                continue
            limit = tolerance * np.abs(value).max()
            np.testing.assert_allclose(value, twin, rtol=0, atol=limit, strict=True)
