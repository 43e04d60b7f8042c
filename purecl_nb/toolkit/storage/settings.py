"""The settings of an analysis: plain data, from the command's flags or a TOML file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from purecl_nb.core.arrays import Real
from purecl_nb.toolkit.files.bandpass import read_bandpass
from purecl_nb.toolkit.files.files import File, expanded, named_in_errors
from purecl_nb.toolkit.storage.channel import (
    CHANNEL_KEYS,
    Channel,
    about_channel,
    inheritances,
    not_replaced,
)
from purecl_nb.toolkit.storage.loading import Inputs, load
from purecl_nb.toolkit.storage.map_sets import find_sets
from purecl_nb.toolkit.storage.qml_limit import chosen_limit
from purecl_nb.toolkit.storage.toml_table import (
    assignments,
    checked,
    has_type,
    read_toml,
)

FORMAT_VERSION = 3  # each only adds to the last, so all are read in the same way


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of ``purecl-nb survey``. Get them with `read`, and then `load`.

    `bands`, `theory`, `qml`, `seed` and `accuracy` are as the command's flags of those
    names. `qml_limit` turns `qml` into a multipole.

    Attributes
    ----------
    channels
        One for each ``[[channel]]`` table, or else one that is named "survey".
    folder
        What the files' paths are relative to.
    given
        The keys and values, as they were given.

    Notes
    -----
    The file must be UTF-8. A channel's own `beam` replaces a shared `fwhm`, its `sigma`
    replaces `hits` and `depth`, its `noise_spectrum` replaces `knee` and `slope`, and
    each the other way round. A shared `slope` passes over a channel with no knee.
    Settings that are changed with `dataclasses.replace` write their changes.
    """

    bands: list[int] | str | None = None
    theory: str | None = None
    qml: int | bool | None = None
    seed: int = 0
    accuracy: float = 0.02
    channels: tuple[Channel, ...] = ()
    folder: Path = Path()
    given: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if self.seed < 0:
            raise ValueError(f"--seed must not be negative, but is {self.seed}")
        if not 0.002 <= self.accuracy <= 1:
            raise ValueError(f"--accuracy must be from 0.002 to 1, not {self.accuracy}")
        names = [channel.name for channel in self.channels]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two channels are named {repeated[0]!r}")
        for one in () if self.joint else self.channels:
            if len(one.maps) > 2:
                raise ValueError(
                    "--maps takes one file or two: for more splits, put them in a "
                    "[[channel]] table of a settings file"
                )
            if one.lists:
                raise ValueError(
                    f"{min(one.lists)} may be a list only with a [[channel]] table"
                )

    @property
    def joint(self) -> bool:
        """Whether there are ``[[channel]]`` tables, whose maps are splits."""
        return "channel" in self.given

    @property
    def bandpasses(self) -> dict[str, Any]:
        """Each channel's frequency or bandpass, as `write_sacc` takes them."""
        found: dict[str, Any] = {}
        for one in self.channels:
            path = one.within(self.folder).bandpass
            if path and one.bandpass_response:
                found[one.name] = read_bandpass(path, one.bandpass_response)
            else:
                found[one.name] = path or one.frequency
        return found

    @property
    def scans(self) -> dict[str, str | None]:
        """Each channel's label for its scans, as `JointEstimator` takes them."""
        return {one.name: one.scans for one in self.channels}

    @staticmethod
    def read(path: File, **changes: Any) -> "Settings":
        """Read and check a TOML file. Keywords replace its values, in every channel."""
        with named_in_errors(path):
            table = read_toml(path)
            own = {"format_version": int, "folder": str}
            about = checked({x: table.pop(x) for x in own if x in table}, own)
            if about.get("format_version", 1) > FORMAT_VERSION:
                raise ValueError("a later release wrote this file: upgrade purecl-nb")
            folder = expanded(about.get("folder", ""))
            return from_table(table, expanded(path).parent / folder, changes)

    def load(self) -> Inputs:
        """Read the files, make every quick check, and return what an analysis needs.

        That is ``surveys, theory, bands, maps``. The first and last are dictionaries
        by channel name: of its `Survey`, cut to the pixels where every map has data,
        and of the list of its maps. A channel whose `depth`, `hits`, `sigma`, `filter`
        or `skies_after` is a list has a list of surveys, one for each split.
        """
        if not self.channels:
            raise ValueError(
                "these settings name no files: get them from Settings.read"
            )
        return load(
            self.channels,
            self.folder,
            joint=self.joint,
            theory_file=self.theory,
            edges=self.bands,
            qml=None if isinstance(self.qml, bool) else self.qml,
        )

    def qml_limit(self, inputs: Inputs) -> int | None:
        """Return the multipole that QML reaches, or None, given what `load` returned.

        ``qml = true`` takes the bands that hold about 95% of the information on r, by
        mode counting. A limit that leaves out over a fifth gives a warning.
        """
        if self.qml is True:
            return chosen_limit(inputs.every_survey, inputs.theory, inputs.bands)
        return self.qml or None

    def simulated_maps(self) -> Sequence[dict[str, list[Real]]] | None:
        """Return the simulations, if any. Each is laid out as the maps of `load`.

        A simulation is read from its files whenever it is asked for.
        """
        return find_sets(self.channels, self.folder, "simulations")

    def noise_maps(self) -> Sequence[dict[str, list[Real]]] | None:
        """Return the maps of noise alone, if any, in the way of `simulated_maps`."""
        return find_sets(self.channels, self.folder, "noise_maps")

    def write(self, path: File) -> None:
        """Save the settings as TOML, which finds the same files from any folder."""
        top = to_table(self)
        tables = top.pop("channel", [])
        about = {"format_version": FORMAT_VERSION, "folder": str(self.folder.resolve())}
        lines = ["# Settings for purecl-nb survey. Paths are relative to `folder`."]
        lines += assignments(about | top)
        for table in tables:
            lines += ["", "[[channel]]", *assignments(table)]
        text = "\n".join(lines) + "\n"
        expanded(path).write_text(text, "utf-8", "surrogateescape")


_RUN_KEYS = {
    x.name: x.type
    for x in fields(Settings)
    if x.name not in ("channels", "folder", "given")
}


def from_table(
    table: Mapping[str, Any], folder: Path = Path(), changes: Mapping[str, Any] = {}
) -> Settings:
    """Check a table of settings. A channel's key at the top serves every channel."""
    changes = checked(changes, _RUN_KEYS | CHANNEL_KEYS)
    top = {key: value for key, value in table.items() if key != "channel"}
    top = checked(top, _RUN_KEYS | CHANNEL_KEYS, also=["channel"])
    given = not_replaced(top, by=changes) | changes
    if (tables := table.get("channel")) is not None:
        if not (tables and has_type(tables, list[dict])):
            raise ValueError(
                "each channel needs a table of its own, headed [[channel]]"
            )
        given["channel"] = [
            not_replaced(_own_keys(one, number), by=changes)
            for number, one in enumerate(tables, 1)
        ]
    run = {key: given[key] for key in given if key in _RUN_KEYS}
    return Settings(**run, channels=_channels(given), folder=folder, given=given)


def to_table(settings: Settings) -> dict[str, Any]:
    """Return the keys and values as they were given, with any change made since."""
    table = dict(settings.given)
    if settings.channels != (_channels(table) if table else ()):
        table = {key: table[key] for key in table if key in _RUN_KEYS}
        if settings.joint:
            table["channel"] = [channel.table for channel in settings.channels]
        elif settings.channels:
            table |= settings.channels[0].table
            del table["name"]
    for key in _RUN_KEYS:
        value, default = getattr(settings, key), getattr(Settings, key)
        if key in table or value != default:
            table[key] = value
    return {key: value for key, value in table.items() if value is not None}


def _own_keys(table: Mapping[str, Any], number: int) -> dict[str, Any]:
    """Return the checked keys of one ``[[channel]]`` table."""
    name = table.get("name", "")
    with about_channel(name or number, {}):
        if misplaced := table.keys() & _RUN_KEYS:
            raise ValueError(f"{min(misplaced)} belongs above the first [[channel]]")
        if not (has_type(name, str | int) and re.fullmatch(r"[\w-]+", str(name), re.A)):
            raise ValueError("it needs a name, of letters, digits, - and _")
        return checked({**table, "name": str(name)}, CHANNEL_KEYS)


def _channels(given: Mapping[str, Any]) -> tuple[Channel, ...]:
    """Return the channels that checked keys describe."""
    shared = {key: given[key] for key in given if key in CHANNEL_KEYS}
    if "channel" not in given:
        if lost := shared.keys() & {"name", "frequency", "bandpass", "scans"}:
            raise ValueError(f"{min(lost)} belongs in a [[channel]] table")
        return (Channel(**shared),)
    channels, tables = [], given["channel"]
    for own, inherited in zip(tables, inheritances(shared, tables), strict=True):
        keys = inherited | own
        with about_channel(keys["name"], inherited):
            channels.append(Channel(**keys, inherited=inherited))
            if ("frequency" in keys) == ("bandpass" in keys):
                raise ValueError(
                    "give either its frequency, in GHz, or a bandpass file"
                )
    return tuple(channels)
