"""Equal calls give equal bits, wherever the allocator puts ducc0's work arrays."""

import ctypes
import sys
from contextlib import contextmanager

import numpy as np
import pytest

from purecl_nb.maths.transforms import Patch
from purecl_nb.maths.wigner import wigner_integral, wigner_sum, wigner_table

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="steers glibc's heap")

PATCH = Patch(4, np.arange(60, 120))
FIELDS = np.random.default_rng(0).normal(size=(5, 60))
THETA = np.linspace(0.3, 2.7, 8)
SPINS = (0, 1, 2)


@contextmanager
def next_blocks(lmax, descending):
    """Have malloc hand out neighbouring blocks of about lmax numbers, in order."""
    libc = ctypes.CDLL(None)
    libc.malloc.restype, libc.free.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
    held = []
    for numbers in range(lmax, lmax + 40, 2):
        blocks = sorted(libc.malloc(8 * numbers) for _ in range(100))
        held += blocks[:-7]
        for block in sorted(blocks[-7:], reverse=not descending):
            libc.free(block)  # glibc reuses the last seven, latest first
    yield
    for block in held:
        libc.free(block)


def ramp(*shape):
    return np.linspace(1, 2, np.prod(shape)).reshape(shape)


CALLS = {
    "analysis": lambda lmax: PATCH.analysis(FIELDS, SPINS, lmax),
    "synthesis": lambda lmax: PATCH.synthesis(ramp(5, lmax + 1, lmax + 1) + 0j, SPINS),
    "wigner_sum": lambda lmax: wigner_sum(ramp(2, lmax + 1), 0, 0, THETA),
    "wigner_integral": lambda lmax: wigner_integral(ramp(2, 8), 0, 0, lmax),
    "wigner_table": lambda lmax: wigner_table(np.arange(lmax + 1), 0, THETA, lmax),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_layout_of_the_heap_changes_no_bit(name, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # other threads have their own heaps
    for lmax in range(2, 80):
        results = []
        for descending in False, True:
            with next_blocks(lmax, descending):
                results.append(CALLS[name](lmax))
        np.testing.assert_array_equal(*results, err_msg=f"lmax = {lmax}")
