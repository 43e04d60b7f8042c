import healpy as hp
import numpy as np
import pytest
from support.surveys.uneven import THEORY, uneven_patch

import purecl_nb as pcl


def test_healpy_finds_the_input_spectra():
    survey = pcl.Survey(np.ones(12 * 64**2), fwhm=60.0, pixel_window=False, lmax=100)
    qu = pcl.simulate(survey, THEORY, seed=0, noise=False)
    measured = hp.anafast([0 * qu[0], *qu], lmax=100)[1:3, 2:]
    ratio = np.average(
        measured / survey.signal(THEORY)[:, 2:], axis=1, weights=np.arange(2.5, 101)
    )
    assert ratio == pytest.approx(1, abs=4 * np.sqrt(2) / 100)


def test_noise_has_the_survey_s_level_and_the_rest_is_nan():
    survey = uneven_patch(64, 20, 2.0)
    noisy, clean = (
        pcl.simulate(survey, THEORY, seed=0, noise=x) for x in (True, False)
    )
    assert np.std(survey.cut(noisy - clean) / survey.noise) == pytest.approx(
        1, abs=0.06
    )
    assert np.array_equal(np.isnan(noisy[0]), np.isinf(survey.sigma))
