"""Tables of plain values in TOML: reading them, checking their types, and writing."""

import difflib
import json
import math
import tomllib
from collections.abc import Collection, Mapping
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

from purecl_nb.toolkit.files.files import File, opened
from purecl_nb.toolkit.files.text_table import encoding_of

_LARGEST_FILE = 2**20
_KINDS: dict[Any, str] = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list[str]: "a list of texts",
    list[int]: "a list of whole numbers",
    list[float]: "a list of numbers",
}


def read_toml(path: File) -> dict[str, Any]:
    """Return a file's table. A ValueError does not name the file."""
    with opened(path) as file:
        data = file.read(_LARGEST_FILE + 1)
    if len(data) > _LARGEST_FILE or data.startswith(b"SIMPLE  ="):
        raise ValueError("this is not a TOML file of settings")
    if (encoding := encoding_of(data)) != "UTF-8":
        raise ValueError(f"this is {encoding} text, but TOML must be saved as UTF-8")
    try:
        return tomllib.loads(data.decode("utf-8-sig", "surrogateescape"))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"this is not valid TOML: {error}") from None


def checked(
    table: Mapping[str, Any], kinds: Mapping[str, Any], also: Collection[str] = ()
) -> dict[str, Any]:
    """Return a table of known keys and right types, with ``no-x = true`` as x false.

    `kinds` gives each key's type. The keys in `also` serve only as suggestions.
    """
    found = {}
    for written, value in table.items():
        key = written.replace("-", "_")
        if key in ("no_pixel_window", "no_aliasing") and key[3:] in kinds:
            key = key.removeprefix("no_")
            value = (not value) if isinstance(value, bool) else value
        if key in ("dask", "mpi", "output"):
            raise ValueError(f"{key} is not a setting: give the flag --{key}")
        if key not in kinds:
            close = difflib.get_close_matches(key.lower(), [*kinds, *also], 1)
            hint = f"did you mean {close[0]}?" if close else f"use {', '.join(kinds)}"
            raise ValueError(f"there is no setting {written!r}: {hint}")
        if key in found:
            raise ValueError(f"{key} is given twice")
        if not has_type(value, kinds[key]):
            wanted = " or ".join(_KINDS[x] for x in _choices(kinds[key]))
            raise ValueError(f"{written} must be {wanted}, not {value!r}")
        if "" in (value if isinstance(value, list) else [value]):
            raise ValueError(f"{written} is empty")
        found[key] = value
    return found


def has_type(value: Any, kind: Any) -> bool:
    """Tell whether a value is of a type such as ``float | list[float]``."""
    if isinstance(kind, UnionType):
        return any(has_type(value, x) for x in _choices(kind))
    if get_origin(kind) is list:
        return type(value) is list and all(has_type(x, *get_args(kind)) for x in value)
    if kind is float:
        return type(value) in (int, float) and math.isfinite(value)
    return type(value) is kind


def assignments(table: Mapping[str, Any]) -> list[str]:
    """Return lines of TOML, whose plain values are written as in JSON."""
    return [
        f"{key} = {json.dumps(value, ensure_ascii=False)}".replace("\x7f", r"\u007f")
        for key, value in table.items()
    ]


def _choices(kind: Any) -> list[Any]:
    kinds = get_args(kind) if isinstance(kind, UnionType) else [kind]
    return [x for x in kinds if x is not NoneType]
