"""The polar half of a harmonic transform, by ducc0.

Fourier coefficients have shape (rows, rings, orders), and harmonics (rows, orders,
lmax + 1). A spin-0 field takes one row and any other takes two. Every spin, 0 included,
has the sign ``f = -sum (G + iC) sY``.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import ducc0
import numpy as np

from purecl_nb.core.arrays import Complex, Integer, Real

# Each release of ducc0 takes one type of index, and refuses the other.
_RELEASE = tuple(map(int, ducc0.__version__.split(".")[:2]))
_INDEX = np.uint64 if _RELEASE >= (0, 42) else np.int64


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
    """Sum over the rings at `theta`: the adjoint of `from_harmonics`."""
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
