"""Small tables of numbers from text or FITS, and those with a row per multipole."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from purecl_nb.toolkit.files import files
from purecl_nb.toolkit.files.text_table import read_text

Heading = list[tuple[str, str]]
"""The name and the unit of each column. The unit is empty if none is stated."""

_NO_UNIT = ("", "-", "1", "unknown", "none", "n/a", "dimensionless")
# A quoted phrase or a bare word, or else a unit in brackets.
_WORD = re.compile(
    r"""\[(?P<square>[^\]]*)\]|\((?P<round>(?:[^()]|\([^()]*\))*)\)(?P<power>\^?2|²)?"""
    r"""|"(?P<quoted>[^",;\[(]*)"?|(?P<bare>[^\s,;|"'#\[(]+)"""
)


@dataclass(frozen=True)
class Table:
    """A table as its file gives it.

    Attributes
    ----------
    values
        Shape (columns, rows), with NaN in a column of labels.
    numeric
        The columns that hold numbers.
    headings
        Each line above the numbers that could name the columns, the nearest first.
    titles
        Every line above the numbers, as text.
    """

    values: NDArray[np.float64]
    numeric: list[int]
    headings: list[Heading]
    titles: list[str]


def read_any_table(path: files.File) -> Table:
    """Read text, such as CSV, ECSV or IPAC, or a FITS file's first table or image."""
    if files.is_fits(path):
        return _read_fits(path)
    values, titles, numeric = read_text(path)
    headings = [_ecsv(titles), _ipac(titles), *map(_heading, titles[::-1])]
    fitting = [
        [(name, _stated(unit)) for name, unit in heading]
        for heading in headings
        if len(heading) == len(values)
    ]
    return Table(values, numeric, fitting, titles)


def _stated(unit: str) -> str:
    return "" if unit.strip().lower() in _NO_UNIT else unit.strip()


def _heading(line: str) -> Heading:
    """Read a line such as ``# l, D_l^EE [uK^2]``."""
    heading: Heading = []
    for word in _WORD.finditer(re.sub(r"\((l|ell|ℓ|nu|ν)\)", "", line)):
        unit = word["square"] or word["round"]
        if name := (word["quoted"] or word["bare"] or "").strip():
            heading.append((name, ""))
        elif unit and heading:
            heading[-1] = heading[-1][0], unit + (word["power"] or "")
    return heading


def _ecsv(titles: list[str]) -> Heading:
    """Read astropy's entries such as ``# - {name: k, unit: 1 / cm, datatype: ...}``."""
    entries = re.split(r"^# - \{?name: ", "\n".join(titles), flags=re.MULTILINE)[1:]
    heading = []
    for entry in entries:
        name = re.split(r"[,}\n]", entry)[0]
        unit = re.search(r"\bunit: ([^,}\n]*)", entry.split("\n# meta")[0])
        heading.append((name.strip("'"), unit[1].strip("'") if unit else ""))
    return heading


def _ipac(titles: list[str]) -> Heading:
    """Read IPAC's rows between bars: the names, then the types, then the units."""
    rows = [x.strip()[1:-1].split("|") for x in titles if x.startswith("|")]
    if len(rows) < 3:
        return []
    return [(name.strip(), unit) for name, unit in zip(rows[0], rows[2], strict=False)]


def _read_fits(path: files.File) -> Table:
    if (keywords := next(files.tables(path), None)) is None:
        image = np.atleast_2d(files.image(path).squeeze())
        if image.ndim > 2 or min(image.shape) > 10:
            raise ValueError("this is a picture, not a table")
        values = min(image, image.T, key=len)
        return Table(values, list(range(len(values))), [], [])
    if "ORDERING" in keywords:
        raise ValueError("this is a HEALPix map, not a table of multipoles or a band")
    names, numeric = files.column_names(keywords), files.numeric_columns(keywords)
    columns = files.table_columns(path, numeric)
    if len({column.size for column in columns}) != 1:
        raise ValueError("the table needs columns of numbers, all of one length")
    values = np.full((len(names), columns[0].size), np.nan)
    values[numeric] = columns
    units = [_stated(str(keywords.get(f"TUNIT{i + 1}", ""))) for i in range(len(names))]
    return Table(values, numeric, [list(zip(names, units, strict=True))], [])


_ELL = "L|ELLS?|ℓ|MULTIPOLE"
_ANGLE = "(THETA|RADIUS|ANGLE)?(DEG(REES?)?|ARCMIN|ARCSEC|RAD)|THETA|RADIUS|ANGLE"
_ALIASES = {"GRADIENT": "EE", "GRAD": "EE", "E": "EE", "CURL": "BB", "B": "BB"}


@dataclass(frozen=True)
class EllTable:
    """A table's numbers, shape (columns, rows), and its column names if it has them.

    `units` has an empty entry for a column that states none. `first_ell` is None for
    text without a column of multipoles. `value_columns` leaves out the multipoles, and
    any labels, whose values are NaN.
    """

    values: NDArray[np.float64]
    names: list[str]
    units: list[str]
    first_ell: int | None
    value_columns: list[int]

    def find(self, name: str) -> int | None:
        """Return the one column so named: "EE" also finds "D_l^EE" and "GRADIENT"."""
        found = [i for i, own in enumerate(self.names) if _plain(own) == _plain(name)]
        return found[0] if len(found) == 1 else None


def read_table(path: files.File) -> EllTable:
    """Read a table whose rows are consecutive multipoles, starting at l = 2 or below.

    A ValueError does not name the file: that is left to the caller.
    """
    table, is_fits = read_any_table(path), files.is_fits(path)
    values = table.values
    heading = next((x for x in table.headings if is_fits or _is_heading(x)), [])
    names = [name for name, _ in heading]
    if values.shape[-1] < 3:
        raise ValueError(
            "the table has fewer than three rows; it needs one for each multipole"
        )
    named = [i for i, name in enumerate(names) if re.fullmatch(_ELL, _plain(name))]
    counting = [
        i
        for i in table.numeric
        if np.median(np.diff(values[i])) >= 1 and _is_whole(values[i])
    ]
    units = [unit for _, unit in heading] or len(values) * [""]
    for name, unit in heading[:1]:
        if re.fullmatch(_ANGLE, _plain(name)) or re.fullmatch(_ANGLE, _plain(unit)):
            raise ValueError("the first column is an angle, and not a multipole")
    first_ell = 0 if is_fits else None  # the HEALPix convention
    if ell_columns := named or counting:
        first_ell = _first_ell(values[ell_columns[-1]])
    columns = [i for i in table.numeric if i not in named + counting]
    return EllTable(values, names, units, first_ell, columns)


def _is_whole(values: NDArray[np.float64]) -> bool:
    return bool(np.all((values == np.round(values)) & (np.abs(values) < 1e6)))


def _first_ell(ell: NDArray[np.float64]) -> int:
    gaps = np.flatnonzero(np.diff(ell) != 1)
    if gaps.size:
        before, after = ell[gaps[0] : gaps[0] + 2]
        raise ValueError(
            f"l = {after:g} follows l = {before:g}; every multipole is needed, in order"
        )
    if ell[0] not in (0, 1, 2):
        raise ValueError(
            f"the table starts at l = {ell[0]:g}; it must start at 0, 1 or 2"
        )
    return int(ell[0])


def _plain(name: str) -> str:
    """Strip a column's name of its number, punctuation and any C_l, D_l or N_l."""
    letters = re.sub(r"^\d+:|[\W_]", "", name.upper())
    letters = re.sub(r"^([CDN]|NOISE)(L|ELL)?(?=[TEB]{2}$)", "", letters)
    return _ALIASES.get(letters, letters)


def _is_heading(heading: Heading) -> bool:
    """Tell column names from a title with as many words."""
    names = [_plain(name) for name, _ in heading]
    known = [re.fullmatch("[TEBP]{2}|[BCDNW](L|ELL)2?", name) for name in names]
    return bool(
        re.fullmatch(f"{_ELL}|{_ANGLE}", names[0])
        or any(unit for _, unit in heading)
        or sum(map(bool, known)) >= len(names) / 2
    )
