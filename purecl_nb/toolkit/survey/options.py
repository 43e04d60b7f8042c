"""The keywords that every way of building a `Survey` takes."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any, TypedDict

from purecl_nb.toolkit.files.map_columns import Column


class Options(TypedDict, total=False):
    """Their names and types. The docstring of `Survey` says what they mean."""

    mask: Any
    mask_column: Column
    fwhm: float
    pixel_window: bool
    aliasing: bool | None
    beam: Any
    lmax: int | None
    frame: str | None
    knee: float | None
    slope: float | None
    noise_spectrum: Any
    filter: Any
    filter_noise: str | None


def check_keywords(caller: str, given: Iterable[str], own: Iterable[str] = ()) -> None:
    """Refuse a keyword that is not among `Options` or the caller's `own`."""
    known = [*own, *Options.__annotations__]
    for name in given:
        if name in known:
            continue
        if close := get_close_matches(name.lower(), known, n=1):
            advice = f"did you mean {close[0]!r}?"
        else:
            advice = f"its keywords are {', '.join(known)}"
        raise TypeError(f"{caller} has no keyword {name!r}: {advice}")
