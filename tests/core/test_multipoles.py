import numpy as np
import pytest
from support.brute_force import DenseSky, disc

from purecl_nb.core.bands import band_weighting
from purecl_nb.core.multipoles import adjoints, pseudo_multipoles
from purecl_nb.core.sphere import Patch


@pytest.mark.parametrize("rows", [1, 5])
def test_multipoles_and_adjoints_apply_the_dense_quadratic_forms(rows):
    pixels = disc(8, 350, -35, 28)
    patch, rng = Patch(8, pixels), np.random.default_rng(0)
    e, *b = rng.normal(size=(rows + 1, pixels.size))
    b, qu = np.array(b), rng.normal(size=(2, pixels.size))
    images = DenseSky(8, pixels).forms(e, b, 4, 10) @ qu.ravel()
    alm, weighting = pseudo_multipoles(patch, e, b, qu, 9), band_weighting(4, 10)
    power = patch.cross_spectra(alm, alm) @ weighting
    assert power[[0, 1, 0], [0, 1, 1]] == pytest.approx(images @ qu.ravel(), rel=1e-11)
    from_e, from_b = adjoints(patch, e, b, alm * weighting)
    assert np.allclose([from_e[0].ravel(), from_b[1].ravel()], images[:2])
