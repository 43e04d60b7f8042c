"""Harmonic transforms of spin 0, 1 and 2 over a patch of the sphere, by ducc0."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import ducc0
import numpy as np

from purecl_nb.core.arrays import Complex, Integer, Real

GRADIENT, CURL = 0, 1  # the rows of a field's harmonics
_BLOCK = 50_000  # harmonics per row that are held at once, so as to stay in cache

# Each release of ducc0 takes one type of index, and refuses the other.
_RELEASE = tuple(map(int, ducc0.__version__.split(".")[:2]))
_INDEX = np.uint64 if _RELEASE >= (0, 42) else np.int64


class Rings(NamedTuple):
    """Each ring's colatitude, length, first longitude and first pixel."""

    theta: Real
    nphi: Integer
    phi0: Real
    start: Integer

    def holding(self, pixels: Integer) -> Integer:
        """Return the ring that each pixel is on, counted from 0."""
        return np.searchsorted(self.start, pixels, side="right") - 1


@runtime_checkable
class HasRings(Protocol):
    """Any grid whose pixels lie on rings that tile the sphere."""

    def rings(self) -> Rings:
        """Return every ring of the sphere."""


def healpix_rings(nside: int) -> Rings:
    """Return the rings of a HEALPix map."""
    info = ducc0.healpix.Healpix_Base(int(nside), "RING").sht_info()
    nphi, start = (info[name].astype(np.int64) for name in ("nphi", "ringstart"))
    return Rings(info["theta"], nphi, info["phi0"], start)


class Patch:
    r"""The transforms on one set of pixels.

    A set of fields is a real array with one column per observed pixel. A spin-0 field
    takes one row and any other takes two, its real and imaginary parts, so that
    ``spins=(0, 1, 2)`` describes five rows. Harmonics have the same rows, and the shape
    (rows, orders, lmax + 1). They are the gradient and curl coefficients G and C of

    .. math:: f = -\sum_{\ell m} (G + iC)_{\ell m} \; {}_sY_{\ell m},

    which for Q + iU are E and B (Eqs. 1 and 2). A scalar has G alone, with that sign.
    Analysis is the plain sum over pixels, times the grid's mean pixel area. It is
    therefore the exact adjoint of synthesis at any multipole.

    Parameters
    ----------
    grid
        A HEALPix nside, or another grid of rings.
    pixels
        Their numbers on that grid, in increasing order. For HEALPix that is RING order.
    stride, offset
        Keep only the orders ``m = offset + j * stride``, each counted `stride` times.
        The default keeps them all, and is exact. The notes explain the rest.

    Attributes
    ----------
    theta
        The colatitudes of the patch's rings.
    ring
        Each pixel's ring.
    phi
        Each pixel's longitude.
    west
        The start of the least range of longitude that holds the pixels.
    span
        The width of that range.

    Notes
    -----
    A patch that covers a small range of longitude does not need every order m. Keep
    those with :math:`m = m_0 + jk`, for an offset :math:`m_0` and a stride k, and count
    each k times. Since

    .. math::
        k \sum_j e^{im\phi} = 2\pi \sum_n e^{2\pi i n m_0/k}\,\delta(\phi - 2\pi n/k),

    the kept orders describe k copies of the patch, spaced evenly round the polar axis,
    at 1 / k of the cost. The term n = 0 is the patch itself, and the others are the
    error. There are two ways to be rid of it. A convolution, with offset 0, is right if
    its kernel has died away over the gap between copies: see `stride_for`. And the
    copies' phases cancel over the k offsets, so a sum over harmonics with a random
    offset is right on average, for any stride.
    """

    def __init__(
        self, grid: int | HasRings, pixels: Integer, *, stride: int = 1, offset: int = 0
    ) -> None:
        self.grid, self.pixels = grid, pixels
        if isinstance(grid, HasRings):
            self.sphere = grid.rings()
        else:
            self.sphere = healpix_rings(grid)
        self.pixel_area = 4 * np.pi / int(self.sphere.nphi.sum())
        on_sphere = self.sphere.holding(pixels)
        rings, self.ring = np.unique(on_sphere, return_inverse=True)
        self.theta, self.nphi = self.sphere.theta[rings], self.sphere.nphi[rings]
        self._phi0 = self.sphere.phi0[rings]
        self.whole_rings = bool(self.nphi.sum() == pixels.size)
        self._position = pixels - self.sphere.start[on_sphere]
        from_first = 2 * np.pi * self._position / self.nphi[self.ring]
        self.phi = self._phi0[self.ring] + from_first
        eastwards = np.sort(self.phi)
        gaps = np.diff(eastwards, prepend=eastwards[-1] - 2 * np.pi)
        self.west, self.span = eastwards[gaps.argmax()], 2 * np.pi - gaps.max()
        self._keep(stride, offset)

    @property
    def relative_areas(self) -> Real:
        """Each pixel's area over `pixel_area`, which is 1 for HEALPix."""
        return np.broadcast_to(1.0, self.pixels.shape)

    @property
    def threads(self) -> int:
        """How many threads a transform takes. With 0, ducc0 decides."""
        return 0

    @cached_property
    def diameter(self) -> float:
        """An angle that the distance between no two pixels exceeds."""
        sine, z = np.sin(self.theta)[self.ring], np.cos(self.theta)[self.ring]
        vectors = np.array([sine * np.cos(self.phi), sine * np.sin(self.phi), z])
        middle = vectors.sum(axis=1)
        least = (middle @ vectors).min() / (np.linalg.norm(middle) + 1e-300)
        return 2 * float(np.arccos(np.clip(least, -1, 1)))

    def analysis(self, fields: Real, spins: Sequence[int], lmax: int) -> Complex:
        """Return the harmonics of `fields`, with shape (rows, orders, lmax + 1)."""
        m = self.orders(lmax)
        fourier = self.to_fourier(fields, m)
        return to_harmonics(fourier, spins, self.theta, m, lmax, self.threads)

    def synthesis(self, alm: Complex, spins: Sequence[int]) -> Real:
        """Return the fields whose harmonics are `alm`, with shape (rows, pixels)."""
        m = self.orders(alm.shape[-1] - 1)
        fourier = from_harmonics(alm, spins, self.theta, m, self.threads)
        return self.from_fourier(fourier, m)

    def cross_spectra(self, alm: Complex, other: Complex) -> Real:
        """Return sum_m Re(alm* other) for each pair of rows: (rows, rows, lmax + 1)."""
        return self._sum_orders(alm, other, self.orders(alm.shape[-1] - 1))

    def spectra(self, fields: Real, spins: Sequence[int], lmax: int) -> Real:
        """Return `cross_spectra` of the fields with themselves, in little memory."""
        m = self.orders(lmax)
        fourier = self.to_fourier(fields, m)
        total = np.zeros((len(fields), len(fields), lmax + 1))
        for block, alm in self._in_blocks(fourier, spins, m, lmax):
            filled = alm[..., m[block][0] :]  # there is no l below m
            total[..., m[block][0] :] += self._sum_orders(filled, filled, m[block])
        return total

    def convolve(self, fields: Real, spins: Sequence[int], kernel: Real) -> Real:
        """Multiply the fields' harmonics by a `kernel` of shape (rows, rows, l)."""
        lmax = kernel.shape[-1] - 1
        m = self.orders(lmax)
        fourier = self.to_fourier(fields, m)
        # A real kernel acts alike on each harmonic's real and imaginary parts.
        paired = np.repeat(kernel, 2, axis=-1).astype(fields.dtype)
        for block, alm in self._in_blocks(fourier, spins, m, lmax):
            low = 2 * m[block][0]
            parts = alm.view(fields.dtype)[..., low:]
            parts[:] = np.einsum("ijl,jml->iml", paired[..., low:], parts)
            fourier[..., block] = from_harmonics(
                alm, spins, self.theta, m[block], self.threads
            )
        return self.from_fourier(fourier, m)

    def orders(self, lmax: int) -> Integer:
        """Return the orders m >= 0 that are kept, less those that miss the patch."""
        mmax = min(int(lmax), int(highest_order(lmax * np.sin(self.theta).max())))
        return np.arange(self.offset, mmax + 1, self.stride)

    def multiplicity(self, m: Integer) -> Real:
        """Return how many orders, of either sign, each kept order stands for."""
        return self.stride * np.where(m == 0, 1.0, 2.0)

    def every(self, stride: int, offset: int = 0) -> Self:
        """Return the same pixels with another choice of orders."""
        patch = copy.copy(self)
        patch._keep(stride, offset)
        return patch

    def stride_for(self, gap: float) -> int:
        """Return a stride that leaves `gap` radians or more between the copies."""
        chord = np.sin(min(gap, np.pi) / 2) / np.sin(self.theta).min()
        if chord >= 1:
            return 1
        most = max(1, int(2 * np.pi / (self.span + 2 * np.arcsin(chord))))
        return most if most < 4 else most - most % 4  # HEALPix rings divide by 4

    def thinned(self, gap: float) -> Self:
        """Return the cheapest patch that is right for kernels shorter than `gap`."""
        return self.every(self.stride_for(gap))

    def to_fourier(self, fields: Real, m: Integer) -> Complex:
        """Transform along each ring, giving (rows, rings, orders)."""
        sectors = np.zeros((len(fields), self._lengths.sum()), fields.dtype)
        for sector, field in zip(sectors, fields, strict=True):
            np.add.at(sector, self._slot, field * field.dtype.type(self.pixel_area))
        mmax = int(m[-1]) // self._fold
        fourier = ducc0.sht.map2leg(
            map=sectors, mmax=mmax, nthreads=self.threads, **self._sectors
        )
        return fourier[..., self.offset // self._fold :: self.stride // self._fold]

    def from_fourier(self, fourier: Complex, m: Integer) -> Real:
        """Return the real fields that have these coefficients on the rings."""
        every_order = fourier
        if self.stride != self._fold or self.offset:
            shape = (*fourier.shape[:2], m[-1] // self._fold + 1)
            every_order = np.zeros(shape, fourier.dtype)
            every_order[..., m // self._fold] = fourier
        sectors = ducc0.sht.leg2map(
            leg=every_order, nthreads=self.threads, **self._sectors
        )
        return self.stride * sectors.take(self._slot, axis=1)

    def _keep(self, stride: int, offset: int) -> None:
        """Choose the orders. If all are multiples of n, fold each ring n times."""
        self.stride, self.offset = int(stride), int(offset)
        self._fold = int(np.gcd.reduce([self.stride, self.offset, *self.nphi]))
        self._lengths = self.nphi // self._fold
        first = np.cumsum(self._lengths) - self._lengths
        self._slot = first[self.ring] + self._position % self._lengths[self.ring]
        self._sectors = {
            "nphi": self._lengths.astype(np.uint64),
            "phi0": self._phi0 * self._fold,
            "ringstart": first.astype(np.uint64),
        }

    def _in_blocks(
        self, fourier: Complex, spins: Sequence[int], m: Integer, lmax: int
    ) -> Iterator[tuple[slice, Complex]]:
        """Yield a few of the orders at a time, with their harmonics."""
        size = max(_BLOCK // (int(lmax) + 1), 32)
        for start in range(0, m.size, size):
            block = slice(start, start + size)
            alm = to_harmonics(
                fourier[..., block], spins, self.theta, m[block], lmax, self.threads
            )
            yield block, alm

    def _sum_orders(self, alm: Complex, other: Complex, m: Integer) -> Real:
        root = np.sqrt(self.multiplicity(m))

        def by_multipole(harmonics: Complex) -> Real:
            """Return (l, row, order), with real and imaginary parts side by side."""
            reordered = np.einsum("iml->lim", harmonics)
            return np.multiply(reordered, root, order="C").view(float)

        left = by_multipole(alm)
        right = left if other is alm else by_multipole(other)
        return np.einsum("lij->ijl", left @ np.einsum("ljm->lmj", right))


def highest_order(turning: Real) -> Real:
    """Return the m past which a harmonic is negligible, given its l sin(theta)."""
    return turning + 10 * turning ** (1 / 3) + 12


def random_harmonics(patch: Patch, lmax: int, rng: np.random.Generator) -> Complex:
    """Return E and B harmonics with a unit spectrum, laid out for `Patch.synthesis`."""
    m = patch.orders(lmax)
    alm = rng.standard_normal((m.size, 2, 2 * (lmax + 1))).view(complex)
    alm[m == 0] = alm[m == 0].real * np.sqrt(2)
    return alm.swapaxes(0, 1) / np.sqrt(2 * patch.stride)


def field_rows(spins: Sequence[int]) -> Iterator[tuple[int, slice]]:
    """Yield each field's spin, and the rows that it occupies."""
    start = 0
    for spin in spins:
        stop = start + (2 if spin else 1)
        yield spin, slice(start, stop)
        start = stop


def to_harmonics(
    fourier: Complex,
    spins: Sequence[int],
    theta: Real,
    m: Integer,
    lmax: int,
    threads: int = 1,
) -> Complex:
    """Sum (rows, rings, orders) over the rings: the adjoint of `from_harmonics`."""
    layout = _layout(theta, m, lmax, threads)
    alm = np.zeros((len(fourier), m.size * (int(lmax) + 1)), fourier.dtype)
    for spin, rows in field_rows(spins):
        leg = fourier[rows] if spin else -fourier[rows]  # ducc0's scalar sign
        ducc0.sht.leg2alm(leg=leg, alm=alm[rows], spin=spin, **layout)
    return alm.reshape(len(fourier), m.size, -1)


def from_harmonics(
    alm: Complex, spins: Sequence[int], theta: Real, m: Integer, threads: int = 1
) -> Complex:
    """Sum over multipoles, for each order `m` on the rings at `theta`."""
    lmax = alm.shape[-1] - 1
    layout = _layout(theta, m, lmax, threads)
    flat = alm.reshape(len(alm), -1)
    fourier = np.empty((len(alm), theta.size, m.size), alm.dtype)
    for spin, rows in field_rows(spins):
        ducc0.sht.alm2leg(alm=flat[rows], leg=fourier[rows], spin=spin, **layout)
        if not spin:
            fourier[rows] *= -1
    return fourier


def _layout(theta: Real, m: Integer, lmax: int, threads: int) -> dict[str, Any]:
    size = int(lmax) + 1  # a NumPy integer would turn unsigned indices into floats
    return {
        "lmax": int(lmax),
        "theta": theta,
        "mval": m.astype(_INDEX),
        "mstart": np.arange(m.size, dtype=_INDEX) * size,
        "nthreads": threads,
    }
