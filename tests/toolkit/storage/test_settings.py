"""Settings from TOML, and the inputs that they load."""

import os
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from support.surveys.small import ODD_NAME, write_files

import purecl_nb as pcl
from purecl_nb.app.cli import _parser
from purecl_nb.app.survey.flags import settings_of
from purecl_nb.toolkit.storage.settings import from_table

ONE = 'hits = "hits.fits"\ndepth = 20\nfwhm = 200\n'
A, B = (f'[[channel]]\nname = "{name}"\nfrequency = 90\n' for name in "ab")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_files()


def read(text, **changes):
    Path("s.toml").write_text(text)
    return pcl.Settings.read("s.toml", **changes)


@pytest.mark.parametrize(
    "text, cause",
    [
        (ONE + "acuracy = 0.1", "no setting 'acuracy': did you mean accuracy"),
        (ONE + "[[channels]]", "did you mean channel"),
        (ONE + "[channel]\nname = 'a'", r"headed \[\[channel"),
        (ONE + A + "fwmh = 3", "channel a: there is no setting 'fwmh'"),
        (ONE + A + "bands = [10, 20]", "bands belongs above"),
        (ONE + "frequency = 90", "belongs in a"),
        (ONE + "seed = true", "seed must be a whole number, not True"),
        (ONE + "knee = '50'", "knee must be a number"),
        (ONE + "knee = nan", "knee must be a number"),
        (ONE + "maps = 'map.fits'", "maps must be a list"),
        (ONE + "mask = ''", "mask is empty"),
        (ONE + "aliasing = true\nno-aliasing = true", "given twice"),
        (ONE + "dask = 2", "give the flag --dask"),
        (ONE + "format_version = 4", "later release"),
        (ONE + "depth = 3", "not valid TOML"),
        (ONE + "[[channel]]\nname = '../a'", "needs a name"),
        (ONE + "[[channel]]\nname = 'a'", "channel a: give either its frequency"),
        (ONE + "[[channel]]\nname = 'a'\nbandpass = 'two.fits'", "channel a: two.fits"),
        (ONE + A + A, "two channels are named 'a'"),
        (ONE + A + "maps = ['map.fits', './map.fits']", "are the same"),
        (ONE + "maps = ['map.fits']\n" + A + B, "are the same"),
        (ONE + A + "maps = ['map.fits']\n" + B, "channel b has no maps"),
        (ONE + A + B + "hits = 'hits_c.fits'", "equatorial"),
        (ONE + "slope = -2\n" + A + B, "it inherits slope from the shared"),
        (ONE + "beam = 'two.fits'\n" + A, "it inherits fwhm and beam"),
        (ONE + "mask = 'two.fits'\n" + A, "which column .* inherits mask"),
        (ONE + A + "bandpass_response = 'power'", "must be one of"),
        (ONE + "filter = ['a.npz', 'b.npz']", "a list only with a"),
        (ONE + A + "depth = [1, 2]\nmaps = ['map.fits']", "depth has 2 and maps has 1"),
        (ONE + A + "depth = []", "depth has 0"),
        (ONE + "noise_unit = 'K^-2'", "are for --sigma"),
        (ONE + "qml = 0", "covers no band"),
        (ONE + A + B + "slope = -2", "channel b: red noise needs both"),
    ],
)
def test_a_mistake_is_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text).load()


def test_saved_settings_find_the_same_files_from_anywhere(files):
    table = {"hits": "hits.fits", "depth": 20.0, "fwhm": 200, "maps": [ODD_NAME]}
    settings = from_table(table | {"no-pixel-window": True, "aliasing": True})
    os.mkdir("elsewhere")
    settings.write("elsewhere/saved.toml")
    os.chdir("elsewhere")
    again = pcl.Settings.read("saved.toml")
    assert again.given == settings.given and again.channels == settings.channels
    with pytest.warns(UserWarning, match="3 of the footprint's"):
        surveys, _, _, maps = again.load()
    survey = surveys["survey"]
    assert survey.aliasing and not survey.pixel_window
    np.testing.assert_allclose(survey.cut(maps["survey"][0]), survey.cut(files))


def test_channels_share_the_top_keys_and_a_footprint():
    np.savetxt("red.txt", [[ell, 1 + 8 / ell**2] for ell in range(2, 60)])
    own = "hits = 'two.fits'\ncolumn = 'B'\ndepth = 40\nnoise_spectrum = 'red.txt'"
    settings = read(ONE + A + "fwhm = 5\n" + B + own, fwhm=150)
    settings.write("saved.toml")
    assert pcl.Settings.read("saved.toml").channels == settings.channels
    with pytest.warns(UserWarning, match="lack data in another channel"):
        a, b = settings.load().surveys.values()
    assert np.array_equal(a.pixels, b.pixels) and a.fwhm == b.fwhm == 150
    assert (a.depth, b.depth) == pytest.approx((20, 40))
    assert a.noise_spectrum is None and b.noise_spectrum[4] == pytest.approx(1.5)


def test_a_channels_own_key_replaces_the_shared_alternative():
    np.savetxt("flat.txt", np.ones(60))
    hp.write_map("rms.fits", 0.5 * hp.read_map("hits.fits"), column_units="uK")
    own = "beam = 'flat.txt'\nsigma = 'rms.fits'\nnoise_spectrum = 'flat.txt'"
    settings = read(ONE + "column = 0\nknee = 8\nslope = -2\n" + A + B + own)
    a, b = settings.load().surveys.values()
    assert a.fwhm == 200 and a.noise_spectrum[4] == pytest.approx(5)
    assert set(b.noise) == {0.5} and set(b.beam) == set(b.noise_spectrum) == {1}
    assert settings.channels[1].column is None
    flagged = read(ONE + A + B + "fwhm = 9", beam="flat.txt")
    assert {(x.fwhm, x.beam) for x in flagged.channels} == {(None, "flat.txt")}


@pytest.mark.parametrize(
    "text", [A + "knee = 8\n" + B, "knee = 8\n" + A + B + "knee = 0"]
)
def test_a_channel_may_be_white_beside_a_red_one(text):
    red, white = read(ONE + "slope = -2\n" + text).load().surveys.values()
    assert red.noise_spectrum[4] == pytest.approx(5) and white.noise_spectrum is None


def test_the_folder_may_start_from_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path.parent))
    assert read(f"folder = '~/{tmp_path.name}'\n" + ONE).folder == tmp_path


def test_a_name_may_start_with_a_tilde():
    os.rename("hits.fits", "~hits.fits")
    Path("~s.toml").write_text(ONE)
    flags = _parser().parse_args("survey ~s.toml --hits ~hits.fits".split())
    for settings in settings_of(flags), read(ONE, hits="~hits.fits"):
        assert settings.load().surveys["survey"].depth == pytest.approx(20)


@pytest.mark.parametrize("text", [ONE, ONE + A + B])
def test_changed_settings_write_their_changes(text):
    settings = read("qml = 20\n" + text)
    first, *others = settings.channels
    channels = replace(first, fwhm=None, beam="b.txt", aliasing=False), *others
    replace(settings, seed=4, qml=None, channels=channels).write("saved.toml")
    again = pcl.Settings.read("saved.toml")
    assert (again.seed, again.qml, again.channels) == (4, None, channels)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-32"])
def test_another_encoding_is_named(encoding):
    Path("s.toml").write_text(ONE, encoding)
    with pytest.raises(ValueError, match=f"this is {encoding.upper()} text"):
        pcl.Settings.read("s.toml")


def test_a_number_as_a_name_and_a_response_to_temperature():
    np.savetxt("band.txt", [[80, 1], [100, 1]])
    text = (
        "[[channel]]\nname = 90\nbandpass = 'band.txt'\nbandpass_response = 'antenna'"
    )
    low, high = np.interp([80, 100], *read(ONE + text).bandpasses["90"])
    assert low / high == pytest.approx(1.5625)


def test_version_1_stays_readable():
    settings = pcl.Settings.read(Path(__file__).parents[2] / "stored/settings_v1.toml")
    assert (settings.bands, settings.seed, settings.qml) == ([10, 20, 32], 3, None)
    assert settings.bandpasses == {"f090": 93, "f220": "/data/survey/f220.txt"}
    found = [(x.hits, x.depth, x.knee, x.slope, x.maps) for x in settings.channels]
    assert found == [
        ("hits.fits", 20, 15, -2.5, ["map.fits", "other.fits"]),
        ("hits.fits", 40.5, 25, -2.5, ["third.fits"]),
    ]
    assert not any(x.pixel_window for x in settings.channels)


def test_version_2_stays_readable():
    settings = pcl.Settings.read(Path(__file__).parents[2] / "stored/settings_v2.toml")
    (channel,) = settings.channels
    assert (settings.qml, channel.unit, channel.noise_unit) == (True, "K", None)
    assert channel.sigma == ["a/cov.fits", "b/cov.fits"]
    assert channel.skies_after[1] == "b/{pure_type}_{id_sim:04d}.fits"
    assert channel.noise_maps == ["a/flip_*.fits", "b/flip_*.fits"]


@pytest.mark.filterwarnings("ignore:.*another kind of unit", "ignore:.*have no data")
@pytest.mark.parametrize("stated", ["K", "K^2", "uK^-2"])
def test_the_noise_s_unit_is_overridden_apart_from_the_maps(stated, files):
    variance = (20e-6 / hp.nside2resol(16, arcmin=True)) ** 2
    hp.write_map("w.fits", hp.read_map("hits.fits") / variance, column_units=stated)
    flags = "survey --sigma w.fits --fwhm 200 --maps map.fits --unit mK".split()
    with pytest.raises(ValueError, match=r"--noise-unit. 'K\^-2' would give 20$"):
        settings_of(_parser().parse_args(flags)).load()
    inputs = settings_of(_parser().parse_args([*flags, "--noise-unit", "K^-2"])).load()
    survey, (qu,) = inputs.surveys["survey"], inputs.maps["survey"]
    assert survey.depth == pytest.approx(20)
    np.testing.assert_allclose(survey.cut(qu), survey.cut(files))


def test_qml_gets_an_edge_of_the_default_bands_and_warns_if_it_is_low():
    settings = read(ONE + "qml = 21\n" + A + B, fwhm=100)
    with pytest.warns(UserWarning, match="leaves out bands that hold"):
        inputs = settings.load()
    assert settings.qml_limit(inputs) == 21 and 21 in inputs.bands.edges
    assert read(ONE + "qml = false").qml_limit(inputs) is None


@pytest.mark.filterwarnings("error::UserWarning")
def test_qml_with_no_value_covers_the_bands_that_measure_r():
    hp.write_map("fine.fits", hp.ud_grade(hp.read_map("hits.fits"), 128), dtype=float)
    flags = "survey --hits fine.fits --depth 2 --fwhm 30 --qml --no-pixel-window"
    settings = settings_of(_parser().parse_args(flags.split()))
    inputs = surveys, theory, bands, _ = settings.load()
    limit = settings.qml_limit(inputs)
    below = pcl.Bands(bands.edges[bands.edges <= limit])
    part, whole = (
        pcl.mode_counting(surveys["survey"], theory, x).sigma_r for x in (below, bands)
    )
    assert 0.9 < (whole / part) ** 2 < 0.99 and limit < bands.edges[-1]
    assert replace(settings, qml=limit).load().bands == bands
