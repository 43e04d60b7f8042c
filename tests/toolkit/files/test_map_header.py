import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from purecl_nb.toolkit.files.map_header import common_frame, read_header


def save(path, *, partial=False, **keywords):
    hp.write_map(
        path, np.ones((3, 192)), partial=partial, column_units=["K", "mK", "mK"]
    )
    with fits.open(path, mode="update") as units:
        units[1].header.update(keywords)
    return path


@pytest.mark.parametrize("nside", [4, "4", " 4 ", 4.0, None])
def test_nside_as_people_write_it(nside, tmp_path):
    header = read_header(save(tmp_path / "m.fits", NSIDE=nside))
    assert (header.grid.nside, header.unit, header.frame) == (4, "mK", None)


@pytest.mark.parametrize(
    ("name", "frame"),
    [("Equatorial", "C"), ("Q", "C"), ("ECLIPTIC", "E"), ("g", "G"), ("unknown", None)],
)
def test_frames(name, frame, tmp_path):
    assert read_header(save(tmp_path / "m.fits", COORDSYS=name)).frame == frame


def test_mixed_frames_are_refused(tmp_path):
    unstated, g, c = (save(tmp_path / f"{x}m.fits", COORDSYS=x) for x in ("", "G", "C"))
    assert common_frame(unstated) is None
    assert common_frame(unstated, g, unstated, g) == "G"
    with pytest.raises(
        ValueError, match="Cm.fits is in equatorial .*Gm.fits is in Gal"
    ):
        common_frame(unstated, g, c)
    with pytest.raises(ValueError, match="the survey is in ecliptic"):
        common_frame(g, frame="E")


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"ORDERING": None}, "ORDERING is missing"),
        ({"ORDERING": "NUNIQ"}, "NUNIQ"),
        ({"PIXTYPE": "CAR"}, "not a HEALPix table"),
        ({"COORDSYS": "horizon"}, "HORIZON"),
        ({"NSIDE": "two"}, "whole number"),
        ({"NSIDE": 2}, "needs 48 pixels, but the table has 192"),
        ({"NSIDE": None, "partial": True}, "NSIDE is missing"),
    ],
)
def test_bad_headers(keywords, cause, tmp_path):
    with pytest.raises(ValueError, match=f"m.fits: .*{cause}"):
        read_header(save(tmp_path / "m.fits", **keywords))
