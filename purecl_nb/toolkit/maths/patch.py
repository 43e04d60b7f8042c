"""Spin 0, 1 and 2 harmonic transforms over the observed rings of a map.

A set of fields is a real array with one column per observed pixel. A spin-0 field
takes one row and any other takes two, its real and imaginary parts, so that
``spins=(0, 1, 2)`` describes five rows. Harmonics have the same rows: the gradient
and curl coefficients G and C of ``f = -sum (G + iC) sY``, a scalar having G alone.

Thinned orders
--------------
A patch that covers a small range of longitude does not need every order m. Keep those
with m = offset + j k, for a stride k, and count each k times. Since

    k sum_j exp(i m phi) = 2 pi sum_n exp(2 pi i n offset / k) delta(phi - 2 pi n / k),

the kept orders describe k copies of the patch, spaced evenly round the polar axis, at
1 / k of the cost. The term n = 0 is the patch itself, and the others are the error.
There are two ways to be rid of it. A convolution, with offset 0, is right if its kernel
has died away over the gap between copies: see `Patch.stride_for`. And the copies'
phases cancel over the k offsets, so a sum over harmonics with a random offset is right
on average, for any stride.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import ducc0
import numpy as np

from purecl_nb.core.arrays import Complex, Integer, Real
from purecl_nb.core.sphere import from_harmonics, to_harmonics
from purecl_nb.toolkit.maths.grid import Grid, as_grid
from purecl_nb.toolkit.running.parallel import thread_count


class Arcs:
    """Pixels at longitudes `phi` on the rings `ring`, which have `nphi` pixels each.

    Attributes
    ----------
    span
        The least range of longitude that holds them all.
    """

    def __init__(self, ring: Integer, phi: Real, nphi: Integer) -> None:
        ordered = np.sort(phi)
        gaps = np.diff(ordered, prepend=ordered[-1] - 2 * np.pi)
        self.span, start = 2 * np.pi - gaps.max(), ordered[gaps.argmax()] - 1e-9
        self._ring, self._phi = ring, start + (phi - start) % (2 * np.pi)
        self._first, self._step = np.full(nphi.size, np.inf), 2 * np.pi / nphi
        np.minimum.at(self._first, ring, self._phi)
        self._place = np.rint(
            (self._phi - self._first[ring]) / self._step[ring]
        ).astype(int)
        self._longest = int(self._place.max()) + 1

    def length(self, orders: int) -> int:
        """Return the length of the FFTs for this many orders, from a short list."""
        return 64 * ducc0.fft.good_size(math.ceil((self._longest + orders) / 64))

    def to_fourier(self, fields: Real, m: Integer, stride: int) -> Complex:
        """Return ``sum_x fields exp(-i m phi)`` on each ring: (rows, rings, orders)."""
        slots, before, kernel, after = self._chirps(m, stride, fields.dtype)
        rings = np.zeros((len(fields), kernel.size), kernel.dtype)
        rings[:, slots] = fields * before
        return (
            _convolve(rings.reshape(-1, *kernel.shape), kernel)[..., : m.size] * after
        )

    def from_fourier(self, fourier: Complex, m: Integer, stride: int) -> Real:
        """Return the real fields that have these coefficients for m >= 0."""
        slots, before, kernel, after = self._chirps(m, stride, fourier.real.dtype)
        rings = np.zeros((len(fourier), *kernel.shape), kernel.dtype)
        rings[..., : m.size] = fourier * (after.conj() * np.where(m, 2, 1))
        rings = _convolve(rings, kernel.conj()).reshape(len(fourier), -1)
        return (rings.take(slots, axis=1) * before.conj()).real

    def _chirps(
        self, m: Integer, stride: int, precision: np.dtype
    ) -> tuple[Integer, Complex, Complex, Complex]:
        """Return the pixels' places in the rings, and the convolution's three chirps.

        One multiplies the pixels before it, one is its kernel's FFT, and one multiplies
        the orders after it.
        """
        length, dtype = self.length(m.size), np.result_type(precision, np.complex64)
        kernel, after = _ring_chirps(self, stride, length, dtype)
        before = _pixel_chirps(self, stride, int(m[0]), dtype)
        return self._ring * length + self._place, before, kernel, after[:, : m.size]


@lru_cache(maxsize=12)
def _ring_chirps(
    arcs: Arcs, stride: int, length: int, dtype: np.dtype
) -> tuple[Complex, Complex]:
    rate, k = stride * arcs._step[:, None] / 2, np.arange(length - arcs._longest)
    lags = np.r_[k, -arcs._longest : 0]
    kernel = np.fft.fft(np.exp(1j * rate * lags**2), norm="forward")
    after = np.exp(-1j * (stride * k * arcs._first[:, None] + rate * k**2))
    return kernel.astype(dtype), after.astype(dtype)


@lru_cache(maxsize=12)
def _pixel_chirps(arcs: Arcs, stride: int, offset: int, dtype: np.dtype) -> Complex:
    rate = stride * arcs._step[arcs._ring] / 2
    return np.exp(-1j * (offset * arcs._phi + rate * arcs._place**2)).astype(dtype)


def _convolve(rings: Complex, kernel: Complex) -> Complex:
    options = {"axes": (2,), "out": rings, "nthreads": thread_count()}
    ducc0.fft.c2c(rings, **options)
    rings *= kernel
    return ducc0.fft.c2c(rings, forward=False, **options)


_BLOCK = 50_000  # harmonics per row that are held at once, so as to stay in cache


def highest_order(turning: Real) -> Real:
    """Return the m past which a harmonic is negligible, given its l sin(theta)."""
    return turning + 10 * turning ** (1 / 3) + 12


class Patch:
    """The transforms on one set of pixels.

    Parameters
    ----------
    nside
        A HEALPix resolution, or any `Grid`.
    pixels
        Their numbers on that grid, in increasing order.
    stride, offset
        Keep only the orders ``m = offset + j * stride``, each counted `stride` times.
        The default keeps them all, and is exact. The module's notes explain the rest.

    Notes
    -----
    Analysis is the plain sum over pixels, times the grid's nominal pixel area, so it
    is the exact adjoint of synthesis at any multipole.
    """

    def __init__(
        self, nside: int | Grid, pixels: Integer, *, stride: int = 1, offset: int = 0
    ) -> None:
        self.grid, self.pixels = as_grid(nside), pixels
        self.pixel_area = self.grid.pixel_area
        sphere, ring_of_pixel = self.grid.rings(), self.grid.ring_of(pixels)
        rings, self.ring = np.unique(ring_of_pixel, return_inverse=True)
        self.theta = sphere.theta[rings]
        nphi, phi0 = sphere.nphi[rings], sphere.phi0[rings]
        self.whole_rings = bool(nphi.sum() == pixels.size)
        position = pixels - sphere.start[ring_of_pixel]
        self.phi = phi0[self.ring] + 2 * np.pi * position / nphi[self.ring]
        self._arcs = Arcs(self.ring, self.phi, nphi)
        self._layout = nphi, phi0, position
        self._keep(stride, offset)

    @property
    def relative_areas(self) -> Real:
        """Each pixel's area over `pixel_area`."""
        return self.grid.relative_areas(self.pixels)

    def every(self, stride: int, offset: int = 0) -> "Patch":
        """Return the same pixels with another choice of orders."""
        patch = copy.copy(self)
        patch._keep(stride, offset)
        return patch

    def _keep(self, stride: int, offset: int) -> None:
        self.stride, self.offset = int(stride), int(offset)
        nphi, phi0, position = self._layout
        # When every kept m is a multiple of `fold`, one sector of each ring will do.
        self._fold = int(np.gcd.reduce([self.stride, self.offset, *nphi]))
        nphi = nphi // self._fold
        first = np.cumsum(nphi) - nphi
        self._slot = first[self.ring] + position % nphi[self.ring]
        self._slots = int(nphi.sum())
        power_of_two = nphi & (nphi - 1) == 0
        one_easy_length = np.all(nphi == ducc0.fft.good_size(int(nphi[0]), True))
        self._fft_cost = np.mean(np.where(power_of_two | one_easy_length, 1, 4) * nphi)
        self._rings = {
            "nphi": nphi.astype(np.uint64),
            "phi0": phi0 * self._fold,
            "ringstart": first.astype(np.uint64),
        }

    def diameter(self) -> float:
        """Return an angle that the distance between no two pixels exceeds."""
        sine, z = np.sin(self.theta)[self.ring], np.cos(self.theta)[self.ring]
        vectors = np.array([sine * np.cos(self.phi), sine * np.sin(self.phi), z])
        middle = vectors.sum(axis=1)
        least = (middle @ vectors).min() / (np.linalg.norm(middle) + 1e-300)
        return 2 * float(np.arccos(np.clip(least, -1, 1)))

    def stride_for(self, gap: float) -> int:
        """Return a stride that leaves `gap` radians or more between the copies."""
        chord = np.sin(min(gap, np.pi) / 2) / np.sin(self.theta).min()
        if chord >= 1:
            return 1
        most = max(1, int(2 * np.pi / (self._arcs.span + 2 * np.arcsin(chord))))
        return most if most < 4 else most - most % 4  # HEALPix rings divide by 4

    def thinned(self, gap: float) -> "Patch":
        """Return the cheapest patch that is right for kernels shorter than `gap`."""
        return self.every(self.stride_for(gap))

    def orders(self, lmax: int) -> Integer:
        """Return the orders m >= 0 that are kept, less those that miss the patch."""
        mmax = min(int(lmax), int(highest_order(lmax * np.sin(self.theta).max())))
        return np.arange(self.offset, mmax + 1, self.stride)

    def multiplicity(self, m: Integer) -> Real:
        """Return how many orders, of either sign, each kept order stands for."""
        return self.stride * np.where(m == 0, 1.0, 2.0)

    def analysis(self, fields: Real, spins: Sequence[int], lmax: int) -> Complex:
        """Return the harmonics of `fields`, with shape (rows, orders, lmax + 1)."""
        m = self.orders(lmax)
        return self._to_alm(self._to_fourier(fields, m), spins, m, lmax)

    def analyses(
        self, fields: Real, spins: Sequence[int], parts: Sequence[tuple["Patch", int]]
    ) -> Iterator[Complex]:
        """Yield `analysis` for each (patch, lmax), where `every` made those patches.

        An FFT of whole rings gives every order, so one can then serve them all.
        """
        m = self.orders(max(lmax for _, lmax in parts))
        if self.stride > 1 or self._arcs_are_faster(m):
            yield from (patch.analysis(fields, spins, lmax) for patch, lmax in parts)
            return
        fourier = self._to_fourier(fields, m)
        for patch, lmax in parts:
            kept = fourier[..., patch.offset :: patch.stride]
            orders = patch.orders(lmax)
            yield self._to_alm(kept[..., : orders.size], spins, orders, lmax)

    def synthesis(self, alm: Complex, spins: Sequence[int]) -> Real:
        """Return the fields whose harmonics are `alm`, laid out as by `analysis`."""
        m = self.orders(alm.shape[-1] - 1)
        return self._from_fourier(self._from_alm(alm, spins, m), m)

    def cross_spectra(self, alm: Complex, other: Complex) -> Real:
        """Return sum_m Re(alm* other) for each pair of rows: (rows, rows, lmax + 1)."""
        return self._sum_orders(alm, other, self.orders(alm.shape[-1] - 1))

    def spectra(self, fields: Real, spins: Sequence[int], lmax: int) -> Real:
        """Return `cross_spectra` of the fields with themselves, in little memory."""
        m = self.orders(lmax)
        fourier = self._to_fourier(fields, m)
        total = np.zeros((len(fields), len(fields), lmax + 1))
        for block in _blocks(m, lmax):
            low = m[block][0]
            alm = self._to_alm(fourier[..., block], spins, m[block], lmax)[..., low:]
            total[..., low:] += self._sum_orders(alm, alm, m[block])
        return total

    def convolve(self, fields: Real, spins: Sequence[int], kernel: Real) -> Real:
        """Multiply the fields' harmonics by a matrix at each multipole.

        `kernel` has shape (rows, rows, lmax + 1).
        """
        lmax = kernel.shape[-1] - 1
        m = self.orders(lmax)
        fourier = self._to_fourier(fields, m)
        # A real kernel acts alike on each harmonic's real and imaginary parts.
        paired = np.repeat(kernel, 2, axis=-1).astype(fields.dtype)
        for block in _blocks(m, lmax):
            alm = self._to_alm(fourier[..., block], spins, m[block], lmax)
            low = 2 * m[block][0]
            parts = alm.view(fields.dtype)[..., low:]
            parts[:] = np.einsum("ijl,jml->iml", paired[..., low:], parts)
            fourier[..., block] = self._from_alm(alm, spins, m[block])
        return self._from_fourier(fourier, m)

    def _sum_orders(self, alm: Complex, other: Complex, m: Integer) -> Real:
        root = np.sqrt(self.multiplicity(m))

        def by_multipole(harmonics: Complex) -> Real:
            """Return (l, row, order), with real and imaginary parts side by side."""
            reordered = np.einsum("iml->lim", harmonics)
            return np.multiply(reordered, root, order="C").view(float)

        left = by_multipole(alm)
        right = left if other is alm else by_multipole(other)
        return np.einsum("lij->ijl", left @ np.einsum("ljm->lmj", right))

    def _arcs_are_faster(self, m: Integer) -> bool:
        """Tell whether `Arcs` beat FFTs, which are fast only for some lengths."""
        return bool(3 * self._arcs.length(m.size) < self._fft_cost)

    def _to_fourier(self, fields: Real, m: Integer) -> Complex:
        """Transform along each ring, giving (rows, rings, orders)."""
        if self._arcs_are_faster(m):
            weighted = fields * fields.dtype.type(self.pixel_area)
            return self._arcs.to_fourier(weighted, m, self.stride)
        rings = np.zeros((len(fields), self._slots), fields.dtype)
        for ring, field in zip(rings, fields, strict=True):
            np.add.at(ring, self._slot, field * field.dtype.type(self.pixel_area))
        fourier = ducc0.sht.map2leg(
            map=rings,
            mmax=int(m[-1]) // self._fold,
            nthreads=thread_count(),
            **self._rings,
        )
        return fourier[..., self.offset // self._fold :: self.stride // self._fold]

    def _from_fourier(self, fourier: Complex, m: Integer) -> Real:
        if self._arcs_are_faster(m):
            return self.stride * self._arcs.from_fourier(fourier, m, self.stride)
        every_order = fourier
        if self.stride != self._fold or self.offset:
            shape = (*fourier.shape[:2], m[-1] // self._fold + 1)
            every_order = np.zeros(shape, fourier.dtype)
            every_order[..., m // self._fold] = fourier
        rings = ducc0.sht.leg2map(
            leg=every_order, nthreads=thread_count(), **self._rings
        )
        return self.stride * rings.take(self._slot, axis=1)

    def _to_alm(
        self, fourier: Complex, spins: Sequence[int], m: Integer, lmax: int
    ) -> Complex:
        return to_harmonics(fourier, spins, self.theta, m, lmax, thread_count())

    def _from_alm(self, alm: Complex, spins: Sequence[int], m: Integer) -> Complex:
        return from_harmonics(alm, spins, self.theta, m, thread_count())


def _blocks(m: Integer, lmax: int) -> Iterator[slice]:
    size = max(_BLOCK // (int(lmax) + 1), 32)
    return (slice(start, start + size) for start in range(0, m.size, size))
