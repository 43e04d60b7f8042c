"""A band must not depend on which other bands were asked for."""

import healpy as hp
import numpy as np
import pytest
from support.brute_force import disc
from support.maps.healpix import healpy_alm, healpy_map

import purecl_nb as pcl

PLANCK, WMAP = pcl.Theory.planck2018(), pcl.Theory.fiducial()


@pytest.mark.filterwarnings("error")  # no guard band may be warned of
@pytest.mark.parametrize("depth", [5.75, 0.3])
def test_more_bands_above_change_nothing_and_bb_needs_no_ee_window(depth):
    holes = [
        disc(128, x, y - 20, 0.9)
        for x, y in np.random.default_rng(1).uniform(-7, 7, (6, 2))
    ]
    pixels = np.setdiff1d(disc(128, 0, -20, 10), np.concatenate(holes))
    noise = depth / hp.nside2resol(128, arcmin=True)
    survey = pcl.Survey.from_pixels(128, pixels, noise, fwhm=36.0, pixel_window=False)
    theory, results = pcl.Theory(PLANCK.ee, PLANCK.bb / 10), []
    for edges in [150, 200, 270], [150, 200, 270, 330]:
        estimator = pcl.Estimator(
            pcl.optimize_weights(survey, theory, pcl.Bands(edges), share=1)
        )
        errors = estimator.covariance(theory, eb=False, accuracy=0.04).errors
        results.append(np.array([estimator.expected(theory), errors])[:, :2, :2])
        for sky in theory, pcl.Theory(WMAP.ee, WMAP.bb / 10):
            own = estimator.windows[1, :, 1] @ sky.bb[: survey.lmax + 1]
            print(
                "EE left in BB:",
                ((own - estimator.expected(sky).bb) / errors.bb).round(3),
            )
            assert np.abs((own - estimator.expected(sky).bb) / errors.bb).max() < 0.2
    (mean, error), (other_mean, other_error) = results
    print(((mean - other_mean) / error).round(3), (error / other_error).round(3))
    assert np.abs((mean - other_mean) / error).max() < 0.2
    assert error == pytest.approx(other_error, rel=0.1)


def small_disc(radius, deep_radius):
    """A disc whose pixels past `deep_radius` are a thousand times as noisy."""
    pixels = disc(32, 0, 0, radius)
    sigma = np.where(np.isin(pixels, disc(32, 0, 0, deep_radius)), 0.02, 20)
    return pcl.Survey.from_pixels(32, pixels, sigma, fwhm=120, pixel_window=False)


@pytest.mark.filterwarnings("error")
def test_a_narrow_lower_guard_neither_swells_the_errors_nor_brings_a_bias():
    survey, errors = small_disc(11.3, 11.3), []
    for first in 2, 5, 3:
        bands = pcl.Bands([first, 35, 64])
        estimator = pcl.Estimator(pcl.optimize_weights(survey, PLANCK, bands))
        errors.append(np.array(estimator.covariance(PLANCK, accuracy=0.05).errors))
    assert np.allclose(np.divide(errors, errors[0]), 1, atol=0.4)

    rng, count, found = np.random.default_rng(0), 100, []
    for _ in range(count):
        sky = healpy_map(healpy_alm(rng, survey.lmax), PLANCK.ee, PLANCK.bb, 32, 120)
        found.append(estimator(sky + 0.02 * rng.normal(size=sky.shape)).bb)
    pulls = (found - estimator.expected(PLANCK).bb) / errors[-1][1]
    assert np.all(abs(pulls.mean(axis=0)) < 3.5 / count**0.5)
    assert np.all(abs(pulls.std(axis=0) - 1) < 0.3)


def test_bands_that_the_deep_area_cannot_tell_apart_are_warned_of():
    weights = pcl.optimize_weights(small_disc(45, 6), PLANCK, pcl.Bands([5, 35, 64]))
    with pytest.warns(pcl.PureclWarning, match="ill-conditioned.*band 2-5.*l = 2"):
        pcl.Estimator(weights)
