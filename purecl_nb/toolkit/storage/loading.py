"""Read the files that settings name, and make every check that is quick."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import Bands, with_guards
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.channels.inputs import extended
from purecl_nb.toolkit.channels.noise_maps import check_noise_count
from purecl_nb.toolkit.channels.scans import check_equally_many, sharing_scans
from purecl_nb.toolkit.channels.simulations import check_count
from purecl_nb.toolkit.checks.observed import check_like_data, observed
from purecl_nb.toolkit.files.bandpass import read_bandpass
from purecl_nb.toolkit.files.files import expanded, label
from purecl_nb.toolkit.files.layout import check_grid
from purecl_nb.toolkit.files.map_header import common_frame, read_header
from purecl_nb.toolkit.files.maps import read_qu
from purecl_nb.toolkit.maths.car import Car
from purecl_nb.toolkit.maths.grid import Grid
from purecl_nb.toolkit.storage import map_sets
from purecl_nb.toolkit.storage.channel import Channel, about_channel
from purecl_nb.toolkit.storage.channel_surveys import Filters, channel_surveys, for_each
from purecl_nb.toolkit.storage.qml_limit import check_limit
from purecl_nb.toolkit.survey.default_bands import default_bands
from purecl_nb.toolkit.survey.map_values import check_distinct
from purecl_nb.toolkit.survey.survey import Survey, part_of
from purecl_nb.toolkit.survey.theory import Theory

MAX_NSIDE = 2048


class Inputs(NamedTuple):
    """What `Settings.load` returns."""

    surveys: dict[str, Any]  # a Survey, or a list of them
    theory: Theory
    bands: Bands
    maps: dict[str, list[Real]]

    @property
    def every_survey(self) -> list[Survey]:
        """The surveys of all channels and splits, in one list."""
        return [one for own in self.surveys.values() for one in for_each(own, 1)]


def load(
    given: Sequence[Channel],
    folder: Path,
    *,
    joint: bool,
    theory_file: str | None,
    edges: list[int] | str | None,
    qml: int | None,
) -> Inputs:
    """Return what the settings describe, or raise the first thing that is wrong."""
    channels = [channel.within(folder) for channel in given]
    listed_edges = edges.split(",") if isinstance(edges, str) else edges
    bands = None if listed_edges is None else Bands(listed_edges)
    sets = {key: map_sets.find_sets(given, folder, key) for key in map_sets.KEYS}
    simulated = [path for one in sets.values() if one for path in one.files]
    frame = _check_headers(channels, simulated)
    theory = _theory(theory_file, folder)

    filters: Filters = {}
    uncut = {}
    for channel in channels:
        context = about_channel(channel.name, channel.inherited)
        with context if joint else nullcontext():
            if channel.lmax and channel.lmax > theory.lmax:
                raise ValueError(f"the theory ends at l = {theory.lmax}, before --lmax")
            uncut[channel.name] = channel_surveys(
                channel, frame, filters, sets["noise_maps"]
            )
            uncut[channel.name][0].signal(theory)  # refuses a theory that is too short
            if channel.bandpass:
                read_bandpass(channel.bandpass)
    surveys = _on_common_pixels(uncut)

    every = [one for splits in surveys.values() for one in splits]
    deepest = min(every, key=lambda one: one.depth)
    bands = bands or default_bands(deepest, edge=qml)
    with_guards(deepest, bands)  # refuses bands that are too narrow or too high
    if qml is not None:
        check_limit(qml, every, theory, bands)
    if sets["simulations"]:
        count = len(channels)
        check_count(len(sets["simulations"]), count * (2 * count + 1) * len(bands))
    if sets["noise_maps"]:
        check_noise_count(len(sets["noise_maps"]))
    maps = {x.name: _maps(x, surveys[x.name], theory, joint, sets) for x in channels}
    by_name = {
        x.name: surveys[x.name] if x.lists else surveys[x.name][0] for x in channels
    }
    sharing = sharing_scans(by_name, {x.name: x.scans for x in channels})
    check_equally_many(sharing, {name: len(x) for name, x in maps.items()}, "maps")
    return Inputs(by_name, theory, bands, maps)


def _check_headers(channels: list[Channel], simulated: list[str]) -> str | None:
    """Refuse files that do not belong together, and return their frame."""
    maps = [path for channel in channels for path in channel.maps]
    noises = [path for x in channels for path in for_each(x.hits or x.sigma, 1)]
    masks = [channel.mask for channel in channels if channel.mask]
    frame = common_frame(*noises, *masks, *maps, *simulated)
    grid = read_header(noises[0]).grid
    if grid.equivalent_nside > MAX_NSIDE:
        raise ValueError(
            f"{label(noises[0])} has {grid}, over the limit of {MAX_NSIDE} in nside, "
            f"or {3600 / MAX_NSIDE:.2f} arcmin in CAR: average it down{_how(grid)}"
        )
    for path in [*noises, *maps, *simulated]:
        check_grid(read_header(path).grid, grid, label(path), label(noises[0]))
    check_distinct(*maps)
    if maps and (bare := [channel.name for channel in channels if not channel.maps]):
        raise ValueError(
            f"channel {bare[0]} has no maps: give them for every channel, or for none"
        )
    return frame


def _how(grid: Grid) -> str:
    """Return the calls that average CAR maps down to a grid that is accepted."""
    if not isinstance(grid, Car):
        return ""
    factors = range(math.ceil(grid.equivalent_nside / MAX_NSIDE), grid.ntheta + 1)
    n = next((n for n in factors if grid.ntheta % n == grid.nphi % n == 0), "n")
    return (
        f". Cut every file alike, and use enmap.downgrade(map, {n}) and "
        f"enmap.downgrade(ivar, {n}, op=np.sum), with the mask "
        f"enmap.downgrade(ivar, {n}, op=np.all)"
    )


def _theory(name: str | None, folder: Path) -> Theory:
    """Return the user's spectra with a borrowed tensor template, or Planck's."""
    standard = Theory.planck2018()
    if name is None:
        return standard
    own = Theory.read(folder / expanded(name))
    warn(
        f"{label(name)} gives no tensor spectrum, so the forecast for r borrows the "
        "template of the Planck 2018 cosmology"
    )
    assert standard.bb_tensor is not None
    kept = slice(min(own.lmax, standard.lmax) + 1)
    return Theory(
        own.ee[kept],
        own.bb[kept],
        standard.bb_tensor[kept],
        quadrupole_ratio=standard.quadrupole_ratio,
    )


def _on_common_pixels(surveys: dict[str, list[Survey]]) -> dict[str, list[Survey]]:
    """Return every survey on the pixels that all have, and with one band limit."""
    by_title = {
        name if len(splits) == 1 else f"{name}, split {split}": survey
        for name, splits in surveys.items()
        for split, survey in enumerate(splits)
    }
    if len(by_title) == 1:
        return surveys
    common = reduce(np.intersect1d, [one.pixels for one in by_title.values()])
    if not common.size:
        raise ValueError("the channels and splits have no observed pixel in common")
    for title, survey in by_title.items():
        if lost := survey.pixels.size - common.size:
            warn(
                f"channel {title}: {lost} of its {survey.pixels.size} pixels lack data "
                "in another channel or split, and are cut from the footprint"
            )
    lmax = max(one.lmax for one in by_title.values())
    return {
        name: [extended(part_of(x, np.isin(x.pixels, common)), lmax) for x in splits]
        for name, splits in surveys.items()
    }


def _maps(
    channel: Channel,
    surveys: list[Survey],
    theory: Theory,
    joint: bool,
    sets: dict[str, map_sets.MapSets | None],
) -> list[Real]:
    """Return a channel's maps, each checked against the survey that describes it.

    The first of any simulations is checked alike, before the long work that needs them.
    """
    of_their_mean = joint and not channel.lists
    splits = len(channel.maps) if of_their_mean else 1
    owners = surveys if channel.lists else len(channel.maps) * surveys

    def checked(paths: list[str]) -> list[Real]:
        return [
            observed(survey, path, channel.unit, splits=splits, theory=theory)
            for survey, path in zip(owners, paths, strict=False)
        ]

    data = checked(channel.maps)
    if noise := sets["noise_maps"]:
        checked(noise.paths[0][channel.name])
    if simulations := sets["simulations"]:
        paths = simulations.paths[0][channel.name]
        check_like_data(checked(paths), data, label(paths[0]))
    maps = [read_qu(path, unit=channel.unit) for path in channel.maps]
    if channel.lists:
        surveys[0].covering(*maps)  # refuses two maps with the same values
    return maps
