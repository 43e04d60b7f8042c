import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from purecl_nb.toolkit.files.maps import read_hits, read_mask, read_qu, read_sigma
from purecl_nb.toolkit.files.units import microkelvins

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ONES = np.ones(12)
UNITS = {
    **dict.fromkeys(["K", "K_CMB", "Kcmb", "Kelvin"], 1e6),
    **dict.fromkeys(["mK", "mK_CMB", "mK, thermodynamic"], 1e3),
    **dict.fromkeys(["uK", "muK_CMB", "microK", r"$\mu$K", "uK_{CMB}"], 1),
}
NAMES = [("Q", "U"), ("Q_STOKES", "U_STOKES"), ("q-polarisation", "u-polarisation")]


def save(folder, columns, **keywords):
    table = fits.table_to_hdu(Table(columns))
    table.header.update({"ORDERING": "RING", "BUNIT": "uK"} | keywords)
    table.writeto(folder / "m.fits", overwrite=True)
    return folder / "m.fits"


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(
    nside=st.sampled_from([4, 8, 16]),
    nest=st.booleans(),
    partial=st.booleans(),
    iau=st.booleans(),
    unit=st.sampled_from(sorted(UNITS)),
    dtype=st.sampled_from([np.float32, np.float64]),
    gap=st.sampled_from([np.nan, hp.UNSEEN]),
    suffix=st.sampled_from([".fits", ".fits.gz"]),
    names=st.sampled_from(NAMES),
    extras=st.sets(st.sampled_from(["TEMPERATURE", "QQ_COV", "QU", "N_OBS"])),
    seed=st.integers(0, 99),
)
def test_how_a_map_was_saved_does_not_matter(
    tmp_path_factory,
    nside,
    nest,
    partial,
    iau,
    unit,
    dtype,
    gap,
    suffix,
    names,
    extras,
    seed,
):
    rng = np.random.default_rng(seed)
    names = [*names, *sorted(extras)]
    truth = rng.normal(size=(len(names), 12 * nside**2))
    truth[:, 1::3] = np.nan
    maps = np.nan_to_num(truth / UNITS[unit], nan=gap)
    maps[1, ~np.isnan(truth[1])] *= -1 if iau else 1
    order = rng.permutation(len(names))
    path = tmp_path_factory.getbasetemp() / f"saved{suffix}"
    hp.write_map(
        path,
        hp.reorder(maps[order], r2n=True) if nest else maps[order],
        nest=nest,
        partial=partial,
        dtype=dtype,
        column_names=[names[i] for i in order],
        column_units=unit,
        extra_header=[("POLCCONV", "IAU" if iau else "COSMO")],
        overwrite=True,
    )
    np.testing.assert_allclose(read_qu(path), truth[:2], rtol=1e-6)


@pytest.mark.parametrize("encoded", ["µK ".encode(), "µK  ".encode("latin-1")])
def test_a_micro_sign_in_the_header(encoded, tmp_path):
    path = save(tmp_path, {"Q": ONES, "U": ONES}, BUNIT="XXXX")
    path.write_bytes(path.read_bytes().replace(b"XXXX", encoded))
    assert np.all(read_qu(path) == 1)
    assert microkelvins("\N{MICRO SIGN}K") == 1


def test_units_missing_shared_and_overridden(tmp_path):
    columns = {"T": ONES, "Q": ONES, "U": ONES}
    with pytest.warns(UserWarning, match="uK is assumed"):
        assert np.all(read_qu(save(tmp_path, columns, BUNIT="unknown")) == 1)
    assert np.all(read_qu(save(tmp_path, columns, BUNIT="", TUNIT1="mK")) == 1e3)
    assert np.all(read_qu(save(tmp_path, columns, BUNIT="mK"), unit="K") == 1e6)


def test_unnamed_columns_are_taken_in_order_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="last two"):
        qu = read_qu(save(tmp_path, [ONES, 2 * ONES, 3 * ONES]))
    assert qu[:, 0].tolist() == [2, 3]


def test_a_run_of_pixels_with_its_own_bad_value(tmp_path):
    keywords = {"NSIDE": 1, "FIRSTPIX": 8, "LASTPIX": 10, "BAD_DATA": -999.0}
    hits = read_hits(save(tmp_path, {"T": [4.0, -999, 6]}, **keywords))
    assert hits.tolist() == 8 * [0] + [4, 0, 6, 0]


@pytest.mark.parametrize("dtype", ["u1", "<i2", ">i2", "u2", "i8", "<f4", ">f8", "?"])
def test_hits_and_masks_of_any_type(dtype, tmp_path):
    values = np.arange(12) % 2
    path = save(tmp_path, {"T": values.astype(dtype)})
    assert read_hits(path).tolist() == read_mask(path).tolist() == values.tolist()


def test_null_integers_are_unobserved(tmp_path):
    hits = read_hits(save(tmp_path, {"T": np.arange(12)}, TNULL1=11))
    assert hits.tolist() == [*range(11), 0]


def test_columns_are_found_by_name_or_chosen(tmp_path):
    path = save(tmp_path, {"T": ONES, "N_OBS": 2 * ONES, "GAL070": 0 * ONES})
    assert np.all(read_hits(path) == 2)
    assert np.all(read_mask(path, column="gal070") == 0)
    assert np.all(read_mask(path, column=0) == 1)


def test_unequal_noise_in_q_and_u(tmp_path):
    path = save(tmp_path, {"SIGMA_Q": ONES, "SIGMA_U": 7 * ONES}, BUNIT="nK")
    with pytest.warns(UserWarning, match="mean variance"):
        assert read_sigma(path) == pytest.approx(5e-3)


@pytest.mark.parametrize(
    ("read", "columns", "keywords", "cause"),
    [
        (read_qu, {"T": ONES}, {}, "no single Q and U"),
        (read_qu, {"II": ONES, "QQ": ONES, "UU": ONES}, {}, "no single Q and U"),
        (read_qu, {"Q": ONES, "U": ONES}, {"BUNIT": "mK_RJ"}, "Rayleigh-Jeans"),
        (read_qu, {"Q": ONES, "U": ONES}, {"BUNIT": "MJy/sr"}, "not K, mK or uK"),
        (read_qu, {"Q": ONES, "U": ONES}, {"POLCCONV": "left"}, "POLCCONV"),
        (read_sigma, {"T": ONES}, {"BUNIT": "K^3"}, "not K, mK or uK"),
        (read_sigma, {"Q": ONES, "U": -ONES}, {}, "12 pixels are negative"),
        (read_qu, {"Q": ONES, "U": ONES}, {"WEIGHTED": True}, "says WEIGHTED"),
        (read_qu, {"Q": ONES, "U": ONES}, {"BUNIT": "1.0 1 / K"}, "not K, mK or uK"),
        (read_hits, {"Q": ONES, "U": ONES}, {}, "in uK, so they are not hits"),
        (read_hits, {"Q": ONES, "U": ONES, "X": ONES}, {"BUNIT": ""}, "column="),
        (read_hits, {"PIXEL": [0], "T": [1]}, {"NSIDE": 2**20}, "GB of memory"),
        (read_hits, {"T": -ONES}, {}, "12 pixels are negative"),
        (read_hits, {"T": np.ones(108)}, {"ORDERING": "NESTED"}, "power of 2"),
        (read_hits, {"PIXEL": [12], "T": [1]}, {"NSIDE": 1}, "do not fit"),
        (read_hits, {"PIXEL": [3, 3], "T": [1, 2]}, {"NSIDE": 1}, "more than once"),
        (read_mask, {"GAL020": ONES, "GAL040": ONES}, {}, "which column"),
    ],
)
def test_refusals(read, columns, keywords, cause, tmp_path):
    with pytest.raises(ValueError, match=f"m.fits: .*{cause}"):
        read(save(tmp_path, columns, **keywords))


def test_public_maps_match_healpy(external_data):
    for path in external_data.glob("maps/wmap_band_*"):
        expected = hp.ma(hp.read_map(path, (1, 2), dtype=float)).filled(np.nan)
        np.testing.assert_allclose(read_qu(path, unit="mK"), 1e3 * expected)
    (mask,) = external_data.glob("maps/*_mask_*")
    assert np.array_equal(read_mask(mask), hp.read_map(mask))
    for path in external_data.glob("hits/*"):
        assert np.array_equal(read_hits(path), hp.read_map(path))
    with pytest.raises(ValueError, match="Rayleigh-Jeans"):
        read_qu(external_data / "maps/check1therm_353p0_64.fits")


@pytest.mark.parametrize("stated", ["uK_RJ", "K^2", "MJy/sr"])
def test_another_kind_of_unit_is_not_overridden_silently(stated, tmp_path):
    path = save(tmp_path, {"Q": ONES, "U": ONES}, BUNIT=stated)
    with pytest.warns(UserWarning, match="another kind of unit"):
        assert np.all(read_qu(path, unit="mK") == 1e3)


@pytest.mark.parametrize("name", ["cut.fits", "cut.fits.gz"])
def test_the_cut_sky_layout_of_three_extensions(name, tmp_path):
    units = fits.HDUList([fits.PrimaryHDU()])
    for n, pixels in enumerate(([1, 2], [2, 5, 7], [7, 5, 2]), start=1):
        values = np.array(pixels) * n
        table = {"PIXEL": pixels, "SIGNAL": -1.0 * values, "N_OBS": values}
        units.append(fits.table_to_hdu(Table(table | {"SERROR": 0.5 * values})))
        units[-1].header.update(NSIDE=1, ORDERING="RING", TUNIT2="mK", TUNIT4="nK")
    units.writeto(path := tmp_path / name)
    sky = np.where(np.isin(np.arange(12), [2, 5, 7]), np.arange(12), np.nan)
    np.testing.assert_array_equal(read_qu(path), [-2e3 * sky, -3e3 * sky])
    np.testing.assert_array_equal(read_hits(path), np.nan_to_num(2 * sky))
    np.testing.assert_allclose(read_sigma(path, column="U_SERROR"), 1.5e-3 * sky)
    with pytest.warns(UserWarning, match="mean variance"):
        np.testing.assert_allclose(read_sigma(path), np.sqrt(3.25 / 2) * 1e-3 * sky)
