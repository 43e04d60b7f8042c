"""The file of several channels, used as a likelihood code would use it."""

from itertools import combinations_with_replacement
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import sacc
from support.maps.healpix import healpy_alm, healpy_map, red_noise

import purecl_nb as pcl

PLANCK, BANDS, LMAX = pcl.Theory.planck2018(), pcl.Bands([15, 30, 45, 60]), 70
ELL = np.arange(PLANCK.lmax + 1).clip(min=2)
DUST = 2e-6 * (ELL / 40) ** -2.2
CHANNELS = {"f220": (220, 8.0, 60.0), "f090": (90, 0.5, 120.0)}  # GHz, dust, FWHM
SKY = {
    (a, b): pcl.Theory(PLANCK.ee + 2 * dust, PLANCK.bb + dust)
    for a, b in combinations_with_replacement(CHANNELS, 2)
    for dust in [CHANNELS[a][1] * CHANNELS[b][1] * DUST]
}
GHZ = {name: row[0] for name, row in CHANNELS.items()}


@pytest.fixture(scope="module")
def analysis():
    hits = np.clip(hp.pix2vec(32, np.arange(12 * 32**2))[0] - 0.3, 0, None)
    options = {
        "depth": 2.0,
        "pixel_window": False,
        "lmax": LMAX,
        "knee": 20,
        "slope": -2.5,
    }
    surveys = {
        name: pcl.Survey.from_hits(hits, fwhm=fwhm, mask=hits > 0.1, **options)
        for name, (_, _, fwhm) in CHANNELS.items()
    }
    joint = pcl.JointEstimator(
        pcl.optimize_weights(surveys["f090"], PLANCK, BANDS), surveys
    )
    return joint, joint.covariance(SKY, splits=2, accuracy=0.05)


def measure(joint, r, seed):
    rng, maps = np.random.default_rng(seed), {}
    cmb, dust = healpy_alm(rng, LMAX), healpy_alm(rng, LMAX)
    for name, (_, scale, fwhm) in CHANNELS.items():
        sky = healpy_map(cmb, PLANCK.ee, PLANCK.bb + r * PLANCK.bb_tensor, 32, fwhm)
        sky += scale * healpy_map(dust, 2 * DUST, DUST, 32, fwhm)
        sigma = np.sqrt(2) * joint.surveys[name].expand(joint.surveys[name].noise)
        maps[name] = [sky + sigma * red_noise(rng, 32, LMAX, 20, -2.5) for _ in "12"]
    return joint(maps)


def fit(path):
    """Return r and its error, with the dust free, from `sacc` and its windows alone."""
    data = sacc.Sacc.load_fits(str(path))
    data.keep_selection("cl_bb")
    scale = {row[0]: row[1] for row in CHANNELS.values()}
    model = np.zeros((3, len(data.mean)))
    for a, b in combinations_with_replacement(sorted(data.tracers), 2):
        rows = data.indices("cl_bb", (a, b))
        window = data.get_bandpower_windows(rows)
        dust = np.prod(
            [
                scale[round(t.nu[t.bandpass.argmax()])]
                for t in (data.tracers[a], data.tracers[b])
            ]
        )
        spectra = np.array([PLANCK.bb, PLANCK.bb_tensor, dust * DUST])
        model[:, rows] = spectra[:, window.values] @ window.weight
    weighted = np.linalg.solve(data.covariance.dense, model[1:].T).T
    inverse = np.linalg.inv(weighted @ model[1:].T)
    return (inverse @ weighted @ (data.mean - model[0]))[0], inverse[0, 0] ** 0.5


@pytest.mark.parametrize("r", [0, 0.01])
def test_a_fit_with_sacc_alone_recovers_r(tmp_path, analysis, r):
    (joint, covariance), path, fits = analysis, tmp_path / "spectra.fits", []
    for seed in range(16):
        spectra = measure(joint, r, [seed, r > 0])
        pcl.write_sacc(
            path, joint, spectra, covariance, content="cross", bandpasses=GHZ
        )
        fits.append(fit(path))
    values, errors = np.transpose(fits)
    error = max(values.std(ddof=1), errors[0]) / 4
    print(f"r = {values.mean():.4f} +- {error:.4f}; one sky's error is {errors[0]:.4f}")
    assert error < 0.001 and values.mean() == pytest.approx(r, abs=3 * error)


def test_the_layout_and_companions_are_those_that_bbpower_reads(tmp_path, analysis):
    (joint, covariance), path = analysis, tmp_path / "cells.fits"
    spectra = measure(joint, 0, 0)
    np.savetxt(tmp_path / "band.txt", [[200, 0.1], [220, 1], [240, 0.2]])
    options = {"bandpasses": GHZ | {"f220": tmp_path / "band.txt"}, "fiducial": SKY}
    pcl.write_sacc(path, joint, spectra, covariance, content="cross", **options)
    data, noise, fiducial = (
        sacc.Sacc.load_fits(str(tmp_path / f"cells{x}.fits"))
        for x in ("", "_noise", "_fiducial")
    )
    assert [type(t).__name__ for t in data.tracers.values()] == 2 * ["NuMapTracer"]
    band = data.tracers["f220"]
    stored_response = np.interp([199, 200, 210, 220, 240, 241], band.nu, band.bandpass)
    assert stored_response == pytest.approx([0, 0.1, 0.55, 1, 0.2, 0])
    assert len(data.mean) == 10 * len(BANDS) == len(data.covariance.dense)
    assert len({len(point.tags["window"].values) for point in data.data}) == 1
    pair = "f090", "f220"  # in alphabetical order, unlike the estimator's
    for name in "ee", "bb", "eb", "be":
        ell, values, block = data.get_ell_cl(f"cl_{name}", *pair, return_cov=True)
        np.testing.assert_array_equal(
            [ell, values], [BANDS.ell, getattr(spectra[pair], name)]
        )
        assert np.diag(block) ** 0.5 == pytest.approx(
            getattr(covariance.errors[pair], name)
        )
    assert not noise.get_ell_cl("cl_bb", *pair)[1].any()
    assert noise.get_ell_cl("cl_bb", "f090", "f090")[1] == pytest.approx(
        spectra.noise["f090"].bb
    )
    assert fiducial.get_ell_cl("cl_bb", *pair)[1] == pytest.approx(
        joint.expected(SKY)[pair].bb
    )

    stored = pcl.read_sacc(path)
    for key in spectra:
        np.testing.assert_array_equal(stored.spectra[key], spectra[key])
    labels = (*pair, "eb"), ("f220", "f220", "bb")
    np.testing.assert_array_equal(
        stored.covariance.block(*labels), covariance.block(*labels)
    )
    assert stored.windows[*pair, "bb"] @ SKY["f220", "f090"].bb[
        : LMAX + 1
    ] == pytest.approx(joint.expected(SKY)[pair].bb, rel=0.01)


def test_windows_end_where_they_have_fallen_to_nothing(tmp_path):
    survey = pcl.Survey(
        np.where(np.arange(12 * 64**2) < 12000, 0.1, 0), pixel_window=False
    )
    weights = pcl.pure_weights(
        survey, pcl.taper(survey, edge=25), pcl.Bands([15, 30, 45])
    )
    joint, path = pcl.JointEstimator(weights, {"f": survey}), tmp_path / "spectra.fits"
    mean, covariance = (
        joint.expected(PLANCK),
        joint.covariance(PLANCK, accuracy=0.2, eb=False),
    )
    pcl.write_sacc(
        path, joint, mean, covariance, content="expected", bandpasses={"f": 90}
    )
    window = pcl.read_sacc(path).windows["f", "f", "bb"]
    assert window.shape[1] < survey.lmax / 2
    offset = window @ PLANCK.bb[: window.shape[1]] - mean["f", "f"].bb
    assert np.abs(offset / covariance.errors["f", "f"].bb).max() < 0.01


@pytest.mark.parametrize(
    ("bandpasses", "cause"),
    [
        (None, "each channel's frequency"),
        ({"f090": 90}, "must name"),
        (GHZ | {"f090": 9e10}, "in GHz"),
    ],
)
def test_missing_and_wrong_frequencies_are_refused(
    tmp_path, analysis, bandpasses, cause
):
    joint, covariance = analysis
    with pytest.raises(ValueError, match=cause):
        pcl.write_sacc(
            tmp_path / "x.fits",
            joint,
            joint.expected(SKY),
            covariance,
            content="expected",
            bandpasses=bandpasses,
        )
    assert not list(tmp_path.iterdir())


def test_odd_names_stay_text_and_a_response_to_temperature_is_converted(tmp_path):
    survey = pcl.Survey.from_pixels(8, np.arange(200), 1, pixel_window=False)
    weights = pcl.pure_weights(survey, pcl.taper(survey, edge=25), pcl.Bands([6, 12]))
    joint = pcl.JointEstimator(weights, {90: survey, "_lf_": survey})
    results = joint.expected(PLANCK), joint.covariance(PLANCK, accuracy=0.3)
    options = {
        "bandpasses": {90: ([80, 100], [1, 1]), "_lf_": 30},
        "content": "expected",
    }
    path = tmp_path / "s.fits"
    pcl.write_sacc(path, joint, *results, bandpass_response="antenna", **options)
    assert pcl.read_sacc(path).spectra["90", "_lf_"].bb == results[0][90, "_lf_"].bb
    band = sacc.Sacc.load_fits(str(path)).tracers["90"]
    low, high = np.interp([80, 100], band.nu, band.bandpass)
    assert low / high == pytest.approx(1.5625)


def test_version_2_stays_readable():
    stored = pcl.read_sacc(Path(__file__).parents[2] / "stored/spectra_v2.fits.gz")
    pair = "f090", "f220"
    assert stored.content == "expected" and len(stored.spectra) == 3
    assert stored.spectra.bands == pcl.Bands([6, 12, 18]) and len(stored.windows) == 10
    assert stored.spectra[pair].bb == pytest.approx([8.482367531e-5, 6.468777786e-5])
    assert stored.covariance.errors[pair].be == pytest.approx([0.11684384, 0.26723624])
    assert np.linalg.eigvalsh(stored.covariance.matrix).min() > 0
    window = stored.windows[*pair, "ee"]
    mean = window @ PLANCK.ee[: window.shape[1]]
    assert mean == pytest.approx(stored.spectra[pair].ee, rel=0.02)
