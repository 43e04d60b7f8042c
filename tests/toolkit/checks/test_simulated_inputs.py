"""Noise maps and simulations are checked for their unit and level, as the data are."""

from contextlib import nullcontext
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from pixell import curvedsky, enmap
from support.maps import car
from support.maps.healpix import PLANCK, small_map_maker

import purecl_nb as pcl
from purecl_nb.toolkit.channels import noise_maps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MAKER, BANDS = small_map_maker(), pcl.Bands([15, 35, 55])
SURVEY = MAKER.plain
WEIGHTS = pcl.pure_weights(SURVEY, pcl.taper(SURVEY, edge=8), BANDS)


@pytest.fixture(autouse=True)
def rng(monkeypatch, tmp_path):
    monkeypatch.setattr(noise_maps, "FEWEST_SKIES", 10)
    monkeypatch.setattr(noise_maps, "SKIES_PER_BANDPOWER", 1)
    monkeypatch.chdir(tmp_path)
    return np.random.default_rng(0)


def noise(rng, factor=1.0):
    return factor * SURVEY.expand(SURVEY.noise) * rng.normal(size=(2, 12 * 32**2))


def splits(rng, count, factor=1.0):
    sky = MAKER.sky(rng, PLANCK.ee, PLANCK.bb)
    return [sky + noise(rng, factor) for _ in range(count)]


def save(path, qu, unit="uK"):
    hp.write_map(path, qu, column_names=["Q", "U"], column_units=unit, dtype=float)
    return path


def test_noise_maps_in_kelvin_draw_each_warning_once(rng):
    paths = [[save(f"{i}.fits", noise(rng, 1e-6), None)] for i in range(10)]
    with pytest.warns(UserWarning) as caught:
        pcl.measured_covariance(
            pcl.Estimator(WEIGHTS), splits(rng, 1), PLANCK, noise=paths
        )
    no_unit, too_faint, unlike_the_data = (str(x.message) for x in caught)
    assert "gives no unit" in no_unit and "9 more like it" in no_unit
    assert "check the map's unit" in too_faint and "9 more like it" in too_faint
    assert "times the noise power that is subtracted" in unlike_the_data


@pytest.mark.parametrize("factor", [0.5, 1.5])
@pytest.mark.parametrize("described", ["one survey", "their mean", "each split"])
def test_noise_maps_are_held_to_the_splits_and_not_to_the_model(described, factor, rng):
    true = 2.5 * (2**0.5 if described == "their mean" else 1)  # of the model's RMS
    maps = splits(rng, 2, true)

    def errors(level):
        flips = [[noise(rng, level) for _ in "ab"] for _ in range(10)]
        if described == "one survey":
            return pcl.measured_covariance(
                pcl.Estimator(WEIGHTS), maps, PLANCK, noise=flips
            )
        channel = SURVEY if described == "their mean" else [SURVEY, SURVEY]
        joint = pcl.JointEstimator(WEIGHTS, {"a": channel})
        return joint.covariance(joint({"a": maps}), noise=[{"a": x} for x in flips])

    errors(true)
    with pytest.warns(UserWarning, match="that the splits show") as caught:
        errors(factor * true)
    ratio = float(str(caught[-1].message).split(" hold ")[1].split()[0])
    assert ratio == pytest.approx(factor**2, rel=0.25)


def test_a_file_is_not_crossed_with_itself(rng):
    estimator, (qu,) = pcl.Estimator(WEIGHTS), splits(rng, 1)
    path, copy = save("map.fits", qu), save("copy.fits", qu)
    for other in path, copy, pcl.read_qu(path):
        with pytest.raises(ValueError, match="not independent"):
            estimator(path, other)


def test_pairs_that_hold_the_pixel_window_are_noticed_and_the_remedy_works(rng):
    """Point samples go in. Pixel averages, less each row's mean, come out."""
    geometry = car.cut_out(2, 30)
    fine = enmap.upgrade_geometry(*geometry, 3)
    ivar, bands = car.inverse_variance(geometry, 30, 2.0, ()), pcl.Bands([15, 35, 55])
    beam = hp.gauss_beam(np.radians(3), 89)

    def pair(kind):
        cl = np.zeros((2, 2, 90))
        cl[kind, kind] = [PLANCK.ee, PLANCK.bb][kind][:90] * beam**2
        alm = curvedsky.rand_alm(cl, seed=int(rng.integers(2**31)))
        points, finer = (
            curvedsky.alm2map(alm, enmap.zeros((2, *shape), wcs), spin=2)
            for shape, wcs in (geometry, fine)
        )
        binned = np.array(enmap.downgrade(finer, 3))
        return points, binned, binned - binned.mean(axis=-1, keepdims=True)

    e, b = ([pair(kind) for _ in range(12)] for kind in (0, 1))

    def mean_ee(before, **options):
        pairs = ([(x[before], x[2]) for x in skies] for skies in (e, b))
        options |= {"unit": "uK^-2", "fwhm": 180, "filter": pcl.SimulatedFilter(*pairs)}
        survey = pcl.Survey(ivar, **options)
        weights = pcl.pure_weights(survey, pcl.taper(survey, edge=12), bands)
        estimator = pcl.Estimator(weights)
        return np.mean([estimator(x[2], x[2]).ee for x in e], axis=0)

    right = mean_ee(before=1, aliasing=False)
    with pytest.warns(UserWarning, match="already hold the window"):
        assert mean_ee(before=0, aliasing=False)[-1] > 1.1 * right[-1]
    assert mean_ee(before=0, pixel_window=False) == pytest.approx(right, rel=0.02)


def test_a_simulated_filter_checks_its_noise_maps(rng):
    e, b = MAKER.pairs("e", 8), MAKER.pairs("b", 8)
    in_kelvin = [1e-6 * MAKER.noise(rng) for _ in range(8)]
    MAKER.survey(pcl.SimulatedFilter(e, b, noise=in_kelvin, unit="K"))
    with pytest.warns(UserWarning, match=r"noise\[0\]: .* unit .* 7 more like it"):
        MAKER.survey(pcl.SimulatedFilter(e, b, noise=in_kelvin))


@pytest.mark.parametrize(
    ("key", "scale", "noisiness", "cause"),
    [
        ("simulations", 1, 1, None),
        ("simulations", 1, 0.5, r"hold 0.2\d times the data's power"),
        ("simulations", 1e-3, 1, "unit"),
        ("noise_maps", 1e-3, 1, "check the map's unit"),
    ],
)
def test_settings_check_simulations_before_any_long_work(
    key, scale, noisiness, cause, rng
):
    hp.write_map("hits.fits", SURVEY.expand(np.ones(SURVEY.pixels.size)), dtype=float)
    for name, qu in zip("ab", splits(rng, 2), strict=True):
        save(f"{name}.fits", qu)
    for number in range(21):
        for name, qu in zip("ab", splits(rng, 2, noisiness), strict=True):
            save(f"{name}_{number}.fits", scale * qu)
    Path("s.toml").write_text(
        "hits = 'hits.fits'\ndepth = 2.5\nfwhm = 120\nbands = [15, 55]\n"
        f"maps = ['a.fits', 'b.fits']\n{key} = ['a_*', 'b_*']"
    )
    with pytest.warns(UserWarning, match=cause) if cause else nullcontext():
        pcl.Settings.read("s.toml").load()
