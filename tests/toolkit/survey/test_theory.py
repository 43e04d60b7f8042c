from dataclasses import replace

import numpy as np
import pytest

from purecl_nb.toolkit.survey.theory import Theory


@pytest.mark.parametrize("theory", [Theory.fiducial(), Theory.planck2018()])
def test_packaged_spectra_have_the_known_features(theory):
    ell = np.arange(theory.lmax + 1)
    ee, bb, tensor = ell * (ell + 1) * [theory.ee, theory.bb, theory.bb_tensor]
    assert theory.lmax == 6200
    assert ee.argmax() == pytest.approx(1000, abs=20)
    assert bb.argmax() == pytest.approx(1000, abs=150)  # a broad, rippled peak
    assert tensor.argmax() == pytest.approx(85, abs=10)
    # Lensing looks like white noise of about 5 uK-arcmin on large scales.
    assert np.degrees(np.sqrt(theory.bb[2:100])) * 60 == pytest.approx(4.5, abs=0.7)
    assert 0.3 < theory.quadrupole_ratio < 0.6


def test_replace_keeps_the_rest_and_allows_an_e_only_sky():
    theory = Theory.fiducial()
    e_only = replace(theory, bb=0 * theory.bb)
    assert not e_only.bb.any()
    assert np.array_equal(e_only.bb_tensor, theory.bb_tensor)
    assert e_only.quadrupole_ratio == theory.quadrupole_ratio


def test_spectra_are_private_copies():
    ee = np.ones(5)
    theory = Theory(ee, [0, 0, 1, 1, 1])
    ee[2] = 7
    assert theory.ee[2] == 1
    with pytest.raises(ValueError, match="read-only"):
        theory.bb[2] = 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"bb": [0, 0, -1, 0]}, "bb .* -1 at l = 2"),
        ({"ee": [0, 0, 1, np.nan]}, "ee .* nan at l = 3"),
        ({"bb_tensor": np.ones(5)}, "one length"),
        ({"ee": np.ones((2, 4))}, "shape"),
        ({"quadrupole_ratio": 0}, "positive"),
    ],
)
def test_bad_spectra(change, cause):
    with pytest.raises(ValueError, match=cause):
        replace(Theory(np.ones(4), np.ones(4)), **change)
