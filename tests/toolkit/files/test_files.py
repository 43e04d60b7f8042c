import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from purecl_nb.toolkit.files.files import table_columns, table_keywords, text_bytes

SKY = np.random.default_rng(0).random(768)


@pytest.fixture
def path(tmp_path):
    hp.write_map(tmp_path / "map.fits", SKY, dtype=float)
    return tmp_path / "map.fits"


@pytest.mark.parametrize("store", [bytes, gzip.compress])
@pytest.mark.parametrize("kept", [0, 0.001, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8])
def test_a_file_cut_anywhere_gets_one_line(path, store, kept):
    data = store(path.read_bytes())
    path.write_bytes(data[: int(kept * len(data))])
    with pytest.raises(OSError, match=r"\A.*map.fits: .*(truncated|not a FITS).*\Z"):
        table_keywords(path)
        table_columns(path, [0])


def test_truncation_is_seen_from_the_header(path):
    path.write_bytes(path.read_bytes()[:8000])
    with pytest.raises(OSError, match="truncated"):
        table_keywords(path)


def test_a_flipped_bit_fails_the_gzip_checksum(path):
    data = bytearray(gzip.compress(path.read_bytes(), compresslevel=0))
    data[7000] ^= 1
    path.write_bytes(data)
    with pytest.raises(OSError, match="corrupt"):
        table_columns(path, [0])


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"a\?b: No such file"):
        table_keywords(tmp_path / "a\nb")
    with pytest.raises(OSError, match=tmp_path.name):
        table_keywords(tmp_path)


@pytest.mark.parametrize("kind", [fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU])
def test_images_are_not_tables(kind, tmp_path):
    kind(np.ones((3, 8, 8), dtype=np.float32)).writeto(tmp_path / "image.fits")
    with pytest.raises(ValueError, match="image, not a HEALPix table"):
        table_keywords(tmp_path / "image.fits")


def test_a_table_after_an_image_inherits_primary_keywords(path):
    with fits.open(path) as units:
        units[0].header["COORDSYS"] = "G"
        units.insert(1, fits.ImageHDU(np.ones((40, 40))))
        units.writeto(path.with_name("later.fits"))
    keywords = table_keywords(path.with_name("later.fits"))
    assert (keywords["COORDSYS"], keywords["NSIDE"]) == ("G", 8)
    assert np.array_equal(table_columns(path.with_name("later.fits"), [0]), [SKY])


@pytest.mark.parametrize("store", [bytes, gzip.compress])
@pytest.mark.parametrize("fields", [b"1000", b"999999999999", b"-1", b"'two'"])
def test_an_absurd_number_of_columns(path, store, fields):
    card = b"TFIELDS = "
    data = path.read_bytes().replace(card + b"1".rjust(20), card + fields.rjust(20))
    path.write_bytes(store(data))
    with pytest.raises(OSError, match="TFIELDS is .* at most 999"):
        table_keywords(path)


def test_gzip_is_inflated_within_limits(path):
    data = path.read_bytes()
    rows = b"NAXIS2  = " + b"768".rjust(20)
    for content, cause in (
        (data + bytes(3 * 10**6), "stray bytes"),
        (data[:80] + 3 * 10**6 * b" ", "over 36000 cards"),
        (data.replace(rows, rows[:-12] + 12 * b"9"), "over the limit of 8 GB"),
        (data + 1000 * fits.ImageHDU().header.tostring().encode(), "1000 extensions"),
    ):
        path.write_bytes(gzip.compress(content))
        with pytest.raises(OSError, match=cause):
            table_columns(path, [0])
    path.write_bytes(gzip.compress(data + bytes(2880)))
    assert np.array_equal(table_columns(path, [0]), [SKY])
    path.write_bytes(gzip.compress(bytes(21 * 10**6)))
    with pytest.raises(ValueError, match="limit of 20 MB"):
        text_bytes(path)
