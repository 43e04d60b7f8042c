import healpy as hp
import numpy as np
import pytest

import purecl_nb as pcl
from purecl_nb.core.bands import narrowest_band, with_guards
from purecl_nb.toolkit.survey.default_bands import default_bands


@pytest.mark.parametrize("radius", [4, 10, 40, 180])
@pytest.mark.parametrize("fwhm", [0, 90])
def test_default_bands_are_few_and_allowed(radius, fwhm):
    pixels = hp.query_disc(128, (1, 0, 0), np.radians(radius))
    survey = pcl.Survey.from_pixels(128, pixels, 1, fwhm=fwhm, pixel_window=False)
    bands = default_bands(survey)
    with_guards(survey, bands)
    top = bands.edges[-1]
    assert len(bands) <= 12 and top <= 256 and survey.beam[top - 1] >= 0.2


@pytest.mark.parametrize("radius", [10, 40])
def test_a_band_can_be_made_to_end_at_any_multipole(radius):
    pixels = hp.query_disc(64, (1, 0, 0), np.radians(radius))
    survey = pcl.Survey.from_pixels(64, pixels, 1, pixel_window=False)
    usual = default_bands(survey)
    for edge in range(usual.edges[0] + narrowest_band(survey), 129):
        bands = default_bands(survey, edge)
        with_guards(survey, bands)
        assert edge in bands.edges and abs(len(bands) - len(usual)) <= 1
    assert default_bands(survey, 500) == default_bands(survey, usual.edges[1]) == usual


@pytest.mark.parametrize("nside", [64, 128, 256])
def test_the_guard_of_aliased_maps_ends_before_the_grid_folds(nside):
    pixels = hp.query_disc(nside, (1, 0, 0), np.radians(25))
    survey = pcl.Survey.from_pixels(nside, pixels, 1)
    bands = default_bands(survey)
    assert 1.7 * nside < bands.edges[-1] <= 2.3 * nside - bands.widths[-1]
