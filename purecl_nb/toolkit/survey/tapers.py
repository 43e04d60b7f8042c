"""The smooth windows that analysts taper their maps with, and their pure weights."""

import healpy as hp
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from purecl_nb import core
from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.bands import Bands
from purecl_nb.core.warning import warn
from purecl_nb.core.weights import Weights
from purecl_nb.toolkit.files.layout import flattened
from purecl_nb.toolkit.files.sky import is_missing
from purecl_nb.toolkit.survey.survey import Survey

SHAPES = {
    "C1": lambda x: (1 - np.cos(np.pi * x)) / 2,
    "C2": lambda x: x - np.sin(2 * np.pi * x) / (2 * np.pi),
}
HOLE_RIM = 0.1  # a hole's rim is under this fraction of the longest rim


def taper(
    survey: Survey,
    *,
    edge: float,
    holes: float | None = None,
    shape: str = "C2",
    hits: bool = False,
) -> Real:
    """Return a map of a window that falls smoothly to zero at the footprint's rims.

    Parameters
    ----------
    edge, holes
        The taper's length in degrees at the outer edge, and around the holes. By
        default they are the same.
    shape
        With x the distance from the rim over that length, "C1" is (1 - cos pi x) / 2
        and "C2" is x - sin(2 pi x) / 2 pi. The names count continuous derivatives;
        NaMaster has the same two shapes with the names exchanged.
    hits
        Multiply by the inverse noise variance. That is first smoothed with a Gaussian
        whose FWHM is `edge`, because its small features would swell the counterterms.
    """
    lengths = [edge, edge if holes is None else holes]
    if shape not in SHAPES:
        raise ValueError(f"shape must be one of {list(SHAPES)}, not {shape!r}")
    if not min(lengths) > 0:
        raise ValueError(f"a taper's length must be positive, not {min(lengths)}")
    window = _smoothed_hits(survey, edge) if hits else np.ones(survey.pixels.size)
    centres = survey.grid.vectors(survey.pixels)
    for rim, length in zip(_rims(survey), lengths, strict=True):
        if rim.size:
            tree = KDTree(survey.grid.vectors(rim))
            reach = 2.001 * np.sin(np.radians(min(length, 180)) / 2)  # beyond, it is 1
            chord = tree.query(centres, distance_upper_bound=reach)[0]
            distance = np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1)))
            window = window * SHAPES[shape](np.minimum(distance / length, 1))
    return survey.expand(window / window.max())


def pure_weights(
    survey: Survey, window: ArrayLike, bands: Bands, *, counterterms: bool = True
) -> Weights:
    """Return the weights W0 = `window`, W1 = eth W0 and W2 = eth eth W0, for all bands.

    Parameters
    ----------
    window
        A whole map. It and its slope must go to zero at the footprint's edges and
        holes, over several pixels, or E will still leak into B.
    counterterms
        If false, use the window alone, as the ordinary pseudo-Cl estimator does.
    """
    own, flat = flattened(window, "the window", survey.grid)
    if flat.ndim != 1:
        raise ValueError(f"the window must be one whole map, not {np.shape(window)}")
    values, whole = survey.cut(window), np.asarray(flat)
    if not values.any():
        raise ValueError("the window is zero over the whole footprint")
    outside = np.abs(whole) > 1e-6 * np.abs(values).max()
    outside[own.places(survey.pixels)] = False
    if spilt := np.count_nonzero(~is_missing(whole[outside])):
        warn(
            f"the window is not zero in {spilt} unobserved pixels: it is cut off "
            "there, and the sharp edge will leak E into B"
        )
    return core.pure_weights(survey, values, bands, counterterms=counterterms)


def _rims(survey: Survey) -> tuple[Integer, Integer]:
    """Return the unobserved pixels that touch the outer edge, and those at holes."""
    near = survey.grid.neighbours(survey.pixels)
    rim = np.unique(near[(near >= 0) & ~np.isin(near, survey.pixels, kind="table")])
    if not rim.size:
        return rim, rim
    neighbours = survey.grid.neighbours(rim)
    side, pixel = np.nonzero(np.isin(neighbours, rim))
    pairs = pixel, np.searchsorted(rim, neighbours[side, pixel])
    graph = coo_array((np.ones(pixel.size), pairs), shape=(rim.size, rim.size))
    labels = connected_components(graph, directed=False)[1]
    length = np.bincount(labels)[labels]
    small = length < HOLE_RIM * length.max()
    return rim[~small], rim[small]


def _smoothed_hits(survey: Survey, fwhm: float) -> Real:
    """Return the inverse variance per area, averaged over the pixels nearby."""
    patch = survey.patch()
    lmax = min(survey.grid.lmax, int(16 / np.radians(fwhm)) + 2)
    kernel = np.eye(2)[..., None] * hp.gauss_beam(np.radians(fwhm), lmax)
    fields = np.array([survey.noise**-2, survey.relative_areas])
    total, covered = patch.convolve(fields, (0, 0), kernel)
    return np.maximum(total / covered, 0)
