import numpy as np
import pytest
from support.brute_force import disc

from purecl_nb.toolkit.maths.patch import Patch


@pytest.mark.parametrize(
    ("lon", "stride", "offset"), [(0, 1, 0), (100, 4, 3), (359, 5, 0)]
)
def test_the_chirp_z_transform_is_the_plain_sum_and_its_adjoint(lon, stride, offset):
    patch, rng = Patch(32, disc(32, lon, -50, 15)), np.random.default_rng(0)
    fields, m = rng.normal(size=(3, patch.pixels.size)), np.arange(offset, 150, stride)
    waves = np.exp(-1j * m * patch.phi[:, None])
    on_ring = patch.ring == np.arange(patch.theta.size)[:, None]
    fourier = patch._arcs.to_fourier(fields, m, stride)
    assert np.allclose(
        fourier, np.einsum("fx,rx,xm->frm", fields, on_ring, waves), 0, 1e-10
    )
    back = (fourier[:, patch.ring] * waves.conj()).real @ np.where(m, 2, 1)
    assert np.allclose(patch._arcs.from_fourier(fourier, m, stride), back, 0, 1e-9)
