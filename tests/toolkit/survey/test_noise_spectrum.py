import healpy as hp
import numpy as np
import pytest
from astropy import units as u

import purecl_nb as pcl
from purecl_nb.toolkit.model.noise import Noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ONE = np.ones(12 * 16**2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"knee": 50}, "both a knee and a slope"),
        ({"knee": 50, "slope": 2.5}, "slope negative"),
        ({"knee": 5, "slope": -2, "noise_spectrum": ONE}, "either a knee"),
        ({"noise_spectrum": -ONE}, "positive and finite"),
        ({"noise_spectrum": 1e-6 * ONE}, "tend to about 1"),
        ({"noise_spectrum": ONE * u.uK**2}, "is in 'uK2'"),
    ],
)
def test_bad_red_noise_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        pcl.Survey(ONE, **options)


def test_a_matrix_that_is_no_covariance_is_refused():
    with pytest.raises(ValueError, match="not a covariance"):
        pcl.Survey.from_pixels(16, [1, 2], [[1, 1], [0, 2], [1, 1]])


def test_a_measured_spectrum_may_dip_under_the_white_level():
    spectrum = 1 + 3 * np.exp(-np.arange(48) / 4) - 0.5 * (np.arange(48) // 8 == 2)
    survey = pcl.Survey(ONE, noise_spectrum=spectrum, pixel_window=False)
    noise = Noise(survey)
    assert (noise.white[0, 0] + noise.red / survey.pixel_area)[2:] == pytest.approx(
        spectrum[2:]
    )
    bands = pcl.Bands([8, 16, 24])
    estimator = pcl.Estimator(pcl.pure_weights(survey, ONE, bands, counterterms=False))
    sky = pcl.Theory(*2 * [survey.pixel_area * spectrum])
    assert estimator.noise_bias.bb == pytest.approx(
        estimator.expected(sky).bb, rel=0.01
    )


ELL = np.arange(3001).clip(min=2)
RED = 1 + (ELL / 50) ** -2.5


def with_spectrum(spectrum, nside=64):
    options = {"noise_spectrum": spectrum, "pixel_window": False}
    return pcl.Survey.from_pixels(nside, np.arange(100), 1, **options)


@pytest.mark.parametrize("nside", [16, 64, 512])
@pytest.mark.parametrize(
    ("spectrum", "cause"),
    [
        (2.6**2 + 0 * RED, "levels off at 6.76"),
        (2.6**2 * RED, "levels off"),
        (0.7**2 * RED, "levels off"),
        (5.7e-7 * ELL * (ELL + 1) / 2 / np.pi, "D_l"),
        (1e-3 * ELL * (ELL + 1), "D_l"),
        (RED[:300] / hp.gauss_beam(np.radians(1.5), 299) ** 2, "beam divided out"),
    ],
)
def test_a_spectrum_that_is_not_relative_does_not_pass_silently(spectrum, cause, nside):
    with pytest.raises((UserWarning, ValueError), match=cause):
        with_spectrum(spectrum, nside)


@pytest.mark.parametrize("nside", [16, 64, 512])
@pytest.mark.parametrize("length", [48, 3001])
@pytest.mark.parametrize(
    "spectrum",
    [
        RED,
        1 + (ELL / 200) ** -1.0,
        ELL**2 / (ELL**2 + 10**2),  # as after a high-pass filter
        RED * np.random.default_rng(0).chisquare(20 * ELL) / (20 * ELL),
    ],
)
def test_a_right_spectrum_draws_no_warning(spectrum, length, nside):
    found = with_spectrum(spectrum[:length], nside).noise_spectrum
    assert found[2:48] == pytest.approx(spectrum[2:48])


def test_columns_of_ee_and_bb(tmp_path):
    path, header = tmp_path / "nl.txt", "ell N_EE N_BB"
    np.savetxt(path, np.c_[ELL, RED, RED][2:], header=header)
    assert with_spectrum(path).noise_spectrum == pytest.approx(RED[:192])
    np.savetxt(path, np.c_[ELL, 1.5 * RED - 0.5, RED][2:], header=header)
    with pytest.warns(UserWarning, match="EE differs from that in BB by up to 50%"):
        assert with_spectrum(path).noise_spectrum == pytest.approx(RED[:192])
    np.savetxt(path, np.c_[ELL, RED][2:], header="ell N_l [uK^2]")
    with pytest.raises(ValueError, match="must be a pure number"):
        with_spectrum(path)


def test_one_column_must_show_where_it_starts(tmp_path):
    np.savetxt(path := tmp_path / "nl.txt", np.r_[0, 0, RED[2:]])
    assert with_spectrum(path).noise_spectrum == pytest.approx(RED[:192])
    np.savetxt(path, RED[2:])
    with pytest.raises(ValueError, match="add a column of l"):
        with_spectrum(path)
