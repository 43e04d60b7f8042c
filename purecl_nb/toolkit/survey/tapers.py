"""The smooth windows that analysts taper their maps with."""

import healpy as hp
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.toolkit.maths.patch import Patch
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
    patch = Patch(survey.grid, survey.pixels)
    lmax = min(survey.grid.lmax, int(16 / np.radians(fwhm)) + 2)
    kernel = np.eye(2)[..., None] * hp.gauss_beam(np.radians(fwhm), lmax)
    fields = np.array([survey.noise**-2, survey.relative_areas])
    total, covered = patch.convolve(fields, (0, 0), kernel)
    return np.maximum(total / covered, 0)
