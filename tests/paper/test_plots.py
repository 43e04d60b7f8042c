import healpy as hp
import numpy as np
import pytest
from matplotlib.figure import Figure

from purecl_nb.paper.plots import show_map, show_spin

NSIDE = 64
CENTRES = [(0, -45), (200, 10), (0, 90), (0, -90)]


def disc(centre, radius=15):
    middle = hp.ang2vec(*centre, lonlat=True)
    return hp.query_disc(NSIDE, middle, np.radians(radius))


def eth_of_height(pixels, axis):
    """Return f = axis . n and its spin-1 derivative, from healpy's transforms."""
    f = axis @ np.array(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))
    _, d_theta, d_phi = hp.alm2map_der1(hp.map2alm(f, lmax=2), NSIDE)
    return f[pixels], -(d_theta + 1j * d_phi)[pixels]


@pytest.mark.parametrize("centre", CENTRES)
def test_axes_are_degrees_from_the_centre(centre):
    image = show_map(Figure().subplots(), NSIDE, p := disc(centre), 0 * p, label="x")
    side = 2 * image.get_extent()[1]
    area = side**2 * np.mean(~image.get_array().mask)
    assert area == pytest.approx(np.pi * 15**2, rel=0.03)


def test_north_is_up_and_east_is_left():
    pixels = disc((40, 0))[::-1]
    lon, lat = hp.pix2ang(NSIDE, pixels, lonlat=True)
    ax = Figure().subplots()
    picture = show_map(ax, NSIDE, pixels, lon + 10 * lat, label=None, size=20)
    corners = picture.get_array().data[[0, 0, -1], [0, -1, 0]]
    assert corners == pytest.approx([30 - 100, 50 - 100, 30 + 100], abs=8)
    assert ax.xaxis_inverted()


@pytest.mark.parametrize("centre", CENTRES)
@pytest.mark.parametrize("spin", [1, 2])
def test_marks_follow_a_known_gradient(centre, spin):
    # The function falls radially from the centre: W1 points outwards, W1^2 is radial.
    pixels = disc(centre)
    _, w1 = eth_of_height(pixels, hp.ang2vec(*centre, lonlat=True))
    ax = Figure().subplots()
    marks = show_spin(ax, NSIDE, pixels, w1**spin, spin=spin, label="W", centre=centre)
    position, direction = marks.X + 1j * marks.Y, marks.U + 1j * marks.V
    turn = np.angle((direction / np.where(position, position, 1)) ** spin) / spin
    assert np.sum(far := abs(position) > 6) > 100
    assert np.abs(turn[far]).max() < 0.15


def test_a_wide_footprint_is_shown_on_the_whole_sky():
    pixels = np.arange(12 * NSIDE**2)
    _, w1 = eth_of_height(pixels, np.array([0, 0, 1.0]))
    ax = Figure().subplots()
    marks = show_spin(ax, NSIDE, pixels, w1, spin=1, label="W")
    assert ax.get_xlim() == (180, -180)
    assert np.mean(~ax.images[0].get_array().mask) == pytest.approx(np.pi / 4, rel=0.01)
    assert np.all(marks.V < 0)


def test_values_must_match_the_pixels():
    with pytest.raises(ValueError, match="for 3 pixels"):
        show_map(Figure().subplots(), NSIDE, np.arange(3), np.ones(4), label="x")
