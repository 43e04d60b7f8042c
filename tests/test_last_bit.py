"""No seeded result may hang on a sign, an order or a tie that rounding decides."""

import numpy as np
import pytest
from support.brute_force import disc
from support.surveys.splits import BANDS, PLANCK, observe, sky, survey

import purecl_nb as pcl


def error_bars(nudge, case):
    """A polar cap with even noise, and equal channels, have the most ties."""
    rng = np.random.default_rng(nudge)

    def nudged(values):
        return values * (
            1 + bool(nudge) * 2e-16 * rng.choice([-1, 1], np.shape(values))
        )

    pixels = disc(16, 0, 90 if case == "cap" else -10, 30)
    theory = pcl.Theory(nudged(PLANCK.ee), nudged(PLANCK.bb), PLANCK.bb_tensor)
    tilts = [None, None] if case == "cap" else [30, -30]
    splits = [survey(nudged(np.full(pixels.size, 0.02)), x, pixels) for x in tilts]
    weights = pcl.optimize_weights(splits[0], theory, BANDS)
    channels = {"a": splits, "b": splits[0], "c": splits[0]}
    joint = pcl.JointEstimator(weights, channels, theory=theory, qml=16, probes=60)

    data = np.random.default_rng(0)
    qu = sky(data)
    maps = {x: [nudged(observe(data, one, qu)) for one in splits] for x in channels}
    spectra = joint(maps)
    covariances = [joint.covariance(x, accuracy=0.2) for x in (theory, spectra)]
    bound = pcl.optimal_bound(splits[0], theory, BANDS, accuracy=0.1)
    return np.concatenate([*(np.diag(x.matrix) ** 0.5 for x in covariances), bound.bb])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", ["cap", "filtered"])
def test_an_input_s_last_bit_moves_no_error_bar(case):
    change = np.abs(error_bars(1, case) / error_bars(0, case) - 1)
    print(case, change.max(), change.argmax(), change.size)
    assert change.max() < 1e-5
