"""The settings of one channel, and how its own combine with those that all share."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from purecl_nb.toolkit.files.bandpass import RESPONSES
from purecl_nb.toolkit.files.files import expanded

PER_SPLIT = ("depth", "hits", "sigma", "filter", "skies_after")
"""The keys that may be lists, with one entry for each split."""

_FILES = (
    "hits sigma mask beam noise_spectrum filter skies_before skies_after bandpass maps"
).split()
# Two ways to say one thing. A key from either side replaces all of the other side.
_ALTERNATIVES = [
    ({"hits", "depth"}, {"sigma", "noise_unit", "temperature_noise"}),
    ({"fwhm"}, {"beam"}),
    ({"knee", "slope"}, {"noise_spectrum"}),
    ({"frequency"}, {"bandpass", "bandpass_response"}),
    ({"filter", "filter_noise"}, {"skies_before", "skies_after"}),
    ({"simulations"}, {"noise_maps"}),
]
# Each of these keys only says more about another.
_DETAILS = {
    "slope": "knee",
    "mask_column": "mask",
    "noise_unit": "sigma",
    "temperature_noise": "sigma",
    "filter_noise": "filter",
    "skies_before": "skies_after",
    "bandpass_response": "bandpass",
}


@dataclass(frozen=True, kw_only=True)
class Channel:
    """What describes one survey and its maps. Each field is a key of the settings.

    The exception is `inherited`: the keys and values that it shares with the others.
    """

    name: str = "survey"
    frequency: float | None = None
    bandpass: str | None = None
    bandpass_response: str | None = None
    hits: str | list[str] | None = None
    depth: float | list[float] | None = None
    sigma: str | list[str] | None = None
    noise_unit: str | None = None
    temperature_noise: bool | None = None
    column: str | int | None = None
    mask: str | None = None
    mask_column: str | int | None = None
    knee: float | None = None
    slope: float | None = None
    noise_spectrum: str | None = None
    fwhm: float | None = None
    beam: str | None = None
    pixel_window: bool = True
    aliasing: bool | None = None
    lmax: int | None = None
    filter: str | list[str] | None = None
    filter_noise: str | None = None
    skies_before: str | None = None
    skies_after: str | list[str] | None = None
    scans: str | None = None
    maps: list[str] = field(default_factory=list)
    simulations: list[str] = field(default_factory=list)
    noise_maps: list[str] = field(default_factory=list)
    unit: str | None = None
    inherited: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        if (self.hits is None) == (self.sigma is None):
            raise ValueError("give either --hits FILE with --depth X, or --sigma FILE")
        if (self.hits is None) != (self.depth is None):
            raise ValueError("--hits needs --depth (uK-arcmin), and --sigma takes none")
        if self.hits and (self.noise_unit or self.temperature_noise):
            raise ValueError("--noise-unit and --temperature-noise are for --sigma")
        if (self.fwhm is None) == (self.beam is None):
            raise ValueError("give either --fwhm X, in arcmin, or --beam FILE")
        if self.mask_column is not None and self.mask is None:
            raise ValueError("--mask-column is given, but there is no --mask")
        if (self.skies_before is None) != (self.skies_after is None):
            raise ValueError("--skies-before and --skies-after need each other")
        if self.skies_after and self.filter:
            raise ValueError("give either --filter or --skies-after, and not both")
        if self.frequency is not None and not 1 <= self.frequency <= 3000:
            raise ValueError(f"the frequency must be in GHz, not {self.frequency:g}")
        if self.bandpass_response not in (None, *RESPONSES):
            raise ValueError(f"bandpass_response must be one of {list(RESPONSES)}")
        if self.bandpass_response and not self.bandpass:
            raise ValueError("bandpass_response is given, but there is no bandpass")
        lengths = {key: len(values) for key, values in self.lists.items()}
        lengths |= {"maps": len(self.maps)} if self.maps else {}
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            counts = " and ".join(f"{key} has {n}" for key, n in lengths.items())
            raise ValueError(f"a list needs one entry for each split, but {counts}")

    @property
    def lists(self) -> dict[str, list[Any]]:
        """The keys of `PER_SPLIT` that are lists. With none, the splits are equal."""
        values = {key: getattr(self, key) for key in PER_SPLIT}
        return {key: x for key, x in values.items() if isinstance(x, list)}

    @property
    def table(self) -> dict[str, Any]:
        """The keys and values that are set, as a settings file would give them."""
        values = {key: getattr(self, key) for key in CHANNEL_KEYS}
        return {key: x for key, x in values.items() if x not in (None, [])}

    def within(self, folder: Path) -> "Channel":
        """Return this channel with its files' paths taken from a folder."""

        def found(name: str | list[str]) -> Any:
            if isinstance(name, list):
                return [found(one) for one in name]
            return str(folder / expanded(name))

        table = self.table
        return replace(self, **{x: found(table[x]) for x in _FILES if x in table})


CHANNEL_KEYS = {x.name: x.type for x in fields(Channel) if x.name != "inherited"}


def not_replaced(table: Mapping[str, Any], by: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entries of a table for which `by` has no value and no alternative."""
    replaced = set(by)
    for one, other in _ALTERNATIVES:
        if one & by.keys():
            replaced |= other
        if other & by.keys():
            replaced |= one
    if (replaced - by.keys()) & {"hits", "sigma"} & table.keys():
        replaced.add("column")  # it was a column of the file that is replaced
    return {key: value for key, value in table.items() if key not in replaced}


def inheritances(
    shared: Mapping[str, Any], tables: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """Return what each channel's table takes from the shared keys.

    A detail, such as the slope, goes only to the channels that have its subject, such
    as a knee. If none has, it goes to all, and is refused there.
    """
    taken = [not_replaced(shared, by=own) for own in tables]
    for detail, subject in _DETAILS.items():
        lacking = [
            keys
            for keys, own in zip(taken, tables, strict=True)
            if subject not in keys | own
        ]
        if len(lacking) < len(tables):
            for keys in lacking:
                keys.pop(detail, None)
    return taken


@contextmanager
def about_channel(name: object, inherited: Mapping[str, Any]) -> Iterator[None]:
    """Name the channel in a ValueError, and any inherited key or file that it is on."""
    try:
        yield
    except ValueError as error:
        text = str(error)
        blamed = [
            key
            for key, value in inherited.items()
            if re.search(rf"\b{key.replace('_', '[-_]')}\b(?![-.])", text)
            or (key in _FILES and f"{Path(str(value)).name}:" in text)
        ]
        if blamed:
            text += f" (it inherits {' and '.join(blamed)} from the shared settings)"
        raise ValueError(f"channel {name}: {text}") from None
