"""The few thousand sums of pixels, or cells, on which a covariance is written out.

A small survey keeps every pixel as a cell, and a larger one its most informative
pixels. Where those are still too many, each cell is an average of neighbouring pixels.
QML's filters are then combinations of the cells. Their windows are still computed on
the pixels, so the choice of cells affects only the precision.

The averages overlap, and have Gaussian profiles. Plain averages over coarse pixels
would have sharp edges, which turn the E on small scales into B.

On small patches that fade towards the edge, averages raise BB's errors by 2% up to l =
1.7 times their nside, and by 5% at 2.2 times. A sharp edge costs up to 7% in the lowest
band.
"""

from dataclasses import dataclass

import healpy as hp
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.coupling import mode_density
from purecl_nb.toolkit.survey.survey import Survey

MOST_CELLS = 12_000  # whose matrix takes 2.3 GB
_PIXELS_SHARE = 0.95  # of the information on BB, which plain pixels must hold
_AVERAGES_SHARE = 0.998  # and which averages are made wide enough to hold
_WIDTH = 0.75  # of a Gaussian, over the spacing of the cells
_REACH = 4  # in those widths


@dataclass(frozen=True, eq=False)
class Cells:
    """A matrix with the axes (cell, pixel), which acts alike on Q and U.

    Attributes
    ----------
    fsky
        The fraction of the sky that the cells cover.
    nside
        The HEALPix resolution of cells that are averages, and None for plain pixels.
    """

    matrix: sparse.csr_array
    fsky: float
    nside: int | None = None

    @classmethod
    def of_pixels(cls, survey: Survey, kept: Integer | slice = slice(None)) -> "Cells":
        """Return cells that are single pixels: by default, every one."""
        matrix = sparse.eye_array(survey.pixels.size, format="csr")[kept]
        return cls(matrix, float(survey.relative_areas[kept].sum() / survey.grid.npix))

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def gather(self, fields: Real) -> Real:
        """Return the cells' values, given fields whose last axis is the pixel."""
        return _along_last_axis(fields, self.matrix.T)

    def spread(self, values: Real) -> Real:
        """Return the fields that combine the cells: the adjoint of `gather`."""
        return _along_last_axis(values, self.matrix)


def informative_cells(survey: Survey, signal: Real) -> Cells:
    """Return at most `MOST_CELLS`, as small as can be, that hold nearly all of BB.

    `signal` is the smoothed (EE, BB) of the sky.
    """
    lensing, areas = np.median(signal[1, :100]), survey.relative_areas
    density = (lensing + survey.pixel_area * survey.nominal_noise**2) ** -2
    information = areas * density
    best = _largest(information)
    if information[best].sum() > _PIXELS_SHARE * information.sum():
        return Cells.of_pixels(survey, best)

    deepest_first = np.argsort(-density, kind="stable")
    held = np.cumsum(information[deepest_first]) / information.sum()
    fsky = areas[deepest_first][held <= _AVERAGES_SHARE].sum() / survey.grid.npix
    # Each average needs two pixels or more, or they would not be independent.
    over_the_sky = min(MOST_CELLS / fsky, survey.grid.npix / 2)
    return _averages(survey, signal, information, int(np.sqrt(over_the_sky / 12)))


def _averages(survey: Survey, signal: Real, information: Real, nside: int) -> Cells:
    """Return averages about the centres of the best HEALPix pixels at any `nside`."""
    vectors = survey.grid.vectors(survey.pixels)
    coarse, member = np.unique(hp.vec2pix(nside, *vectors.T), return_inverse=True)
    best = _largest(np.bincount(member, information).astype(float))
    centres = np.transpose(hp.pix2vec(nside, coarse[best]))

    width = _WIDTH * hp.nside2resol(nside)
    near = KDTree(centres).sparse_distance_matrix(
        KDTree(vectors), _REACH * width, output_type="ndarray"
    )
    profile = np.exp(-((near["v"] / width) ** 2) / 2) - np.exp(-(_REACH**2) / 2)
    # Uneven weights scatter the sky into noise, so the sky's variance counts here too.
    sky_variance = signal.mean(axis=0) @ mode_density(signal.shape[1] - 1)
    weight = survey.relative_areas / (sky_variance + survey.nominal_noise**2)
    values = profile * weight[near["j"]]
    values /= np.bincount(near["i"], values)[near["i"]]
    matrix = sparse.csr_array(
        (values, (near["i"], near["j"])), (best.size, weight.size)
    )
    covered = survey.relative_areas[np.isin(member, best)].sum()
    return Cells(matrix, float(covered / survey.grid.npix), nside)


def _largest(information: Real) -> Integer:
    """Return the places of the `MOST_CELLS` largest values, in increasing order."""
    return np.sort(np.argsort(-information, kind="stable")[:MOST_CELLS])


def _along_last_axis(array: Real, matrix: sparse.sparray) -> Real:
    return (array.reshape(-1, array.shape[-1]) @ matrix).reshape(*array.shape[:-1], -1)
