import warnings

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from purecl_nb.toolkit.survey.theory import Theory

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TRUTH = Theory.fiducial()
ELL = np.arange(400)
EE, BB, TENSOR = TRUTH.ee[ELL], TRUTH.bb[ELL], TRUTH.bb_tensor[ELL]
TT = np.where(ELL < 2, 0, 2e4 / (1.0 + ELL) ** 2)
TE = 0.3 * np.sqrt(TT * EE) * np.cos(ELL / 50)


def save(folder, columns, header=""):
    np.savetxt(folder / "cl.txt", np.transpose(columns), header=header)
    return folder / "cl.txt"


def assert_is_truth(theory, size=400):
    assert theory.ee == pytest.approx(EE[:size], rel=1e-10, abs=0)
    assert theory.bb == pytest.approx(BB[:size], rel=1e-10, abs=0)
    assert theory.bb_tensor is None


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(
    order=st.permutations(["TT", "EE", "BB", "TE", "EB"]),
    named=st.booleans(),
    is_dl=st.booleans(),
    unit=st.sampled_from([1, 1e-6, 1e-12, 2.7255e6**-2]),
    first=st.integers(0, 2),
    size=st.integers(10, 400),
)
def test_conventions_do_not_matter(
    tmp_path_factory, order, named, is_dl, unit, first, size
):
    spectra = {"TT": TT, "EE": EE, "BB": BB, "TE": TE, "EB": 0 * EE}
    factor = unit * (ELL * (ELL + 1) / (2 * np.pi) if is_dl else 1)
    table = np.array([ELL, *(spectra[name] * factor for name in order)])
    header = " ".join(["L", *order]) if named else ""
    path = save(tmp_path_factory.getbasetemp(), table[:, first:size], header)
    try:
        theory = Theory.read(path)
    except ValueError as error:
        # Before the first acoustic peak, a short table can be ambiguous.
        assert size < (50 if named else 200) and "kind= and unit=" in str(error)
    else:
        assert_is_truth(theory, size)


def test_tables_without_multipoles(tmp_path):
    hp.write_cl(tmp_path / "cl.fits", [TT, EE, BB, TE])
    assert_is_truth(Theory.read(tmp_path / "cl.fits"))
    assert_is_truth(Theory.read(save(tmp_path, [TT, EE, BB, TE])))


def test_padding_is_cut_off(tmp_path):
    assert_is_truth(Theory.read(save(tmp_path, [ELL, EE, BB * (ELL < 300)])), 300)


def test_keywords_settle_what_physics_cannot(tmp_path):
    path = save(tmp_path, [ELL[2:9], 7 * [3e-12], 7 * [5e-12]])
    theory = Theory.read(path, columns=(1, 2), kind="Cl", unit="K^2")
    assert (theory.ee[2:], theory.bb[2:]) == (pytest.approx(3), pytest.approx(5))
    path = save(tmp_path, [ELL, EE, 2 * BB, BB], "l EE BB lensing")
    assert_is_truth(Theory.read(path, columns=("ee", 3)))


@pytest.mark.parametrize(
    ("bb", "doubt"), [(BB + 0.01 * TENSOR, "tensors"), (0 * BB, "no lensing")]
)
def test_bb_that_is_not_lensing_draws_a_warning(bb, doubt, tmp_path):
    with pytest.warns(UserWarning, match=doubt):
        theory = Theory.read(save(tmp_path, [ELL, EE, bb], "l EE BB"))
    assert theory.bb == pytest.approx(bb, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("columns", "header", "keywords", "cause"),
    [
        ([ELL, TT, EE, TE], "", {}, "no column looks like lensed BB"),
        ([ELL, TT, EE, TE], "l TT EE TE", {}, "no single BB"),
        ([ELL, EE, BB, 2 * BB], "", {}, r"\[2, 3\] could each be BB"),
        ([ELL, EE, 1.1 * EE, BB], "", {}, "could each be EE"),
        ([ELL, 2 * np.pi * EE * ELL, BB], "", {}, "no column has"),
        ([ELL, BB, EE], "l EE BB", {}, "no column has"),
        ([ELL, EE, TT], "l EE BB", {}, "not well below EE"),
        ([ELL, EE, TE], "l EE BB", {}, "BB is negative"),
        ([ELL, EE, np.where(ELL == 9, np.nan, BB)], "", {}, "BB .* at l = 9"),
        ([ELL, EE, BB], "", {"kind": "Dl"}, "no column has"),
        ([ELL, EE, BB], "", {"columns": (0, 1)}, "columns must"),
        ([ELL, EE, BB], "", {"unit": "K"}, "unit must"),
        ([ELL[:20], EE[:20], BB[:20]], "", {}, "too short"),
        ([EE[2:], BB[2:]], "", {}, "add a column of l"),
    ],
)
def test_refusals(columns, header, keywords, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        Theory.read(save(tmp_path, columns, header), **keywords)


@pytest.mark.parametrize(
    ("pattern", "lmax", "tolerance"),
    [
        # The file of the same cosmology differs only by CAMB's version and accuracy.
        ("COM_PowerSpect*", 2500, 0.02),
        ("Cls_Planck2018_r0.fits", 4000, 0.02),
        # These are other cosmologies. Any misreading is a factor of 7 or more.
        ("explanatory00_cl_lensed.dat", 2500, 0.2),
        ("camb_lens_nobb.dat", 1950, 0.2),
        ("camb_lens_r1.dat", 1950, 0.2),
        ("cls.txt", 767, 0.2),
    ],
)
def test_public_files(pattern, lmax, tolerance, external_data):
    (path,) = external_data.glob(f"theory/{pattern}")
    with warnings.catch_warnings(record=True, action="always") as caught:
        theory, planck = Theory.read(path), Theory.planck2018()
    has_tensors = pattern in ("camb_lens_r1.dat", "cls.txt")
    assert ["tensors" in str(w.message) for w in caught] == has_tensors * [True]
    assert theory.lmax == lmax
    assert theory.ee[300:768] == pytest.approx(planck.ee[300:768], rel=tolerance)
    assert theory.bb[700:768] == pytest.approx(planck.bb[700:768], rel=tolerance)


def test_unlensed_camb_output_is_refused(external_data):
    with pytest.raises(ValueError, match="no single BB"):
        Theory.read(external_data / "theory/test_scalCls.dat")


def test_a_stated_unit_is_honoured_or_refused(tmp_path):
    path = save(tmp_path, [ELL, 1e6 * EE, 1e-6 * BB], "l EE [nK^2] BB [(mK)^2]")
    theory = Theory.read(path)
    np.testing.assert_allclose([theory.ee, theory.bb], [EE, BB])
    for unit, cause in ("K^2", "in the stated unit"), ("uK_RJ^2", "Rayleigh-Jeans"):
        path = save(tmp_path, [ELL, EE, BB], f"l EE [{unit}] BB [{unit}]")
        with pytest.raises(ValueError, match=cause):
            Theory.read(path)
    assert Theory.read(path, unit="uK^2").ee == pytest.approx(EE)
