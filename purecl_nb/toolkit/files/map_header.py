"""What a map's header says: its grid, ordering, frame, units and columns."""

import math
import re
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, product, takewhile
from typing import Any

from purecl_nb.core.warning import warn
from purecl_nb.toolkit.files.files import (
    MAX_COLUMNS,
    File,
    column_names,
    is_fits_image,
    label,
    map_images,
    named_in_errors,
    table_keywords,
    tables,
)
from purecl_nb.toolkit.files.layout import nside_for
from purecl_nb.toolkit.files.wcs import grid_from_keywords
from purecl_nb.toolkit.maths.grid import Grid, Healpix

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
_TRUE = ("TRUE", "T", "YES", "1")
_STOKES = {1.0: "I", 2.0: "Q", 3.0: "U", 4.0: "V"}  # the codes on a STOKES axis


@dataclass(frozen=True)
class MapHeader:
    """The header of a HEALPix table, or of a CAR image, whose planes are its columns.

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
        POLCCONV in capitals, if given. It counts in a single image only with a STOKES
        axis, and is "UNSTATED" if that axis comes without it.
    bad_value
        BAD_DATA, if given.
    listed
        The number of pixels in the table.
    weighted
        Whether the header says that the map is multiplied by its weights.
    extensions
        How many hold the columns. HEALPix's polarised cut-sky layout has three tables,
        whose columns are listed in turn, with I_, Q_ or U_ before their names. A CAR
        map may have an image for each Stokes parameter.
    """

    grid: Grid
    nested: bool
    frame: str | None
    columns: tuple[str, ...]
    units: tuple[str | None, ...]
    pixel_column: int | None
    first_pixel: int
    convention: str | None
    bad_value: float | None
    listed: int
    weighted: bool
    extensions: int = 1

    @property
    def is_image(self) -> bool:
        """Whether the file holds an image, and not a table."""
        return len(self.grid.shape) == 2

    @property
    def unit(self) -> str | None:
        """The unit of the Q column, or else of the first column of values."""
        index = self.stokes("Q")
        return self.units[self.value_columns[0] if index is None else index]

    @property
    def value_columns(self) -> list[int]:
        """Every column but the pixel indices."""
        width = len(self.columns) // self.extensions
        return [i for i in range(len(self.columns)) if i % width != self.pixel_column]

    def find(self, pattern: str) -> int | None:
        """Return the one column whose name matches, ignoring punctuation."""
        names = [re.sub(r"[\W_]", "", name) for name in self.columns]
        found = [i for i in self.value_columns if re.fullmatch(pattern, names[i])]
        return found[0] if len(found) == 1 else None

    def stokes(self, letters: str, words: str = "MAP|SIGNAL|CMB") -> int | None:
        """Return the column named by Stokes letters and any of these words."""
        return self.find(_decorated(letters, words))

    def signal(self) -> list[int]:
        """Return the columns named as the sky's Q and U, if both are there."""
        found = [self.stokes("Q"), self.stokes("U")]
        return [] if None in found else [i for i in found if i is not None]

    def stated_units(self, columns: list[int]) -> list[str | None]:
        """Return these columns' units. Some writers give one for all of I, Q and U."""
        stokes = [self.stokes(x) for x in ("Q", "U", "(I|T|TEMPERATURE)")]
        siblings = stokes if columns[0] in stokes else columns
        given = (self.units[i] for i in siblings if i is not None)
        shared = next(filter(None, given), None)
        return [self.units[i] or shared for i in columns]

    def is_iau(self) -> bool:
        """Tell whether U has the IAU's sign, and refuse an unknown convention."""
        if self.convention == "UNSTATED":
            warn(
                "the image has a STOKES axis but no POLCCONV, so U is taken to have "
                "the IAU's sign, as pixell takes it: set POLCCONV to IAU or COSMO"
            )
            return True
        if self.convention not in (None, "COSMO", "HEALPIX", "IAU"):
            raise ValueError(f"POLCCONV is {self.convention!r}, not COSMO or IAU")
        return self.convention == "IAU"

    def named(self, words: str) -> list[int]:
        """Return the column named by these words, or a pair for Q and U, or none."""
        if (one := self.find(f"({words})+(MAP)?")) is not None:
            return [one]
        pair = [self.find(f"(?=.*({words}))" + _decorated(x, words)) for x in "QU"]
        return [] if None in pair else [i for i in pair if i is not None]

    def chosen(self, column: int | str) -> int:
        """Return the column that the user gave by name or by index from 0."""
        for i in self.value_columns:
            if str(column).upper() in (str(i), self.columns[i]):
                return i
        raise ValueError(f"no column {column!r} among {list(self.columns)}")


def _decorated(letters: str, words: str) -> str:
    extra = f"(STOKES|POL|POLARI[SZ]ATION|{words})*"
    return extra + letters + extra


def read_header(path: File) -> MapHeader:
    """Look at a map's FITS file without reading its pixels."""
    with named_in_errors(path):
        if images := map_images(path):
            return _stokes_images(images) or _parse_image(images[0])
        if is_fits_image(path):
            raise ValueError(
                "this is a FITS image with no world coordinates (CTYPE1), not a "
                "HEALPix table or a CAR map: save it with pixell's enmap.write_map"
            )
        header = _parse(table_keywords(path))
        if header.pixel_column == 0 and header.columns[2:] == ("N_OBS", "SERROR"):
            parts = [_parse(keywords) for keywords in islice(tables(path), 4)]
            if len(parts) == 3:
                return _joined(parts)
        return header


def common_frame(*paths: File, frame: str | None = None) -> str | None:
    """Return the frame that the files share with `frame`, and refuse a mixture.

    A file that names no frame agrees with any.
    """
    owner = "the survey"
    for path in paths:
        found = read_header(path).frame
        check_frame(label(path), found, frame, owner)
        if frame is None:
            frame, owner = found, label(path)
    return frame


def check_frame(
    name: str, found: str | None, frame: str | None, owner: str = "the survey"
) -> None:
    """Refuse a map that is `found` in another frame than the owner's."""
    if found and frame and found != frame:
        raise ValueError(
            f"{name} is in {_FRAME_NAMES[found]} coordinates but {owner} is in "
            f"{_FRAME_NAMES.get(frame, frame)}: rotate them to one frame"
        )


def _joined(parts: list[MapHeader]) -> MapHeader:
    """Return the cut-sky layout's tables of I, Q and U as one."""
    if len({(x.grid, x.nested, x.pixel_column, len(x.columns)) for x in parts}) > 1:
        raise ValueError("the tables of I, Q and U differ in their pixels or columns")
    names = ("PIXEL", "SIGNAL", "N_OBS", "SERROR")
    return replace(
        parts[0],
        columns=tuple(f"{stokes}_{name}" for stokes in "IQU" for name in names),
        units=sum((x.units for x in parts), ()),
        convention=parts[2].convention or parts[0].convention,
        extensions=3,
    )


def _word(keywords: dict[str, Any], key: str) -> str | None:
    value = str(keywords.get(key, "")).upper()
    return None if value in _UNSTATED else value


def _parse_image(keywords: dict[str, Any]) -> MapHeader:
    if keywords.get("ZIMAGE"):
        raise ValueError("the image is compressed in tiles: unpack it with funpack")
    word, axes = partial(_word, keywords), range(keywords["NAXIS"], 0, -1)
    grid = grid_from_keywords(keywords, tuple(keywords[f"NAXIS{i}"] for i in axes))
    columns = _plane_names(keywords)
    convention = None  # pixell's rule
    if any(word(f"CTYPE{i}") == "STOKES" for i in axes):
        convention = word("POLCCONV") or word("POLCONV") or "UNSTATED"
    bad_value = keywords.get("BAD_DATA")
    return MapHeader(
        grid=grid,
        nested=False,
        frame=grid.frame,
        columns=columns,
        units=len(columns) * (str(keywords["BUNIT"]) if word("BUNIT") else None,),
        pixel_column=None,
        first_pixel=0,
        convention=convention,
        bad_value=bad_value if isinstance(bad_value, int | float) else None,
        listed=grid.size,
        weighted=word("WEIGHTED") in _TRUE,
    )


def _stokes_images(images: list[dict[str, Any]]) -> MapHeader | None:
    """Return the first images as one, if they are T, Q and U, or Q and U.

    POLTYPE or EXTNAME says which is which. Three that have no names are in that order.
    """
    names = [_word(x, "POLTYPE") or _word(x, "EXTNAME") or "" for x in images]
    if len(names) == 3 and set(names) <= {"", "PRIMARY"}:
        names = ["T", "Q", "U"]
    is_stokes = re.compile(_decorated("[ITQU]", r"MAP|\W|_")).fullmatch
    names = list(takewhile(is_stokes, names[:3]))
    parts = [_parse_image(keywords) for keywords in images[: len(names)]]
    if len(parts) < 2 or any(len(part.columns) > 1 for part in parts):
        return None
    if len({part.grid for part in parts}) > 1:
        raise ValueError(f"the images {names} differ in their pixels")
    last = images[len(parts) - 1]
    return replace(
        parts[0],
        columns=tuple(names),
        units=tuple(part.unit for part in parts),
        convention=_word(last, "POLCCONV") or _word(last, "POLCONV"),
        weighted=any(part.weighted for part in parts),
        extensions=len(parts),
    )


def _plane_names(keywords: dict[str, Any]) -> tuple[str, ...]:
    """Name an image's planes: as Stokes parameters, as a matrix's, or by number."""
    axes = [i for i in range(keywords["NAXIS"], 2, -1) if keywords[f"NAXIS{i}"] != 1]
    lengths = [keywords[f"NAXIS{i}"] for i in axes]
    letters = [_stokes_letters(keywords, i) for i in axes]
    if 1 <= len(axes) <= 2 and all(letters) and len(set(lengths)) == 1:
        return tuple(map("".join, product(*letters)))
    if not 0 < (count := math.prod(lengths)) <= MAX_COLUMNS:
        raise ValueError(f"the image has {count} planes, not 1 to {MAX_COLUMNS}")
    return tuple(f"PLANE{number}" for number in range(count))


def _stokes_letters(keywords: dict[str, Any], axis: int) -> str:
    """Return the Stokes parameters along an axis, or nothing if it has others."""
    length = keywords[f"NAXIS{axis}"]
    if _word(keywords, f"CTYPE{axis}") != "STOKES":
        return {2: "QU", 3: "IQU"}.get(length, "")
    value, pixel, step = (
        float(keywords.get(f"{key}{axis}", 1)) for key in ("CRVAL", "CRPIX", "CDELT")
    )
    codes = [value + step * (place + 1 - pixel) for place in range(min(length, 5))]
    known = all(code in _STOKES for code in codes)
    return "".join(_STOKES[code] for code in codes) if known else ""


def _parse(keywords: dict[str, Any]) -> MapHeader:
    word = partial(_word, keywords)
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
    repeat = re.match(r"\d+", str(keywords.get("TFORM1", "")))
    listed = keywords["NAXIS2"] * (int(repeat[0]) if repeat else 1)
    nside, first_pixel = _extent(keywords, listed, explicit=pixel_column is not None)
    # TOAST numbers its units from 0.
    first = 0 if "TUNIT0" in keywords and f"TUNIT{len(columns)}" not in keywords else 1
    units = [
        key if word(key) else "BUNIT"
        for key in (f"TUNIT{first + i}" for i in range(len(columns)))
    ]
    bad_value = keywords.get("BAD_DATA")
    return MapHeader(
        grid=Healpix(nside),
        nested=_NESTED[ordering],
        frame=_FRAMES.get(frame or ""),
        columns=tuple(columns),
        units=tuple(str(keywords[key]) if word(key) else None for key in units),
        pixel_column=pixel_column,
        first_pixel=first_pixel,
        convention=word("POLCCONV") or word("POLCONV"),
        bad_value=bad_value if isinstance(bad_value, int | float) else None,
        listed=listed,
        weighted=word("WEIGHTED") in _TRUE,
    )


def _extent(keywords: dict[str, Any], count: int, *, explicit: bool) -> tuple[int, int]:
    """Return nside and the first pixel, checked against the length of the table."""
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
