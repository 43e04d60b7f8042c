import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from purecl_nb.toolkit.files.spectra import read_beam
from purecl_nb.toolkit.survey.beam import limited_beam

ELL = np.arange(200)
BEAM = hp.gauss_beam(np.radians(2), 199)


def test_the_band_limit_is_set_by_pixels_or_beam():
    assert limited_beam(16, 0, None, None).tolist() == 48 * [1]
    assert limited_beam(16, 0, None, 100).size == 101
    beam = limited_beam(512, 120, None, None)
    assert beam[-1] ** 2 < 1e-4 <= beam[-2] ** 2


def test_a_measured_beam_is_cut_to_length():
    assert np.array_equal(limited_beam(16, 30, BEAM, None), BEAM[:48])
    filtered = np.where(ELL < 10, 0, BEAM**2)
    assert limited_beam(512, 0, filtered, None).size == np.argmax(BEAM < 0.1) + 1


@pytest.mark.parametrize(
    ("fwhm", "beam", "lmax", "cause"),
    [
        (-1, None, None, "fwhm"),
        (np.nan, None, None, "fwhm"),
        (0, None, 1, "lmax"),
        (0, None, 7.5, "lmax"),
        (0, BEAM[:20], None, "ends at l = 19 .* needs l = 47"),
        (0, 100 / (1 + ELL) ** 2, None, "normalise"),
        (0, np.nan * BEAM, None, "finite"),
    ],
)
def test_bad_beams(fwhm, beam, lmax, cause):
    with pytest.raises(ValueError, match=cause):
        limited_beam(16, fwhm, beam, lmax)


@pytest.mark.parametrize(
    ("table", "header"),
    [
        (BEAM, ""),
        (np.c_[ELL, BEAM], "l b_l"),
        (np.c_[ELL, BEAM][2:], ""),
        (np.c_[ELL, BEAM, 0.01 * BEAM], "l b_l error"),
        (np.c_[ELL, BEAM**2, BEAM, BEAM**3], "l T E B"),
    ],
)
def test_text_layouts(table, header, tmp_path):
    np.savetxt(tmp_path / "beam.txt", table, header=header)
    assert read_beam(tmp_path / "beam.txt")[2:] == pytest.approx(BEAM[2:])


@pytest.mark.parametrize("columns", [[BEAM], [BEAM**2, BEAM, BEAM**3]])
def test_fits_layouts(columns, tmp_path):
    hp.write_cl(tmp_path / "beam.fits", np.squeeze(columns))
    assert read_beam(tmp_path / "beam.fits") == pytest.approx(BEAM)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (np.c_[ELL, BEAM, BEAM**2], "which column"),
        (np.c_[ELL, BEAM][::10], "every multipole"),
        (np.c_[ELL / 200, BEAM], "which column"),
        (ELL, "which column"),
    ],
)
def test_ambiguous_files(table, cause, tmp_path):
    np.savetxt(tmp_path / "beam.txt", table)
    with pytest.raises(ValueError, match=f"beam.txt: .*{cause}"):
        read_beam(tmp_path / "beam.txt")


def test_plancks_window_matrix_holds_the_squared_beam(tmp_path):
    tables = [
        Table({f"{x}_2_{y}": [beam**2 * (x == y)] for y in ("TT", "EE", "BB")})
        for x, beam in (("TT", BEAM**2), ("EE", BEAM), ("BB", BEAM**3))
    ]
    units = fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, tables)])
    units.writeto(tmp_path / "Wl.fits")
    assert read_beam(tmp_path / "Wl.fits") == pytest.approx(BEAM)
    units[:2].writeto(tmp_path / "TT.fits")
    with pytest.raises(ValueError, match="squared beams, but it has no EE_2_EE"):
        read_beam(tmp_path / "TT.fits")


@pytest.mark.parametrize("scale", [3e-7, 100])
def test_a_beam_is_normalised_with_a_warning(scale, tmp_path):
    np.savetxt(tmp_path / "beam.txt", np.c_[ELL, scale * BEAM, 0.01 * scale * BEAM])
    with pytest.warns(UserWarning, match="divided by that"):
        assert read_beam(tmp_path / "beam.txt") == pytest.approx(BEAM)
    with pytest.warns(UserWarning, match="divided by that"):
        assert limited_beam(16, 0, scale * BEAM, None) == pytest.approx(BEAM[:48])


@pytest.mark.parametrize("image", [BEAM, [BEAM], [ELL, BEAM], np.c_[ELL, BEAM][2:]])
@pytest.mark.parametrize("kind", [fits.PrimaryHDU, fits.ImageHDU])
def test_a_beam_as_a_fits_image(image, kind, tmp_path):
    kind(np.array(image)).writeto(tmp_path / "beam.fits")
    assert read_beam(tmp_path / "beam.fits")[2:] == pytest.approx(BEAM[2:])


def test_a_picture_of_the_beam_is_refused(tmp_path):
    fits.writeto(tmp_path / "beam.fits", np.outer(BEAM, BEAM))
    with pytest.raises(ValueError, match="picture"):
        read_beam(tmp_path / "beam.fits")


@pytest.mark.parametrize(
    ("header", "values"),
    [("l b_l^2", BEAM**2), ("ell beam [%]", 100 * BEAM), ("l B(l)", BEAM)],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_what_a_heading_states_is_honoured(header, values, tmp_path):
    np.savetxt(tmp_path / "beam.txt", np.c_[ELL, values], header=header)
    assert read_beam(tmp_path / "beam.txt") == pytest.approx(BEAM)


@pytest.mark.parametrize(
    ("header", "cause"),
    [("r [arcmin] B", "an angle"), ("theta B", "an angle"), ("l B [dB]", "decibels")],
)
def test_a_profile_or_decibels_are_refused(header, cause, tmp_path):
    np.savetxt(tmp_path / "beam.txt", np.c_[ELL, BEAM], header=header)
    with pytest.raises(ValueError, match=cause):
        read_beam(tmp_path / "beam.txt")


def test_one_column_with_decimal_commas(tmp_path):
    (tmp_path / "b").write_text("".join(f"{x:.9f}\n" for x in BEAM).replace(".", ","))
    assert read_beam(tmp_path / "b") == pytest.approx(BEAM, abs=1e-9)
