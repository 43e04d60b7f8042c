"""A band must not depend on which other bands were asked for."""

import healpy as hp
import numpy as np
import pytest
from support.brute_force import disc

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
