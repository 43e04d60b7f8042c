"""What a HEALPix file's header says: resolution, ordering, frame, units and columns."""

import re
from dataclasses import dataclass
from typing import Any

from purecl_nb.inputs.files import File, column_names, label, table_keywords
from purecl_nb.inputs.sky import nside_for

_FRAMES = {
    **dict.fromkeys(
        ["C", "Q", "CELESTIAL", "EQUATORIAL", "EQU", "ICRS", "FK5", "J2000"], "C"
    ),
    **dict.fromkeys(["G", "GAL", "GALACTIC"], "G"),
    **dict.fromkeys(["E", "ECL", "ECLIPTIC"], "E"),
}
_FRAME_NAMES = {"C": "equatorial", "G": "Galactic", "E": "ecliptic"}
_NESTED = {"RING": False, "NEST": True, "NESTED": True}
_UNSTATED = ("", "UNKNOWN", "NONE", "N/A")


@dataclass(frozen=True)
class MapHeader:
    """The header of a HEALPix table.

    Attributes
    ----------
    frame
        "C", "G" or "E", or None if the file does not say.
    columns, units
        Each column's name in capitals, and its unit as written or None.
    pixel_column
        The column of pixel indices in a partial-sky file.
    first_pixel
        The pixel of the first value, when there is no such column.
    convention
        POLCCONV in capitals, if given.
    bad_value
        BAD_DATA, if given.
    """

    nside: int
    nested: bool
    frame: str | None
    columns: tuple[str, ...]
    units: tuple[str | None, ...]
    pixel_column: int | None
    first_pixel: int
    convention: str | None
    bad_value: float | None

    @property
    def unit(self) -> str | None:
        """The unit of the Q column, or else of the first column of values."""
        index = self.stokes("Q")
        return self.units[self.value_columns[0] if index is None else index]

    @property
    def value_columns(self) -> list[int]:
        """Every column but the pixel indices."""
        return [i for i in range(len(self.columns)) if i != self.pixel_column]

    def find(self, pattern: str) -> int | None:
        """Return the one column whose name matches, ignoring punctuation."""
        names = [re.sub(r"[\W_]", "", name) for name in self.columns]
        found = [i for i in self.value_columns if re.fullmatch(pattern, names[i])]
        return found[0] if len(found) == 1 else None

    def stokes(self, letter: str, words: str = "MAP|SIGNAL|CMB") -> int | None:
        """Return the column named by a Stokes letter and any of these words."""
        extra = f"(STOKES|POL|POLARI[SZ]ATION|{words})*"
        return self.find(extra + letter + extra)


def read_header(path: File) -> MapHeader:
    """Look at a HEALPix FITS file without reading its pixels."""
    keywords = table_keywords(path)
    try:
        return _parse(keywords)
    except ValueError as error:
        raise ValueError(f"{label(path)}: {error}") from None


def common_frame(*paths: File, frame: str | None = None) -> str | None:
    """Return the frame that the files share with `frame`, and refuse a mixture.

    A file that names no frame agrees with any.
    """
    owner = "the survey"
    for path in paths:
        found = read_header(path).frame
        if frame is None:
            frame, owner = found, label(path)
        elif found not in (None, frame):
            raise ValueError(
                f"{label(path)} is in {_FRAME_NAMES[str(found)]} coordinates but "
                f"{owner} is in {_FRAME_NAMES.get(frame, frame)}: rotate them to one "
                "frame"
            )
    return frame


def _parse(keywords: dict[str, Any]) -> MapHeader:
    def word(key: str) -> str | None:
        value = str(keywords.get(key, "")).upper()
        return None if value in _UNSTATED else value

    if word("PIXTYPE") not in (None, "HEALPIX"):
        raise ValueError(
            f"PIXTYPE is {word('PIXTYPE')!r}, so this is not a HEALPix table"
        )
    ordering = word("ORDERING") or word("ORDER")
    if ordering not in _NESTED:
        raise ValueError(
            f"ORDERING is {repr(ordering) if ordering else 'missing'}: "
            "a HEALPix map's header must say RING or NESTED"
        )
    frame = word("COORDSYS") or word("SKYCOORD")
    if frame is not None and frame not in _FRAMES:
        raise ValueError(f"COORDSYS is {frame!r}, but the known frames are C, G and E")
    columns = column_names(keywords)
    pixel_column = next(
        (i for i, c in enumerate(columns) if c in ("PIXEL", "PIX", "IPIX")), None
    )
    if pixel_column is None and word("INDXSCHM") == "EXPLICIT":
        pixel_column = 0
    if len(columns) <= (pixel_column is not None):
        raise ValueError("the table has no column of values")
    nside, first_pixel = _extent(keywords, explicit=pixel_column is not None)
    units = [
        key if word(key) else "BUNIT"
        for key in (f"TUNIT{i + 1}" for i in range(len(columns)))
    ]
    bad_value = keywords.get("BAD_DATA")
    return MapHeader(
        nside=nside,
        nested=_NESTED[ordering],
        frame=_FRAMES.get(frame or ""),
        columns=tuple(columns),
        units=tuple(str(keywords[key]) if word(key) else None for key in units),
        pixel_column=pixel_column,
        first_pixel=first_pixel,
        convention=word("POLCCONV") or word("POLCONV"),
        bad_value=bad_value if isinstance(bad_value, int | float) else None,
    )


def _extent(keywords: dict[str, Any], *, explicit: bool) -> tuple[int, int]:
    """Return nside and the first pixel, checked against the length of the table."""
    repeat = re.match(r"\d+", str(keywords.get("TFORM1", "")))
    count = keywords["NAXIS2"] * (int(repeat[0]) if repeat else 1)
    first, last = keywords.get("FIRSTPIX"), keywords.get("LASTPIX")
    if "NSIDE" not in keywords:
        nside = nside_for(count)
        if explicit or first or nside is None:
            raise ValueError(
                f"NSIDE is missing, and cannot be told from {count} listed pixels"
            )
        return nside, 0
    stated = re.fullmatch(r"([1-9]\d{0,8})(\.0*)?", str(keywords["NSIDE"]))
    if not stated:
        raise ValueError(f"NSIDE is {keywords['NSIDE']!r}, not a positive whole number")
    nside = int(stated[1])
    if explicit or count == 12 * nside**2:
        return nside, 0
    is_run = (
        isinstance(first, int)
        and last == first + count - 1
        and 0 <= first <= last < 12 * nside**2
    )
    if is_run and (first or str(keywords.get("OBJECT")).upper() == "PARTIAL"):
        return nside, keywords["FIRSTPIX"]
    raise ValueError(
        f"NSIDE = {nside} needs {12 * nside**2} pixels, but the table has {count}"
    )
