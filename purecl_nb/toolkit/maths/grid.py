"""The one description of the pixels, and its HEALPix form. `car` has the other."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import healpy as hp
import numpy as np

from purecl_nb.core.arrays import Complex, Integer, Real
from purecl_nb.core.beam import healpix_sides
from purecl_nb.core.sphere import Rings, healpix_rings


class Grid(ABC):
    """Pixels on rings that tile the sphere, and the way in which a map holds them.

    A *pixel* is a number on the whole sphere, counted eastwards along each ring, from
    the north. A *place* is an index in the flattened map, which may hold only part of
    the sphere, in another order. Maps that are cut differently from one grid therefore
    agree on their pixels.

    Every sum over pixels uses the one nominal `pixel_area`. Where such a sum stands
    for an integral, the integrand must be multiplied by `relative_areas`.
    """

    uniform: ClassVar[bool]
    """Whether every footprint has pixels of one area, and much the same shapes."""
    has_seams: ClassVar[bool]
    """Whether the pixels' shape jumps along some lines, as in HEALPix."""

    @property
    @abstractmethod
    def npix(self) -> int:
        """The number of pixels on the whole sphere."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one map."""

    @property
    @abstractmethod
    def equivalent_nside(self) -> int:
        """The nside of the HEALPix grid that has the same band limit."""

    @property
    @abstractmethod
    def tiling(self) -> object:
        """A plain value, which is equal for grids that have the same pixels."""

    @property
    def size(self) -> int:
        """The number of places in one map."""
        return int(np.prod(self.shape))

    @property
    def lmax(self) -> int:
        """The highest multipole that the pixels resolve."""
        return 3 * self.equivalent_nside - 1

    @property
    def pixel_area(self) -> float:
        """The mean area of a pixel over the sphere, in steradians."""
        return 4 * np.pi / self.npix

    @abstractmethod
    def rings(self) -> Rings:
        """Return every ring of the sphere."""

    @abstractmethod
    def places(self, pixels: Integer) -> Integer:
        """Return where a map holds these pixels, or -1 if it does not."""

    @abstractmethod
    def pixels_in(self, places: Integer) -> Integer:
        """Return the pixels that a map holds in these places."""

    @abstractmethod
    def angles(self, pixels: Integer) -> tuple[Real, Real]:
        """Return the colatitudes and longitudes of the pixels' centres."""

    @abstractmethod
    def pixels_at(self, vectors: Real) -> Integer:
        """Return the pixels under unit vectors of shape (n, 3)."""

    @abstractmethod
    def neighbours(self, pixels: Integer) -> Integer:
        """Return 8 rows of neighbours, or -1 for none. Even rows share a side."""

    @abstractmethod
    def relative_areas(self, pixels: Integer) -> Real:
        """Return the pixels' areas over `pixel_area`."""

    @abstractmethod
    def sides(self, pixels: Integer) -> tuple[Complex, Complex]:
        """Return each pixel's two sides in radians, as complex numbers."""

    @abstractmethod
    def turning(self, pixels: Integer, weights: Real) -> float:
        """Return the share of EE, over l^2, that averaging over a pixel turns into BB.

        It is a weighted mean, and arises because the pixels turn about the poles.
        """

    def vectors(self, pixels: Integer) -> Real:
        """Return the pixels' centres as unit vectors, with shape (n, 3)."""
        return hp.ang2vec(*self.angles(pixels))

    def ring_of(self, pixels: Integer) -> Integer:
        """Return the ring that each pixel is on, counted from 0."""
        return self.rings().holding(pixels)


@dataclass(frozen=True)
class Healpix(Grid):
    """The HEALPix grid. A map holds the whole sphere, in RING order."""

    nside: int

    uniform = True
    has_seams = True

    @property
    def npix(self) -> int:
        return 12 * self.nside**2

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.npix,)

    @property
    def equivalent_nside(self) -> int:
        return self.nside

    @property
    def tiling(self) -> object:
        return self.nside

    def rings(self) -> Rings:
        return healpix_rings(self.nside)

    def places(self, pixels: Integer) -> Integer:
        return pixels

    def pixels_in(self, places: Integer) -> Integer:
        return places

    def angles(self, pixels: Integer) -> tuple[Real, Real]:
        return hp.pix2ang(self.nside, pixels)

    def vectors(self, pixels: Integer) -> Real:
        return np.transpose(hp.pix2vec(self.nside, pixels))

    def pixels_at(self, vectors: Real) -> Integer:
        return hp.vec2pix(self.nside, *vectors.T)

    def neighbours(self, pixels: Integer) -> Integer:
        return hp.get_all_neighbours(self.nside, pixels)

    def relative_areas(self, pixels: Integer) -> Real:
        return np.broadcast_to(1.0, pixels.shape)

    def sides(self, pixels: Integer) -> tuple[Complex, Complex]:
        return healpix_sides(self.nside, pixels)

    def turning(self, pixels: Integer, weights: Real) -> float:
        cot = 1 / np.tan(self.angles(pixels)[0])
        return float(np.average(cot**2, weights=weights) * self.pixel_area**2 / 72)

    def __str__(self) -> str:
        return f"nside {self.nside}"


def as_grid(nside: int | Grid) -> Grid:
    """Return the HEALPix grid of an nside, and a grid as it is."""
    return nside if isinstance(nside, Grid) else Healpix(int(nside))
