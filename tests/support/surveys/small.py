"""A survey that is optimised in a moment, and its files as healpy writes them."""

from pathlib import Path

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


ODD_NAME = "<b>x `{y}` $z$ \"q'.fits"


def write_files():
    """Fill the working folder, and return the map that is in "map.fits"."""
    survey = small_survey()
    hits = survey.expand(np.ones(survey.pixels.size))
    hp.write_map("hits.fits", hits, coord="G", dtype=float)
    hp.write_map("hits_c.fits", hits, coord="C", dtype=float)
    hp.write_map("two.fits", [hits, np.roll(hits, 1)], column_names=["A", "B"])
    survey = pcl.Survey.from_hits(hits, depth=20, fwhm=200)
    options = {"column_names": ["Q", "U"], "column_units": "mK", "dtype": float}
    hp.write_map("other.fits", pcl.simulate(survey, THEORY, seed=1) / 1e3, **options)
    qu = pcl.simulate(survey, THEORY, seed=0)
    qu[0, survey.pixels[:3]] = np.nan
    hp.write_map(ODD_NAME, qu / 1e3, **options)
    hp.write_map("map.fits", qu / 1e3, **options)
    hp.write_map("celestial.fits", qu, coord="C", **options)
    hp.write_map("coarse.fits", np.ones((2, 768)), **options)
    Path("cut.fits").write_bytes(Path("map.fits").read_bytes()[:9000])
    return qu
