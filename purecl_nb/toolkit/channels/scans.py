"""How every pair of channels is made to weight the sky alike.

A likelihood removes foregrounds by differences between pairs of channels. Real dust is
brighter on one side of a patch, so it cancels only if every pair gives each part of the
sky the same weight. That takes two things:

1. Every channel's QML filters are made for the noise and beam of the deepest channel.
2. Channels that share their scans are crossed between different splits only, as a
   channel is crossed with itself.
"""

from collections.abc import Hashable, Mapping

import numpy as np

from purecl_nb.core.warning import warn
from purecl_nb.toolkit.channels.inputs import Described, as_list, coadd
from purecl_nb.toolkit.channels.pairs import places
from purecl_nb.toolkit.model.data_model import filter_groups
from purecl_nb.toolkit.qml.filters import by_information
from purecl_nb.toolkit.survey.theory import real_sky

Scans = Mapping[str, str | None]
"""A label for some of the channels. Those with the same one share their scans."""


def deepest_first(
    channels: Mapping[str, Described], below: int
) -> dict[str, Described]:
    """Return the channels in the order of what they know about BB `below` some l."""
    names, means = list(channels), [coadd(x) for x in channels.values()]
    order = by_information(means, real_sky(means[0].lmax), below)
    return {names[i]: channels[names[i]] for i in order}


def sharing_scans(channels: Mapping[str, Described], scans: Scans) -> list[list[str]]:
    """Sort the channels' names into the sets that share their scans.

    Channels with no label do so if they list equally many splits, all filtered.
    """
    if not isinstance(scans, Mapping) or not scans.keys() <= channels.keys():
        raise ValueError(
            f"scans must give a label to some of the channels {list(channels)}, as in "
            f"{dict.fromkeys(channels, 'telescope')}, but is {scans!r}"
        )
    sets: dict[Hashable, list[str]] = {}
    for name, channel in channels.items():
        splits = as_list(channel)
        if scans.get(name) is not None:
            key = "label", str(scans[name])
        elif len(splits) > 1 and all(split.filter for split in splits):
            key = "filtered splits", str(len(splits))
        else:
            key = "alone", name
        sets.setdefault(key, []).append(name)
    surveys = {name: len(as_list(channel)) for name, channel in channels.items()}
    check_equally_many(list(sets.values()), surveys, "surveys")
    return list(sets.values())


def check_equally_many(
    sharing: list[list[str]], counts: Mapping[str, int], what: str
) -> None:
    """Refuse channels that share their scans, but whose splits cannot be matched."""
    for names in sharing:
        own = {name: counts[name] for name in names}
        if len(set(own.values())) > 1:
            raise ValueError(
                f"channels that share their scans need equally many {what}, but these "
                f"have {own}: describe their splits alike, or give them different scans"
            )


def warn_if_unlike(channels: Mapping[str, Described], sharing: list[list[str]]) -> None:
    """Warn if the channels' filters keep some pairs from weighting the sky alike."""
    kinds: dict[str, list[str]] = {}
    for names in sharing:
        for name in names:
            splits = as_list(channels[name])
            if len(set(filter_groups(splits))) > 1:
                kind = f"a filter for each split of the scans of {names[0]}"
            else:
                kind = "one filter" if splits[0].filter else "no filter"
            kinds.setdefault(kind, []).append(name)
    if len(kinds) > 1:
        found = "; ".join(f"{', '.join(x)}: {kind}" for kind, x in kinds.items())
        warn(
            f"the pairs of channels cannot all weight the sky alike ({found}). A "
            "foreground of uneven brightness will not cancel between them, and can "
            "bias r: filter and split every channel in the same way, or test the fit "
            "on skies with such a foreground"
        )


def qml_references(channels: Mapping[str, Described], deepest: str) -> list[int]:
    """Return, for each survey in turn, the one that its QML filters are made for.

    That is the `deepest` channel's in the same split. A channel with another number of
    surveys takes the deepest split for them all.
    """
    counts = {name: len(as_list(channel)) for name, channel in channels.items()}
    first = places(counts)[deepest].start
    deepest_split = np.argmin([split.depth for split in as_list(channels[deepest])])
    return [
        first + (split if count == counts[deepest] else int(deepest_split))
        for count in counts.values()
        for split in range(count)
    ]
