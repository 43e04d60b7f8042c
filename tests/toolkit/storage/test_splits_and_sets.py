"""Settings that list each split's survey, and that name simulations by patterns."""

import os
import shutil
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from scipy import sparse

import purecl_nb as pcl
from purecl_nb.toolkit.qml.filters import make_plan
from purecl_nb.toolkit.storage.memory import memory_needed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TOP = "fwhm = 200\nbands = [10, 20, 32]\n"
A, B = (f"[[channel]]\nname = '{name}'\nfrequency = 90\n" for name in "ab")
EVEN = "hits = 'h0.fits'\ndepth = 200\n"
X, Y, Z = hp.pix2vec(16, np.arange(3072))
HITS = (Z > 0.5) * np.array([2 + X, 6 + 5 * Y])
SEEN = np.flatnonzero(HITS[0])
ARCMIN = hp.nside2resol(16, arcmin=True)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for i, hits in enumerate(HITS):
        hp.write_map(f"h{i}.fits", hits, coord="G", column_units="uK", dtype=float)
        sparse.save_npz(f"f{i}.npz", (0.9 - 0.1 * i) * sparse.eye(6144, format="csr"))
        write_map(f"m{i}.fits", i)


def write_map(path, seed, rms=1.0, nside=16, unit="uK", **options):
    qu = rms * np.random.default_rng(seed).normal(size=(2, 12 * nside**2))
    options |= {"column_names": ["Q", "U"], "column_units": unit, "overwrite": True}
    hp.write_map(path, qu, dtype=float, **options)
    return qu


def read(text):
    Path("s.toml").write_text(TOP + text)
    return pcl.Settings.read("s.toml")


def splits(text):
    return read(A + text).load().surveys["a"]


def test_listed_values_describe_each_split():
    one, other = splits("hits = ['h0.fits', 'h1.fits']\ndepth = [3, 5.5]")
    assert (one.depth, other.depth) == pytest.approx((3, 5.5))
    for survey, rms in zip(splits("sigma = ['h0.fits', 'h1.fits']"), HITS, strict=True):
        assert survey.noise == pytest.approx(rms[SEEN])


def test_one_depth_is_that_of_the_summed_hits():
    one, other = splits("hits = ['h0.fits', 'h1.fits']\ndepth = 3")
    whole = pcl.Survey.from_hits(HITS.sum(axis=0), depth=3)
    assert one.noise**-2 + other.noise**-2 == pytest.approx(whole.noise**-2)
    assert (one.noise / other.noise) ** 2 == pytest.approx(
        HITS[1, SEEN] / HITS[0, SEEN]
    )


@pytest.mark.parametrize("noise", [EVEN, "sigma = 'h0.fits'\n", "sigma = 'cov.fits'\n"])
def test_one_noise_describes_the_mean_and_a_filter_is_read_once(noise, monkeypatch):
    matrix = np.outer([2, 0.5, 1], HITS[0])
    hp.write_map(
        "cov.fits", matrix, column_names=["QQ", "QU", "UU"], column_units="uK2"
    )
    mean, reads, load = splits(noise), [], sparse.load_npz
    monkeypatch.setattr(sparse, "load_npz", lambda x: reads.append(x) or load(x))
    three = splits(noise + "filter = ['f0.npz', 'f1.npz', './f0.npz']")
    assert len(reads) == 2
    for survey, gain in zip(three, [0.9, 0.8, 0.9], strict=True):
        assert survey.pixel_covariance == pytest.approx(3 * mean.pixel_covariance)
        assert survey.filter(np.ones((2, SEEN.size))) == pytest.approx(gain)


@pytest.mark.parametrize("filters", ["", "filter = ['f0.npz', 'f1.npz']\n"])
def test_the_noise_of_temperature_has_half_the_variance(filters):
    text = f"sigma = 'h0.fits'\n{filters}"
    plain, doubled = (
        pcl.coadd(splits(text + more)) for more in ("", "temperature_noise = true")
    )
    assert doubled.noise**2 == pytest.approx(2 * plain.noise**2)


def test_each_map_is_checked_against_its_own_survey_and_all_share_the_cut():
    write_map("m1.fits", 1, rms=30)
    text = f"hits = 'h0.fits'\ndepth = [{ARCMIN}, {30 * ARCMIN}]\n"
    assert len(splits(text + "maps = ['m0.fits', 'm1.fits']")) == 2
    with pytest.warns(UserWarning, match="RMS is"):
        splits(text + "maps = ['m1.fits', 'm0.fits']")
    shutil.copy("m0.fits", "copy.fits")
    with pytest.raises(ValueError, match="are the same"):
        splits("hits = 'h0.fits'\ndepth = [200, 200]\nmaps = ['m0.fits', 'copy.fits']")
    hp.write_map("part.fits", HITS[1] * (X > 0), dtype=float)
    with pytest.warns(UserWarning, match="in another channel or split"):
        inputs = read(EVEN + A + "hits = ['h0.fits', 'part.fits']\n" + B).load()
    assert isinstance(inputs.surveys["b"], pcl.Survey) and len(inputs.every_survey) == 3
    for survey in inputs.every_survey:
        assert np.array_equal(survey.pixels, SEEN[X[SEEN] > 0])


def test_memory_counts_qml_once_for_each_distinct_filter(monkeypatch):
    # The factorisation is the same for both, and would hide the covariance's part.
    monkeypatch.setattr(
        "purecl_nb.toolkit.storage.memory.factorising_bytes", lambda *_: 0
    )

    def needed(second):
        settings = read(f"qml = 32\n{EVEN}{A}filter = ['f0.npz', '{second}']")
        inputs = settings.load()
        return memory_needed(settings, inputs), inputs

    (shared, inputs), (own, _) = needed("f0.npz"), needed("f1.npz")
    count = make_plan(inputs.every_survey, inputs.theory, inputs.bands, 32).solves
    filters = count * np.ones((2, SEEN.size), "f4").nbytes
    assert filters < own - shared < 1.2 * filters  # the covariance adds a little


def test_memory_counts_the_null_tests_of_listed_splits():
    settings = read(f"hits = 'h0.fits'\n{A}depth = {[200.0] * 20}")
    forecast = settings.load()
    measured = forecast._replace(maps={"a": 20 * [None]})
    maps = 20 * np.ones((2, 3072)).nbytes
    one_test = 32 * np.ones((3 * 4, 3 * 4)).nbytes  # at least, with two guard bands
    more = memory_needed(settings, measured) - memory_needed(settings, forecast)
    assert more > maps + 190 * one_test


def test_scans_are_shared_by_a_label_and_need_equally_many_splits():
    settings = read(f"{EVEN}scans = 'sat'\n{A}{B}scans = 'lat'")
    assert settings.scans == {"a": "sat", "b": "lat"}
    with pytest.raises(ValueError, match="share their scans need equally many"):
        read(f"{EVEN}scans = 'sat'\n{A}{B}depth = [200, 300]").load()
    with pytest.raises(ValueError, match="scans belongs in a"):
        read(f"{EVEN}scans = 'sat'")


MAPS = EVEN + A + "maps = ['m0.fits', 'm1.fits']\n"


@pytest.mark.parametrize("key", ["simulations", "noise_maps"])
def test_matches_pair_up_and_are_read_on_demand(key):
    os.mkdir("a[1]")
    sims = {
        seed: [write_map(f"a[1]/{x}", [seed, len(x)], unit="") for x in names]
        for seed in (1, 2, 10)
        for names in [(f"x{seed}.fits", f"y{seed}_b.fits")]
    }
    for name in "h0.fits", "m0.fits", "m1.fits":
        shutil.copy(name, "a[1]")
    text = MAPS.replace("200", "2e5") + f"unit = 'mK'\n{key} = ['x*', 'y*']"
    settings = read("folder = 'a[1]'\n" + text)
    with pytest.raises(ValueError, match="at least (9|10)"):  # and before any long work
        settings.load()
    found = {
        "simulations": settings.simulated_maps(),
        "noise_maps": settings.noise_maps(),
    }
    sets = found.pop(key)
    assert list(found.values()) == [None] and len(sets) == 3
    for one, expected in zip(sets, sims.values(), strict=True):
        np.testing.assert_allclose(one["a"], 1e3 * np.array(expected))
    os.remove("a[1]/x1.fits")
    np.testing.assert_allclose(sets[1:][-1]["a"], 1e3 * np.array(sims[10]))


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("run[1]/x*", ["run[1]/x0", "run[1]/x1"]),
        ("run[1]/x[1-5]", ["run[1]/x1"]),
        ("run[12]/x0", ["run1/x0"]),
        ("run[[]1]/x0", ["run[1]/x0"]),
    ],
)
def test_brackets_belong_to_a_folder_that_has_them(pattern, names):
    for folder in "run[1]", "run1":
        os.mkdir(folder)
        Path(folder, "x0").touch()
        Path(folder, "x1").touch()
    settings = read(f"{EVEN}maps = ['m0.fits']\nnoise_maps = ['{pattern}']")
    assert [os.path.relpath(x) for x in settings.noise_maps().files] == names


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("simulations = ['x*', 'none*']", "no file matches none"),
        ("simulations = ['x*', 'y1*']", r"x\* matches 2 files but y1\* matches 1"),
        ("simulations = ['x*']", "has 1 for 2 maps"),
        ("simulations = ['x*', 'x*']", "has matched already"),
        ("noise_maps = ['x*', '?1.fits']", "m1.fits, which is one of the maps"),
        ("simulations = ['x*', 'y*']\nnoise_maps = ['x*', 'y*']", "not both"),
        (f"noise_maps = ['x*', 'y*']\n{B}maps = ['z']", "b has no noise_maps"),
        ("simulations = ['x0*', 'coarse*']", "nside 8"),
        ("simulations = ['x0*', 'turned*']", "equatorial"),
    ],
)
def test_a_mistake_in_the_patterns_is_named(text, cause):
    for seed, name in enumerate(["x0", "x1", "y0", "y1"], 2):
        write_map(f"{name}.fits", seed)
    write_map("coarse.fits", 0, nside=8)
    write_map("turned.fits", 0, coord="C")
    with pytest.raises(ValueError, match=cause):
        read(MAPS + text).load()
