"""A small survey's files, as healpy writes them."""

from pathlib import Path

import healpy as hp
import numpy as np
from small_case import THEORY, small_survey

import purecl_nb as pcl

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
