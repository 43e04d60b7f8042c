import numpy as np
import pytest
from support.brute_force import disc

from purecl_nb.core.coupling import signal_kernel
from purecl_nb.toolkit.maths.dense import DenseKernel
from purecl_nb.toolkit.maths.patch import Patch

SPECTRA = np.random.default_rng(0).uniform(size=(2, 48))


@pytest.mark.parametrize("place", [(30, 50), (0, -88)])
@pytest.mark.parametrize(
    ("spins", "kernel"),
    [((0, 1, 2), signal_kernel(SPECTRA, 3, 9)), ((2,), np.eye(2)[..., None] * SPECTRA)],
)
def test_matrix_is_the_convolution(place, spins, kernel):
    pixels = disc(16, *place, 12)
    fields = np.random.default_rng(1).normal(size=(len(kernel), pixels.size))
    expected = Patch(16, pixels).convolve(fields, spins, kernel)
    ours = DenseKernel(16, spins, kernel, 0.5)(pixels) @ fields.ravel()
    assert np.abs(ours - expected.ravel()).max() < 1e-5 * np.abs(expected).max()


@pytest.mark.parametrize(
    ("spins", "kernel"),
    [((0, 1, 2), signal_kernel(SPECTRA, 3, 9)), ((2,), np.eye(2)[..., None] * SPECTRA)],
)
def test_finer_angles_serve_a_whole_sky_with_its_antipodes(spins, kernel):
    pixels = np.arange(12 * 6**2)  # several tiles
    fields = np.random.default_rng(1).normal(size=(len(kernel), pixels.size))
    expected = Patch(6, pixels).convolve(fields, spins, kernel)
    ours = DenseKernel(6, spins, kernel, np.pi, finer=16)(pixels) @ fields.ravel()
    assert np.abs(ours - expected.ravel()).max() < 1e-10 * np.abs(expected).max()
