"""Whether the simulations behind a filter suit the sky, and are enough."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.multipoles import BB, EB
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.checks.pixels import check_window_in_pairs
from purecl_nb.toolkit.engine.covariance import Sampling
from purecl_nb.toolkit.engine.engine import Engine
from purecl_nb.toolkit.simulated.engine import SimulatedEngine
from purecl_nb.toolkit.simulated.transfer import Transfer
from purecl_nb.toolkit.survey.simulated_filter import FilterPairs
from purecl_nb.toolkit.survey.theory import Theory

_ROUGH = Sampling(accuracy=0.06, eb=False)
_WORTH_A_WARNING = 0.15  # of an error bar
_ENOUGH_MODES = 400  # in all the pairs, which give a band's power to 7%
_SAME_SHAPE = 0.4  # the range of the logarithm of one spectrum over another
_NEGLIGIBLE = 0.01  # a growth of the error bars that no more simulations are worth
_NAMES = {"e": "pure-E pairs", "b": "pure-B pairs", "noise": "maps of noise"}


class HasEngine(Protocol):
    """Any of the estimators."""

    engine: Engine


@dataclass(frozen=True, repr=False)
class SimulationBudget:
    """What the finite number of simulations costs. Each field is by "e", "b", "noise".

    Attributes
    ----------
    used
        How many measure the estimator.
    growth
        The fraction that they add to the BB error bar on which they weigh most.
    more
        How many more would bring that down to 1%.
    shaping
        How many pure-E pairs shaped QML instead. More of those always help a little.
    """

    used: dict[str, int]
    growth: dict[str, float]
    more: dict[str, int]
    shaping: int

    def __repr__(self) -> str:
        lines = [
            f"Having only {count} {_NAMES[kind]} widens a BB error bar by "
            f"{self.growth[kind]:.1%} at most: {self.more[kind] or 'no'} more are "
            "worth making."
            for kind, count in self.used.items()
        ]
        if self.shaping:
            lines.append(
                f"Another {self.shaping} pure-E pairs shape QML, whose errors keep "
                "falling slowly with more."
            )
        return "\n".join(lines)


def simulation_budget(estimator: HasEngine, theory: Theory) -> SimulationBudget:
    """Return what a `SimulatedFilter`'s simulations add to the errors, for this sky.

    The covariance already includes that. With several surveys, this is for the spectra
    of the deepest one that has such a filter.
    """
    engine = estimator.engine
    filters = {i: survey.filter for i, survey in enumerate(engine.surveys)}
    simulated = {i: x for i, x in filters.items() if isinstance(x, FilterPairs)}
    if not isinstance(engine, SimulatedEngine):
        raise ValueError("this estimator has no simulated filter")
    index = min(simulated, key=lambda i: engine.surveys[i].depth)
    signal = engine.aliasing(index, index).signal(theory)[None, None]
    to_bb, total = _bb_variance(engine, index, signal)
    errors = engine.simulation_errors([index], [np.ones((1, 1))], signal, _ROUGH)
    added = {kind: np.sum((x @ to_bb.T) ** 2, axis=0) for kind, x in errors.items()}
    shares = {
        kind: np.max(x / (total - sum(added.values()))) for kind, x in added.items()
    }

    used = {kind: len(rows) for kind, rows in errors.items()}
    needed = {x: int(np.ceil(used[x] * shares[x] / (2 * _NEGLIGIBLE))) for x in used}
    return SimulationBudget(
        used=used,
        growth={kind: float(np.sqrt(1 + x) - 1) for kind, x in shares.items()},
        more={kind: max(needed[kind] - used[kind], 0) for kind in used},
        shaping=len(simulated[index].e) - used["e"],
    )


def check_simulations(engine: Engine, index: int, name: str = "") -> None:
    """Warn if the shapes of the simulated spectra leave a survey's BB in doubt.

    The pairs do not show which multipoles a band's leaked E came from. The doubt is the
    change that the correction for the shapes makes in the real CMB's BB. Pairs that
    hold the pixel window get a warning too.
    """
    if not (isinstance(engine, SimulatedEngine) and engine.surveys[index].filter):
        return
    check_window_in_pairs(engine.surveys[index], name)
    transfer, group = engine.transfer, engine.groups[index]
    if _has_the_real_shapes(transfer, engine.modes):
        return
    change = (transfer.windows - transfer.band_by_band)[group, group, :EB, :, :EB]
    to_bb, variance = _bb_variance(engine, index, transfer.cmb[None, None])
    shift = to_bb @ np.tensordot(change, transfer.cmb).ravel()
    doubt = np.abs(shift) / np.sqrt(variance)
    if doubt.max() > _WORTH_A_WARNING:
        lo, hi = list(engine.weights.bands)[doubt.argmax()]
        warn(
            f"{name}the simulated skies' spectra differ in shape from the real sky's. "
            "That is corrected roughly, which leaves BB in doubt by up to "
            f"{doubt.max():.1f} error bars (at l = {lo}-{hi}), and the lowest band's "
            "error may be far too small: filter the skies of write_input_skies instead"
        )


def _has_the_real_shapes(transfer: Transfer, modes: Real) -> bool:
    """Tell whether the simulated EE and BB are each about a multiple of the CMB's."""
    pairs = min(len(skies.before) for skies in transfer.skies)
    well_measured = modes * pairs > _ENOUGH_MODES
    if not well_measured.any():
        return False
    amplitudes = transfer.amplitudes(transfer.cmb[None, None])[0, 0]
    ranges = np.ptp(np.log(amplitudes[:, well_measured]), axis=1)
    return bool(ranges.max() < _SAME_SHAPE)


def _bb_variance(engine: Engine, index: int, signal: Real) -> tuple[Real, Real]:
    """Return the matrix that decouples one survey's BB, and its rough variance."""
    alone = np.diag(np.arange(len(engine.surveys)) == index).astype(float)
    to_bb = (
        engine.decoupling(alone)
        .matrix[BB, :, :EB]
        .reshape(len(engine.weights.bands), -1)
    )
    noises, one_map = [engine.noises[index]], [np.ones((1, 1))]
    pseudo = engine.covariance([index], one_map, signal, noises, _ROUGH)[0]
    return to_bb, np.diag(to_bb @ pseudo @ to_bb.T)
