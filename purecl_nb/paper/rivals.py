"""A rival to optimised weights that needs more than a call to `taper`."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from purecl_nb.core.arrays import Integer
from purecl_nb.core.bands import Bands
from purecl_nb.core.weights import BandWeights, Weights
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.tapers import pure_weights, taper

LARGEST_HOLE = 2.0  # degrees of radius: a wider gap is tapered like the outer edge


def hole_pixels(survey: Survey) -> Integer:
    """Return the pixels of the small gaps that the footprint surrounds.

    The footprint is grown by one layer of pixels at a time. A hole is soon full, while
    the open sky reaches the last layer.
    """
    pixel_size = np.degrees(np.sqrt(survey.pixel_area * survey.relative_areas.mean()))
    covered = np.zeros(survey.grid.npix, bool)
    covered[survey.pixels] = True
    layers = [survey.pixels]
    for _ in range(int(np.ceil(LARGEST_HOLE / pixel_size)) + 1):
        near = survey.grid.neighbours(layers[-1])
        layers.append(np.unique(near[(near >= 0) & ~covered[near]]))
        covered[layers[-1]] = True

    added = np.sort(np.concatenate(layers[1:]))
    near = survey.grid.neighbours(added)
    side, pixel = np.nonzero(np.isin(near, added))
    touching = pixel, np.searchsorted(added, near[side, pixel])
    graph = coo_array((np.ones(pixel.size), touching), shape=(added.size, added.size))
    gap = connected_components(graph, directed=False)[1]
    open_sky = gap[np.searchsorted(added, layers[-1])]
    return added[~np.isin(gap, open_sky) & (survey.grid.places(added) >= 0)]


def holes_set_to_zero(
    survey: Survey, bands: Bands, *, edge: float, shape: str = "C2", hits: bool = False
) -> Weights:
    """Return weights that are pure for the outer edge, and simply zero in the holes.

    The taper and its derivatives are made as if there were no holes, so the holes leak
    E into B but cost no sky around them. The options are those of `taper`.
    """
    noise = np.full(survey.grid.npix, np.nan)
    noise[survey.pixels] = survey.noise
    empty = hole_pixels(survey)
    while empty.size:  # from the rim inwards, give each pixel a neighbour's noise
        near = survey.grid.neighbours(empty)
        noise[empty] = np.fmin.reduce(np.where(near >= 0, noise[near], np.nan))
        empty = empty[np.isnan(noise[empty])]

    pixels = np.flatnonzero(np.isfinite(noise))
    filled = Survey.from_pixels(survey.grid, pixels, noise[pixels], fwhm=0.0)
    window = taper(filled, edge=edge, shape=shape, hits=hits)
    (pure,) = pure_weights(filled, window, bands).sets
    seen = np.searchsorted(pixels, survey.pixels)
    cut = BandWeights(2, survey.lmax + 1, pure.e[seen], pure.b[:, seen])
    return Weights(survey, bands, (cut,))
