"""Simulations made of the user's noise maps, such as sign flips, and our own skies."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.toolkit.channels.inputs import Described, as_list, listed_maps
from purecl_nb.toolkit.checks.observed import observed
from purecl_nb.toolkit.files.sky import thinned

FEWEST_NOISE_MAPS = 10
FEWEST_SKIES = 600  # which leaves an error bar uncertain by 3%
SKIES_PER_BANDPOWER = 10  # which leaves the inverse covariance a tenth too large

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
    for simulation in noise:
        found = []
        for name, maps in listed_maps(channels, simulation).items():
            if len(maps) != splits[name]:
                raise ValueError(
                    f"the noise maps have {len(maps)} splits of {name!r}, but the "
                    f"spectra are from {splits[name]}"
                )
            survey = as_list(channels[name])[0]
            with warnings.catch_warnings(
                action="ignore"
            ):  # they need not fit the model
                found += [observed(survey, qu) for qu in maps]
        simulations.append(np.array(found, np.float32))
    check_noise_count(len(simulations))
    samples = thinned(np.concatenate(simulations)[:, 0], 100)
    if len(np.unique(samples, axis=0)) < len(samples):
        raise ValueError("two noise maps are the same, so they are not independent")
    return np.array(simulations)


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
