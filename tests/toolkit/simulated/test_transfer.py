"""What pairs of skies say of a filter whose effect is known exactly."""

import numpy as np
from support.maps.healpix import small_map_maker

import purecl_nb as pcl

PLANCK, BANDS = pcl.Theory.planck2018(), pcl.Bands([15, 30, 45])


def test_a_filter_that_halves_the_map_is_undone_in_every_spectrum():
    maker = small_map_maker()
    e, b = ([(sky, sky / 2) for sky, _ in maker.pairs(kind, 12)] for kind in "eb")
    halving = maker.survey(pcl.SimulatedFilter(e=e, b=b))
    weights = pcl.optimize_weights(maker.plain, PLANCK, BANDS)
    corrected = pcl.Estimator(pcl.Weights(halving, BANDS, weights.sets))

    # Turning the polarisation gives the sky a large EB.
    q, u = maker.sky(np.random.default_rng(5), PLANCK.ee, PLANCK.bb)
    turned = np.array([0.96 * q - 0.28 * u, 0.28 * q + 0.96 * u])
    noise = [maker.noise(np.random.default_rng(seed)) for seed in (1, 2)]
    maps = [turned + one for one in noise]
    truth = pcl.Estimator(weights)(*maps)
    assert np.all(abs(truth.eb) > 0.1 * truth.ee)
    assert np.allclose(corrected(*(x / 2 for x in maps)), truth, rtol=1e-3, atol=0)
