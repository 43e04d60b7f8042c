"""Many sets of maps that are laid out as the data are: simulations, or noise alone."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from purecl_nb.core.arrays import Real
from purecl_nb.toolkit.files.files import expanded, label
from purecl_nb.toolkit.files.maps import read_qu
from purecl_nb.toolkit.storage.channel import Channel

KEYS = ("simulations", "noise_maps")


@dataclass(frozen=True)
class MapSets(Sequence[dict[str, list[Real]]]):
    """Sets of maps that are read on demand. Each is ``{channel: [(Q, U), ...]}`` in uK.

    Attributes
    ----------
    paths
        For each set, each channel's files, one for each split.
    units
        Each channel's `unit`.
    """

    paths: list[dict[str, list[str]]]
    units: dict[str, str | None]

    @property
    def files(self) -> list[str]:
        """Every file of every set."""
        return [x for one in self.paths for splits in one.values() for x in splits]

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return replace(self, paths=self.paths[index])
        return {
            name: [read_qu(path, unit=self.units[name]) for path in splits]
            for name, splits in self.paths[index].items()
        }


def find_sets(channels: Sequence[Channel], folder: Path, key: str) -> MapSets | None:
    """Return the sets that the channels' patterns under `key` match, if there are any.

    The k-th set holds the k-th match of every pattern.

    Matches are sorted with numbers in order of value. Brackets are literal if a name
    has them, and otherwise match one of their characters. The patterns must match
    equally many files, none of them twice and none of the data.
    """
    if not any(getattr(channel, key) for channel in channels):
        return None
    if all(any(getattr(channel, x) for channel in channels) for x in KEYS):
        raise ValueError("give either simulations or noise_maps, and not both")
    patterns = {channel.name: _patterns(channel, key) for channel in channels}
    every = [pattern for splits in patterns.values() for pattern in splits]
    matches = {pattern: _matches(pattern, folder, key) for pattern in every}
    data = [path for channel in channels for path in channel.within(folder).maps]
    _check_distinct(data, [(pattern, matches[pattern]) for pattern in every], key)
    count = len(matches[every[0]])
    for pattern, paths in matches.items():
        if len(paths) != count:
            raise ValueError(
                f"{key}: {label(every[0])} matches {count} files but {label(pattern)} "
                f"matches {len(paths)}, so they do not pair up"
            )
    sets = [
        {name: [matches[x][k] for x in splits] for name, splits in patterns.items()}
        for k in range(count)
    ]
    return MapSets(sets, {channel.name: channel.unit for channel in channels})


def _patterns(channel: Channel, key: str) -> list[str]:
    """Return a channel's patterns, if it has one for each of its maps."""
    patterns: list[str] = getattr(channel, key)
    if not patterns:
        raise ValueError(
            f"channel {channel.name} has no {key}: give them for every channel, or for "
            "none"
        )
    if len(patterns) != len(channel.maps):
        raise ValueError(
            f"{key} needs one pattern for each map, but {channel.name} has "
            f"{len(patterns)} for {len(channel.maps)} maps. In a shell, put each "
            "pattern in quotes"
        )
    return patterns


def _matches(pattern: str, folder: Path, key: str) -> list[str]:
    """Return a pattern's files, sorted with numbers by value, so that 9 precedes 10.

    Brackets belong to a name, as in "run[1]", wherever there is one that has them.
    """
    paths = [folder.absolute()]
    for part in expanded(pattern).parts:
        literal = part.replace("[", "[[]")
        paths = [
            path / name
            for path in paths
            for name in glob.glob(literal, root_dir=path)
            or glob.glob(part, root_dir=path)
        ]
    if not paths:
        raise ValueError(f"{key}: no file matches {label(folder / pattern)}")

    def padded(name: str) -> tuple[str, str]:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(30), name), name

    return sorted(map(str, paths), key=padded)


def _check_distinct(
    data: list[str], matches: list[tuple[str, list[str]]], key: str
) -> None:
    """Refuse a file that is used twice, under any name."""

    def identity(path: str) -> tuple[int, int]:
        status = os.stat(path)
        return status.st_dev, status.st_ino

    uses = {identity(x): "is one of the maps" for x in data if os.path.exists(x)}
    for pattern, paths in matches:
        for path in paths:
            if use := uses.get(identity(path)):
                raise ValueError(
                    f"{key}: {label(pattern)} matches {label(path)}, which {use}"
                )
            uses[identity(path)] = f"{label(pattern)} has matched already"
