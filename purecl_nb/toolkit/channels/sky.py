"""The sky of several channels: its spectra between each two of them."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.toolkit.engine.engine import Engine
from purecl_nb.toolkit.survey.theory import Theory

Sky = Theory | Mapping[tuple[str, str], Theory]
"""One sky for every channel, or the spectra between each pair of them."""


class CrossTheory(Theory):
    """The spectra between two channels, which unlike a `Theory` may be negative."""

    def __post_init__(self) -> None:
        """Accept them: `joint_signal` checks all the pairs together."""


def pair_sky(sky: Sky, a: str, b: str) -> Theory:
    """Return the spectra between two channels."""
    if isinstance(sky, Theory):
        return sky
    if not isinstance(sky, Mapping):
        raise ValueError(
            "the sky must be a Theory, or a dictionary of them by pair of channels, "
            f"not {type(sky).__name__}"
        )
    if (found := sky.get((a, b)) or sky.get((b, a))) is None:
        raise ValueError(f"the sky has no spectra between {a!r} and {b!r}")
    return found


def joint_signal(
    engine: Engine, among: Sequence[int], names: Sequence[str], sky: Sky
) -> Real:
    """Return the `signal` of a `DataModel`, and refuse a sky that could not exist.

    It is for the engine's surveys numbered in `among`, which belong to the channels
    `names`.
    """
    size = engine.surveys[0].lmax + 1
    signal, unsmoothed = np.zeros((2, len(among), len(among), 2, size))
    for i, j in combinations_with_replacement(range(len(among)), 2):
        theory = pair_sky(sky, names[i], names[j])
        aliasing = engine.aliasing(among[i], among[j])
        signal[i, j] = signal[j, i] = aliasing.signal(theory)
        unsmoothed[i, j] = unsmoothed[j, i] = aliasing.sky(theory)[:, :size]
    values = np.linalg.eigvalsh(np.einsum("ijsl->slij", unsmoothed))
    if (bad := np.argwhere(values[..., 0] < -1e-6 * values[..., -1])).size:
        spectrum, ell = bad[0]
        raise ValueError(
            f"the sky's {['EE', 'BB'][spectrum]} at l = {ell} is not a covariance of "
            "the channels: its cross-spectra are too large for its auto-spectra"
        )
    return signal
