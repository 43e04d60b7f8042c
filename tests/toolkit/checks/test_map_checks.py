"""Maps that contradict their description give a warning, and right ones give none."""

import warnings

import healpy as hp
import numpy as np
import pytest
from pixell import curvedsky, enmap
from support.brute_force import disc
from support.maps.healpix import healpy_alm, healpy_map, red_noise, scan_filter

import purecl_nb as pcl

PLANCK, PIXELS = pcl.Theory.planck2018(), disc(32, 0, -10, 30)
BANDS, OPTIONS = pcl.Bands([10, 25, 40, 55]), {"fwhm": 120.0, "pixel_window": False}
ELL = np.arange(PLANCK.lmax + 1).clip(min=2)
DUST, SIGMA = 2 * np.pi / (ELL * (ELL + 1)) * (ELL / 80) ** -0.3, 0.04
SURVEY = pcl.Survey.from_pixels(32, PIXELS, SIGMA, **OPTIONS)


@pytest.fixture(scope="module")
def weights():
    return pcl.optimize_weights(SURVEY, PLANCK, BANDS)


def sky(rng, dust=0.0):
    ee, bb = PLANCK.ee + 2 * dust * DUST, PLANCK.bb + dust * DUST
    return healpy_map(healpy_alm(rng, 95), ee, bb, 32, 120.0)


def noisy(rng, qu, factor=1.0):
    return qu + factor * SIGMA * rng.normal(size=qu.shape)


def warned(call, *maps):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*maps)
    return " ".join(str(x.message) for x in caught)


@pytest.mark.parametrize("dust", [0, 0.003, 0.1, 10])
def test_right_maps_give_no_warning_however_dusty(weights, dust):
    rng, estimator = np.random.default_rng(0), pcl.Estimator(weights)
    joint = pcl.JointEstimator(weights, {"a": SURVEY, "b": SURVEY})
    for _ in range(15):
        cmb = sky(rng)
        dusty = cmb + healpy_map(
            healpy_alm(rng, 95), 2 * dust * DUST, dust * DUST, 32, 120.0
        )
        assert not warned(estimator, noisy(rng, dusty))
        skies = {"a": cmb, "b": dusty}
        maps = {x: [noisy(rng, qu, 2**0.5) for _ in "12"] for x, qu in skies.items()}
        assert not warned(joint, maps)


def test_the_iau_sign_of_u_is_named(weights):
    rng = np.random.default_rng(0)
    text = warned(pcl.Estimator(weights), noisy(rng, sky(rng)) * [[1], [-1]])
    assert "IAU convention" in text and "noise" not in text


@pytest.fixture(scope="module")
def shallow():
    """An estimator for a wide survey with five times the noise, which shows it well."""
    survey = pcl.Survey.from_pixels(32, disc(32, 0, -10, 60), 5 * SIGMA, **OPTIONS)
    return pcl.Estimator(pcl.pure_weights(survey, pcl.taper(survey, edge=10), BANDS))


@pytest.mark.parametrize("factor", [0.5, 1.6])
def test_a_wrong_depth_shows_at_small_scales(weights, factor):
    rng = np.random.default_rng(0)
    text = warned(pcl.Estimator(weights), noisy(rng, sky(rng), factor))
    level = float(text.split("small scales hold ")[1].split()[0])
    assert level == pytest.approx(factor**2, rel=0.35)


@pytest.mark.parametrize("factor", [0.7, 1.15, 2**0.5])
def test_more_modes_show_a_smaller_error_in_the_depth(shallow, factor):
    rng = np.random.default_rng(0)
    text = warned(shallow, noisy(rng, sky(rng), 5 * factor))
    level = float(text.split("small scales hold ")[1].split()[0])
    assert level == pytest.approx(factor**2, rel=0.15)
    assert ("describes temperature" in text) == (factor > 1.4)


def test_two_splits_show_twice_the_noise_under_any_sky(weights):
    rng, estimator = np.random.default_rng(0), pcl.Estimator(weights)
    qu = sky(rng, dust=1)
    assert not warned(estimator, *(noisy(rng, qu) for _ in "ab"))
    text = warned(estimator, *(noisy(rng, qu, 2**0.5) for _ in "ab"))
    assert "describes temperature" in text


def test_a_channel_in_another_frame_does_not_correlate(weights):
    rng = np.random.default_rng(0)
    e, b = healpy_alm(rng, 95)
    _, *turned = hp.Rotator(coord="CG").rotate_alm(np.array([0 * e, e, b]))
    skies = {
        name: healpy_map(np.array(alm), PLANCK.ee, PLANCK.bb, 32, 120.0)
        for name, alm in [("ground", (e, b)), ("space", turned)]
    }
    maps = {x: [noisy(rng, qu, 2**0.5) for _ in "12"] for x, qu in skies.items()}
    text = warned(pcl.JointEstimator(weights, dict.fromkeys(skies, SURVEY)), maps)
    assert "ground and space share only" in text and "frame" in text


@pytest.mark.parametrize("qml", [False, True])
def test_sky_in_a_difference_is_told_from_more_noise(qml):
    rng, scans = (
        np.random.default_rng(0),
        [scan_filter(32, PIXELS, 2, tilt=x) for x in (30, -30)],
    )
    survey = pcl.Survey.from_pixels(32, PIXELS, SIGMA / 4, filter=scans[0], **OPTIONS)
    weights = pcl.optimize_weights(survey, PLANCK, BANDS)
    estimator = pcl.Estimator(weights, probes=10)
    if qml:
        estimator = pcl.QMLEstimator(weights, PLANCK, below=25, probes=10)

    def through(scan, qu):
        return (scan @ qu.ravel()).reshape(2, -1)

    for _ in range(5):
        qu = sky(rng)
        unequal = [through(scan, noisy(rng, qu, 0.25)) for scan in scans]
        assert "so it holds sky" in warned(estimator, *unequal)
        red = [qu + SIGMA / 2 * red_noise(rng, 32, 95, 40, -2) for _ in "12"]
        assert not warned(estimator, *(through(scans[0], x) for x in red))


@pytest.mark.parametrize("qml", [None, 55])
def test_the_angle_of_polarisation_comes_back_in_every_band(weights, qml):
    """Through the windows, and on skies that are each turned both ways."""
    estimator = pcl.Estimator(weights)
    if qml:
        estimator = pcl.QMLEstimator(weights, PLANCK, below=qml)
    turn = np.radians(2 * 3.0)
    ee, bb = PLANCK.ee[:96], PLANCK.bb[:96]
    cos, sin = np.cos(turn), np.sin(turn)
    spectra = [
        cos**2 * ee + sin**2 * bb,
        cos**2 * bb + sin**2 * ee,
        sin * cos * (ee - bb),
    ]
    through_windows = np.tensordot(estimator.windows, spectra)

    rng, found = np.random.default_rng(0), []
    for _ in range(100):
        q, u = sky(rng)
        plus, minus = ((q + 1j * u) * np.exp(1j * x) for x in (turn, -turn))
        one, other = (
            np.array(estimator(*2 * [[p.real, p.imag]])) for p in (plus, minus)
        )
        found.append((one + other * [[1], [1], [-1]]) / 2)

    def angle(spectra):
        ee, bb, eb = spectra
        return np.degrees(np.arctan(2 * eb / (ee - bb))) / 4

    assert angle(through_windows) == pytest.approx(np.full(3, 3.0), rel=0.03)
    by_ten = [angle(x.mean(axis=0)) for x in np.split(np.array(found), 10)]
    error = np.std(by_ten, axis=0, ddof=1) / np.sqrt(10)
    assert np.all(
        np.abs(angle(np.mean(found, axis=0)) - angle(through_windows)) < 4 * error
    )
    assert error[1:].max() < 0.02


@pytest.mark.parametrize("dust", [0, 0.01])
def test_one_deep_car_map_shows_that_its_noise_is_that_of_temperature(dust):
    shape, wcs = enmap.geometry(np.radians([[-60, 80], [20, -80]]), res=np.radians(1.5))
    rms = 1.5 * np.radians(1 / 60) / np.sqrt(enmap.pixsizemap(shape, wcs))
    survey = pcl.Survey(rms**-2, unit="uK^-2", fwhm=100, pixel_window=False)
    window, bands = pcl.taper(survey, edge=10), pcl.Bands([20, 40, 60, 80, 100])
    estimator = pcl.Estimator(pcl.pure_weights(survey, window, bands))
    spectra, size = np.zeros((3, 3, survey.lmax + 1)), survey.lmax + 1
    spectra[1, 1] = (PLANCK.ee + 2 * dust * DUST)[:size] * survey.beam**2
    spectra[2, 2] = (PLANCK.bb + dust * DUST)[:size] * survey.beam**2

    rng, named = np.random.default_rng(0), {1: 0, 2: 0}
    for seed in range(10):
        qu = curvedsky.rand_map((3, *shape), wcs, spectra, seed=seed)
        for factor in named:
            noise = factor**0.5 * rms * rng.normal(size=qu.shape)
            named[factor] += "describes temperature" in warned(estimator, qu + noise)
    assert named[1] == 0
    assert named[2] >= 5 or dust  # which hides it
