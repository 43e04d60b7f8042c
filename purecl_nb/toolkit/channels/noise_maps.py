"""Simulations made of the user's noise maps, such as sign flips, and our own skies."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.multipoles import BB
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.channels.inputs import Described, as_list, listed_maps
from purecl_nb.toolkit.channels.pairs import Channel
from purecl_nb.toolkit.checks.observed import observed
from purecl_nb.toolkit.files.sky import thinned
from purecl_nb.toolkit.running.parallel import warnings_about

FEWEST_NOISE_MAPS = 10
FEWEST_SKIES = 600  # which leaves an error bar uncertain by 3%
SKIES_PER_BANDPOWER = 10  # which leaves the inverse covariance a tenth too large
_MOST_MISMATCH = 1.2  # in power, beyond chance, between noise maps and the data's noise

NoiseMaps = Sequence[Mapping[str, Any]]
"""For each simulation, every channel's list of splits, which hold noise alone."""


def read_noise_maps(
    channels: Mapping[str, Described],
    noise: Iterable[Mapping[str, Any]],
    splits: Mapping[str, int],
) -> Real:
    """Return noise maps on the footprint: (simulation, split, Q or U, pixel).

    The splits of all the channels follow one another.
    """
    simulations = []
    with warnings_about("in the noise maps"):
        for simulation in noise:
            found = _one_simulation(channels, simulation, splits)
            simulations.append(np.array(found, np.float32))
    check_noise_count(len(simulations))
    samples = thinned(np.concatenate(simulations)[:, 0], 100)
    if len(np.unique(samples, axis=0)) < len(samples):
        raise ValueError("two noise maps are the same, so they are not independent")
    return np.array(simulations)


def _one_simulation(
    channels: Mapping[str, Described],
    simulation: Mapping[str, Any],
    splits: Mapping[str, int],
) -> list[Real]:
    found = []
    for name, maps in listed_maps(channels, simulation).items():
        if len(maps) != splits[name]:
            raise ValueError(
                f"the noise maps have {len(maps)} splits of {name!r}, but the "
                f"spectra are from {splits[name]}"
            )
        surveys = as_list(channels[name])
        each = len(maps) // len(surveys)  # one survey may describe the mean of them all
        for survey, qu in zip(each * surveys, maps, strict=True):
            found.append(observed(survey, qu, splits=each, is_noise=True))
    return found


def check_noise_level(channel: Channel, maps: Real, expected: Real) -> None:
    """Warn if a channel's noise maps are not as noisy as its data.

    `maps` has the axes (simulation, split, Q or U, pixel). `expected` is the pseudo
    noise of the data's mean map: as its splits show it, or else as it is modelled.
    """
    engine, splits = channel.engine, maps.shape[1]
    owners, shares = channel.owners(splits), channel.weights(splits)
    products = np.mean(
        [
            engine.evaluate(list(x.astype(float)), owners)
            for x in maps[:FEWEST_NOISE_MAPS]
        ],
        axis=0,
    )
    found = np.einsum("i,j,ijb->b", shares, shares, products[:, :, BB])
    bands = slice(engine.requested.start, None)
    modes = engine.modes[bands]
    ratio = np.average(found[bands] / expected[BB, bands], weights=modes)
    allowed = _MOST_MISMATCH * np.exp(3 * np.sqrt(2 / modes.sum()))
    if not 1 / allowed < ratio < allowed:
        source = "the splits show" if splits > 1 else "is subtracted from the map"
        warn(
            f"{channel.name}: the noise maps hold {ratio:.2g} times the noise power "
            f"that {source}, so the errors are wrong: check their unit, and that each "
            "has the noise of one split"
        )


def check_noise_count(simulations: int) -> None:
    """Refuse too few simulations of the noise."""
    if simulations < FEWEST_NOISE_MAPS:
        raise ValueError(
            f"the errors need at least {FEWEST_NOISE_MAPS} simulations of the noise, "
            f"and better 100, but there are {simulations}"
        )


def reuses(simulations: int, bandpowers: int) -> int:
    """Return how many skies to add to each simulation of the noise."""
    return -(-max(FEWEST_SKIES, SKIES_PER_BANDPOWER * bandpowers) // simulations)


def recombined(noise: Real, number: int, reuse: int) -> Real:
    """Return one noise map for each split, starting from a simulation's first split.

    Different splits have independent noise. So each reuse takes the other splits from
    other simulations, which gives new products of noise with noise.
    """
    splits = np.arange(noise.shape[1])
    return noise[(number + reuse * splits) % len(noise), splits]
