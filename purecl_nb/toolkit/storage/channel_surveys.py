"""The surveys that a channel's settings describe: one in all, or one for each split."""

from pathlib import Path
from typing import Any

import numpy as np

from purecl_nb.toolkit.files.map_header import read_header
from purecl_nb.toolkit.files.noise import read_noise
from purecl_nb.toolkit.files.units import microkelvins
from purecl_nb.toolkit.storage.channel import Channel
from purecl_nb.toolkit.storage.map_sets import MapSets
from purecl_nb.toolkit.survey.coverage import split_depths
from purecl_nb.toolkit.survey.filters import Filter
from purecl_nb.toolkit.survey.simulated_filter import UNKNOWN_NOISE, SimulatedFilter
from purecl_nb.toolkit.survey.survey import Survey

Filters = dict[tuple[Path, str | None], Filter | None]
"""The filters that have been read so far, by their file and kind of noise."""

_PASSED_ON = (
    "mask mask_column knee slope beam pixel_window aliasing lmax noise_spectrum "
    "filter_noise"
).split()


def channel_surveys(
    channel: Channel, frame: str | None, filters: Filters, noise_maps: MapSets | None
) -> list[Survey]:
    """Return the survey of each split, or the one survey of the mean of equal splits.

    Each is cut to where its maps have data. `filters` gains any that had to be read.
    The `noise_maps` give the noise bias of one map whose filter is simulated.
    """
    if channel.unit is not None and channel.hits:
        microkelvins(channel.unit)
    count = max(map(len, channel.lists.values()), default=1)
    options = {name: getattr(channel, name) for name in _PASSED_ON}
    options |= {"fwhm": channel.fwhm or 0.0, "frame": frame}
    if channel.temperature_noise:
        options["temperature_noise"] = True
    build: Any = Survey if channel.sigma else Survey.from_hits
    noises = _sigmas(channel, count) if channel.sigma else _hits(channel, count)
    surveys = []
    for split, path in enumerate(for_each(channel.filter, count)):
        key = (Path(path).resolve(), channel.filter_noise) if path else None
        source: Any = filters.get(key, path) if key else None
        if after := for_each(channel.skies_after, count)[split]:
            source = _simulated_filter(channel, after, noise_maps)
        survey = build(**noises[split], **options, filter=source)
        if key:
            filters[key] = survey.filter
        maps = channel.maps[split : split + 1] if channel.lists else channel.maps
        surveys.append(survey.covering(*maps, unit=channel.unit))
    return surveys


def for_each(value: Any, count: int) -> list[Any]:
    """Return a setting for each of `count` splits, whether or not it is a list."""
    return value if isinstance(value, list) else count * [value]


def _simulated_filter(
    channel: Channel, after: str, noise_maps: MapSets | None
) -> SimulatedFilter:
    """Return a split's filter, with the maps of its noise if it is the only split."""
    noise = []
    if len(channel.maps) == 1:
        if noise_maps is None:
            raise ValueError(UNKNOWN_NOISE)
        noise = [one[channel.name][0] for one in noise_maps.paths]
    assert channel.skies_before
    return SimulatedFilter.from_files(
        channel.skies_before, after, noise=noise, unit=channel.unit
    )


def _sigmas(channel: Channel, count: int) -> list[dict[str, Any]]:
    """Return the keywords of `Survey` that give each split's noise."""
    found = []
    for path in for_each(channel.sigma, 1):
        # The unit is meant for the maps, if there are any and the noise has its own.
        shared_unit = None if channel.maps and read_header(path).unit else channel.unit
        unit = channel.noise_unit or shared_unit
        found.append({"sigma": path, "unit": unit, "column": channel.column})
    if len(found) == count:
        return found
    # One map describes the mean of the splits, so each has `count` times its variance.
    (shared,) = found
    mean = read_noise(shared["sigma"], unit=shared["unit"], column=channel.column)
    is_rms = mean.shape == read_header(shared["sigma"]).grid.shape
    return count * [{"sigma": mean * (np.sqrt(count) if is_rms else count)}]


def _hits(channel: Channel, count: int) -> list[dict[str, Any]]:
    """Return the keywords of `Survey.from_hits` that give each split's noise."""
    paths, depths = for_each(channel.hits, count), for_each(channel.depth, count)
    if count > 1 and not isinstance(channel.depth, list):
        depths = split_depths(paths, depths[0], channel.column)
    return [
        {"hits": path, "depth": depth, "column": channel.column}
        for path, depth in zip(paths, depths, strict=True)
    ]
