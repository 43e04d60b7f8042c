"""The core's transforms on any grid, with two ways to be quicker on a small patch."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations_with_replacement

import ducc0
import numpy as np

from purecl_nb.core import sphere
from purecl_nb.core.arrays import Complex, Integer, Real
from purecl_nb.core.coupling import FROM_ROWS, field_correlation, mode_density
from purecl_nb.core.sphere import field_rows, to_harmonics
from purecl_nb.core.wigner import gauss_legendre, wigner_integral
from purecl_nb.toolkit.maths.grid import Grid, as_grid
from purecl_nb.toolkit.running.limits import require_memory
from purecl_nb.toolkit.running.parallel import thread_count


class Patch(sphere.Patch):
    """The core's `Patch`, on a HEALPix `nside` or any `Grid`."""

    grid: Grid

    def __init__(
        self, nside: int | Grid, pixels: Integer, *, stride: int = 1, offset: int = 0
    ) -> None:
        require_memory(120 * pixels.size, "a harmonic transform", "use coarser pixels")
        super().__init__(as_grid(nside), pixels, stride=stride, offset=offset)
        self._arcs = Arcs(self)

    @property
    def relative_areas(self) -> Real:
        """Each pixel's area over `pixel_area`."""
        return self.grid.relative_areas(self.pixels)

    @property
    def threads(self) -> int:
        """This task's share of the CPUs."""
        return thread_count()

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
        fourier = self.to_fourier(fields, m)
        for patch, lmax in parts:
            kept = fourier[..., patch.offset :: patch.stride]
            orders = patch.orders(lmax)
            yield to_harmonics(
                kept[..., : orders.size], spins, self.theta, orders, lmax, self.threads
            )

    def to_fourier(self, fields: Real, m: Integer) -> Complex:
        """Transform along each ring, or along the patch's arcs if that is quicker."""
        if not self._arcs_are_faster(m):
            return super().to_fourier(fields, m)
        weighted = fields * fields.dtype.type(self.pixel_area)
        return self._arcs.to_fourier(weighted, m, self.stride)

    def from_fourier(self, fourier: Complex, m: Integer) -> Real:
        """Return the real fields that have these coefficients on the rings."""
        if not self._arcs_are_faster(m):
            return super().from_fourier(fourier, m)
        return self.stride * self._arcs.from_fourier(fourier, m, self.stride)

    def _keep(self, stride: int, offset: int) -> None:
        super()._keep(stride, offset)
        lengths = self._lengths
        power_of_two = lengths & (lengths - 1) == 0
        one_easy_length = np.all(lengths == ducc0.fft.good_size(int(lengths[0]), True))
        self._fft_cost = np.mean(
            np.where(power_of_two | one_easy_length, 1, 4) * lengths
        )

    def _arcs_are_faster(self, m: Integer) -> bool:
        """Tell whether `Arcs` beat FFTs, which are fast only for some lengths."""
        return bool(3 * self._arcs.length(m.size) < self._fft_cost)


def spectra_from_few_orders(
    pairs: tuple[sphere.Patch, int, Real], fields: Real, spins: Sequence[int], lmax: int
) -> Real:
    """Return `Patch.spectra` exactly, given what `within_patch` returns."""
    thinned, top, step = pairs
    theta, _ = gauss_legendre(top + 1)
    with_copies = thinned.spectra(fields, spins, top)
    spectra = np.zeros((len(fields), len(fields), lmax + 1))
    for (s, rows), (t, columns) in combinations_with_replacement(field_rows(spins), 2):
        block = with_copies[rows, columns]
        correlation = step * field_correlation(block, s, t, theta)
        alone = wigner_integral(correlation, s, t, lmax) * mode_density(lmax)
        to_rows = FROM_ROWS[:, : block.shape[0], : block.shape[1]].conj() / 2
        spectra[rows, columns] = np.einsum("pij,pl->ijl", to_rows, alone).real
        spectra[columns, rows] = np.einsum("ijl->jil", spectra[rows, columns])
    return spectra


class Arcs:
    """Fourier series along the short arcs of rings that a patch holds.

    An FFT costs as much for a short arc as for its whole ring, and several times more
    for the awkward lengths of HEALPix's polar rings. This is the chirp-z transform.
    With ``jk = (j^2 + k^2 - (k - j)^2) / 2``, the sum over an arc's pixels j for the
    orders k is a convolution, of one short length for every ring.
    """

    def __init__(self, patch: sphere.Patch) -> None:
        ring, nphi, start = patch.ring, patch.nphi, patch.west - 1e-9
        self._ring, self._phi = ring, start + (patch.phi - start) % (2 * np.pi)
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
