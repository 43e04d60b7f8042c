"""The plate carrée (CAR) grid, which has equal steps in longitude and in latitude."""

from dataclasses import dataclass

import numpy as np

from purecl_nb.core.arrays import Complex, Integer, Real
from purecl_nb.core.sphere import Rings
from purecl_nb.toolkit.maths.grid import Grid

_OFF_POLE = 1e-7  # radians, which gives each pixel of a pole's ring its own direction
# The steps to each neighbour, in rings and along them: a side, a corner, and so on.
_AROUND = np.array(
    [(-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1)]
)


@dataclass(frozen=True)
class Car(Grid):
    """A CAR grid, and the rectangle of it that a map holds.

    Attributes
    ----------
    ntheta, nphi
        The steps from pole to pole, and round a ring.
    on_poles
        True if there are rings on the poles (Clenshaw-Curtis), and false if the first
        and last lie half a step from them (Fejér).
    phase
        The longitude of each ring's first pixel, in steps.
    rows
        The ring that each row of the map holds.
    columns
        The position round the ring that each column holds, modulo `nphi`.
    frame
        The coordinates that its axes name: "C", "G" or "E".
    shift
        How far south of Fejér's the rings lie, in steps. Averaging a Clenshaw-Curtis
        map down leaves them so. No sum over pixels needs them to lie anywhere special.
    """

    ntheta: int
    nphi: int
    on_poles: bool
    phase: float
    rows: range
    columns: range
    frame: str = "C"
    shift: float = 0.0

    uniform = False
    has_seams = False

    @property
    def height(self) -> float:
        """The step in latitude, in radians."""
        return np.pi / self.ntheta

    @property
    def width(self) -> float:
        """The step in longitude, in radians."""
        return 2 * np.pi / self.nphi

    @property
    def npix(self) -> int:
        return self._ring_count * self.nphi

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), len(self.columns)

    @property
    def equivalent_nside(self) -> int:
        return min(self.ntheta, self.nphi // 2) // 3

    @property
    def tiling(self) -> object:
        # Checkpoints are named by this, so the usual grids' values must not change.
        usual = self.ntheta, self.nphi, self.on_poles, round(240 * self.phase)
        return (*usual, shift) if (shift := round(240 * self.shift)) else usual

    def rings(self) -> Rings:
        ring = np.arange(self._ring_count)
        return Rings(
            theta=self._theta(ring),
            nphi=np.full(ring.size, self.nphi),
            phi0=np.full(ring.size, self.phase * self.width),
            start=ring * self.nphi,
        )

    def ring_of(self, pixels: Integer) -> Integer:
        return pixels // self.nphi

    def places(self, pixels: Integer) -> Integer:
        ring, position = np.divmod(pixels, self.nphi)
        row = (ring - self.rows.start) * self.rows.step
        column = (position - self.columns.start) * self.columns.step % self.nphi
        held = (row >= 0) & (row < len(self.rows)) & (column < len(self.columns))
        return np.where(held, row * len(self.columns) + column, -1)

    def pixels_in(self, places: Integer) -> Integer:
        row, column = np.divmod(places, len(self.columns))
        ring = self.rows.start + row * self.rows.step
        position = (self.columns.start + column * self.columns.step) % self.nphi
        return ring * self.nphi + position

    def angles(self, pixels: Integer) -> tuple[Real, Real]:
        ring, position = np.divmod(pixels, self.nphi)
        return self._theta(ring), (position + self.phase) * self.width

    def pixels_at(self, vectors: Real) -> Integer:
        x, y, z = vectors.T
        theta, phi = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
        ring = np.rint(theta / self.height - self.first_ring).astype(int)
        position = np.rint(phi / self.width - self.phase).astype(int) % self.nphi
        return ring.clip(0, self._ring_count - 1) * self.nphi + position

    def neighbours(self, pixels: Integer) -> Integer:
        ring = pixels // self.nphi + _AROUND[:, :1]
        position = (pixels + _AROUND[:, 1:]) % self.nphi
        exists = (ring >= 0) & (ring < self._ring_count)
        return np.where(exists, ring * self.nphi + position, -1)

    def relative_areas(self, pixels: Integer) -> Real:
        edges = (np.arange(self._ring_count + 1) + self.first_ring - 0.5) * self.height
        by_ring = -np.diff(np.cos(edges.clip(0, np.pi))) * self.width / self.pixel_area
        return by_ring[self.ring_of(pixels)]

    def sides(self, pixels: Integer) -> tuple[Complex, Complex]:
        along_ring = self.relative_areas(pixels) * self.pixel_area / self.height
        return along_ring + 0j, np.full(pixels.shape, 1j * self.height)

    def turning(self, pixels: Integer, weights: Real) -> float:
        # Averaging along a ring is a rotation of the sphere, which mixes nothing. Along
        # a meridian, a wave at an angle a to it gives B the amplitude
        # l height^2 cot(theta) sin(a) cos(a)^2 / 6, and this is its mean square.
        theta = self.angles(pixels)[0].clip(self.height / 2, np.pi - self.height / 2)
        cot = 1 / np.tan(theta)
        return float(np.average(cot**2, weights=weights) * self.height**4 / 576)

    @property
    def first_ring(self) -> float:
        """The colatitude of the first ring, in steps."""
        return 0.0 if self.on_poles else 0.5 + self.shift

    @property
    def _ring_count(self) -> int:
        return self.ntheta + self.on_poles

    def _theta(self, ring: Integer) -> Real:
        theta = (ring + self.first_ring) * self.height
        return theta.clip(_OFF_POLE, np.pi - _OFF_POLE)

    def __str__(self) -> str:
        steps = dict.fromkeys([21600 / self.nphi, 10800 / self.ntheta])
        arcmin = " by ".join(f"{step:.4g}" for step in steps)
        kind = "Clenshaw-Curtis" if self.on_poles else "Fejer"
        for axis, offset in ("latitude", -self.shift), ("longitude", self.phase):
            if abs(offset) > 2e-3:
                kind += f", shifted by {offset:.2g} in {axis}"
        return f"CAR pixels of {arcmin} arcmin ({kind})"
