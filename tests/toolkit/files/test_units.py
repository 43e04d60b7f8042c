import pytest

from purecl_nb.toolkit.files.units import parse_unit


@pytest.mark.parametrize(
    ("spellings", "expected"),
    [
        (["K", "1.0 K", "K-CMB"], (1e6, 1)),
        (["(K_CMB)^2", "Kcmb^2", "1.0 K2", "K**2", "K^{2}_{CMB}"], (1e6, 2)),
        (["1.0 1 / K2", "K^-2_CMB", "1/K^2", "K-2", "/K2", "K^(-2)"], (1e6, -2)),
        (["µK²", "uK_CMB2", "1e-12 K2"], (1, 2)),
        (["mK⁻²", "1/(mK)^2"], (1e3, -2)),
    ],
)
def test_spellings(spellings, expected):
    for spelling in spellings:
        assert parse_unit(spelling) == pytest.approx(expected)


@pytest.mark.parametrize("unit", ["", "K^3", "K^21", "K2 s", "uK arcmin", "uK_RJ^2"])
def test_other_units_are_refused(unit):
    with pytest.raises(ValueError, match="not K, mK or uK|Rayleigh-Jeans"):
        parse_unit(unit)
