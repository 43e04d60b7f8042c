import numpy as np
import pytest
from astropy import units as u
from astropy.table import QTable, Table
from scipy.integrate import quad

from purecl_nb.toolkit.files.bandpass import as_bandpass, read_bandpass

NU, RESPONSE = np.array([80.0, 90, 100, 110]), np.array([0, 0.8, 1, 0.1])


@pytest.mark.parametrize("order", [1, -1])
def test_text(order, tmp_path):
    measured = np.c_[NU, RESPONSE - 0.001 * (RESPONSE == 0)]
    np.savetxt(tmp_path / "b.csv", measured[::order], delimiter=",", header="GHz,T")
    assert np.array_equal(read_bandpass(tmp_path / "b.csv"), [NU, RESPONSE])


@pytest.mark.parametrize(
    ("unit", "values"),
    [(None, NU), ("Hz", 1e9 * NU), ("cm-1", NU / 29.9792458), ("mm", 299.792458 / NU)],
)
def test_fits(unit, values, tmp_path):
    Table([values, RESPONSE], units=[unit, None]).write(tmp_path / "b.fits")
    np.testing.assert_allclose(read_bandpass(tmp_path / "b.fits"), [NU, RESPONSE])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (np.c_[NU, RESPONSE, RESPONSE], "this has 3"),
        (np.c_[NU, RESPONSE][:1], "two rows"),
        (np.c_[NU, np.nan * NU], "finite"),
        (np.c_[RESPONSE, NU], "frequencies, in order"),
        (np.c_[1e9 * NU, RESPONSE], "in GHz"),
        (np.c_[NU, [-30, -1, 0, -10]], "decibels"),
    ],
)
def test_refusals(table, cause, tmp_path):
    np.savetxt(tmp_path / "b.txt", table)
    with pytest.raises(ValueError, match=f"b.txt: .*{cause}"):
        read_bandpass(tmp_path / "b.txt")


PER_CM, MICRONS = NU / 29.9792458, 299792.458 / NU


@pytest.mark.parametrize(
    ("header", "axis"),
    [
        ("wavenumber [cm^-1] T", PER_CM),
        ("k (1/cm), transmission", PER_CM),
        ("WAVENUMBER TRANSMISSION", PER_CM),
        ("The 100 GHz band\nColumn 1: wavenumber in cm-1\nColumn 2: response", PER_CM),
        ("k T\ncm-1 -", PER_CM),
        ("wavelength [um] T", MICRONS),
        ("lambda_µm T", MICRONS),
        ("Wavelength in microns, then the response", MICRONS),
        ("freq_MHz gain", 1e3 * NU),
        ('"Frequency (THz)","Response (%)"', NU / 1e3),
        ("units: MHz", 1e3 * NU),
        ("The 3 mm band, by a mm-wave FTS at a frequency step of 10 MHz", NU),
        ("f090 (measured) bandpass", NU),
        ("nu b(nu)", NU),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_unit_in_a_text_header_is_honoured(header, axis, encoding, tmp_path):
    np.savetxt(tmp_path / "b", np.c_[axis, RESPONSE], header=header, encoding=encoding)
    np.testing.assert_allclose(read_bandpass(tmp_path / "b"), [NU, RESPONSE])


@pytest.mark.parametrize(
    "header",
    [
        "wavelength T",
        "nu [furlongs] T",
        "frequency in MHz or in GHz",
        "wavenumber_GHz T",
    ],
)
def test_a_unit_that_is_unclear_is_refused(header, tmp_path):
    np.savetxt(tmp_path / "b", np.c_[NU, RESPONSE], header=header)
    with pytest.raises(ValueError, match="unit of"):
        read_bandpass(tmp_path / "b")


@pytest.mark.parametrize("form", ["ascii.ipac", "ascii.ecsv", "fits"])
@pytest.mark.parametrize("axis", [PER_CM / u.cm, MICRONS * u.um, 100 * PER_CM / u.m])
def test_astropys_tables_and_quantities(form, axis, tmp_path):
    QTable([axis, RESPONSE], names=["x", "T"]).write(tmp_path / "b", format=form)
    np.testing.assert_allclose(read_bandpass(tmp_path / "b"), [NU, RESPONSE])
    np.testing.assert_allclose(
        as_bandpass((axis, RESPONSE)), as_bandpass([NU, RESPONSE])
    )
    assert as_bandpass(axis[1])[0][1] == pytest.approx(90)


@pytest.mark.parametrize(
    ("text", "response"),
    [
        ("80,0\n85,1\n90,1\n", [0, 1, 1]),
        ("GHz,T,error\n80,0,0\n85,10,1\n90,10,1\n", [0, 10, 10]),
        ("80,0,\n85,1,\n90,1,\n", [0, 1, 1]),
        ("lf,80,0\nlf,85,1\nlf,90,1\n", [0, 1, 1]),
        ("80;0,5\n85;1\n90;0,25\n", [0.5, 1, 0.25]),
        ("80 0.001\n85 0.125\n90 1", [0.001, 0.125, 1]),
        ("80 1e-05\n85 2e-05\n90 1", [1e-5, 2e-5, 1]),
        ("80 0.1 0.01\n85 1.0 0.01\n90 0.1 0.01\n", [0.1, 1, 0.1]),
        ("nu [GHz] T [dB]\n80 -20\n85 0\n90 -10\n", [0.01, 1, 0.1]),
    ],
)
def test_ordinary_tables_are_read(text, response, tmp_path):
    (tmp_path / "b").write_text(text)
    np.testing.assert_allclose(read_bandpass(tmp_path / "b"), [[80, 85, 90], response])


def dust(nu):
    """Antenna temperature, for beta = 1.54 and 20 K."""
    return nu**2.54 / np.expm1(0.04799 * nu / 20)


def cmb(nu):
    x = 0.04799 * nu / 2.7255
    return (x / 2 / np.sinh(x / 2)) ** 2


GRID = np.arange(0.0, 400)


@pytest.mark.parametrize(("kind", "power"), [("intensity", 2), ("antenna", 0)])
@pytest.mark.parametrize(
    ("nu", "response"),
    [
        ([190, 260], [1, 1]),
        ([190, 200, 260], [0, 1, 0.7]),
        (GRID, 1.0 * (abs(GRID - 225) < 35)),
    ],
)
def test_bbpowers_sum_gives_the_dust_level_of_the_band(nu, response, kind, power):
    def seen(spectrum):
        def integrand(x):
            return np.interp(x, nu, response, 0, 0) * x**power * spectrum(x)

        return quad(integrand, 180, 270, points=[190, 191, 200, 259, 260])[0]

    rows, stored = as_bandpass((nu, response), kind)
    weights = stored * rows**2 * np.gradient(rows)
    level = weights @ dust(rows) / (weights @ cmb(rows))
    assert level == pytest.approx(seen(dust) / seen(cmb), rel=5e-4)
