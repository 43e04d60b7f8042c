"""Tables with one row per multipole, as text or FITS."""

import codecs
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from purecl_nb.inputs import files

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_ALIASES = {"GRADIENT": "EE", "GRAD": "EE", "E": "EE", "CURL": "BB", "B": "BB"}
# A spreadsheet's #N/A or #DIV/0! is a missing value, not a comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])([dD]|(?=[+-]\d{3}$))")


@dataclass(frozen=True)
class EllTable:
    """A table's numbers, shape (columns, rows), and its column names if it has them.

    `first_ell` is None for text without a column of multipoles.
    """

    values: NDArray[np.float64]
    names: list[str]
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
    first_ell = None
    if files.is_fits(path):
        keywords = files.table_keywords(path)
        if "ORDERING" in keywords:
            raise ValueError("this is a HEALPix map, not a table of multipoles")
        names = files.column_names(keywords)
        values = np.array(files.table_columns(path, list(range(len(names)))))
        first_ell = 0  # the HEALPix convention
    else:
        with files.opened(path) as stream:
            values, names = _parse(_decode(stream.read()))
    if values.shape[-1] < 3:
        raise ValueError(
            "the table has fewer than three rows; it needs one for each multipole"
        )
    columns = list(range(len(values)))
    named = [
        i
        for i, name in enumerate(names)
        if re.fullmatch("L|ELLS?|ℓ|MULTIPOLE", _plain(name))
    ]
    counting = [
        i
        for i in columns
        if np.median(np.diff(values[i])) >= 1 and _is_whole(values[i])
    ]
    if ell_columns := named or counting:
        first_ell = _first_ell(values[ell_columns[-1]])
        columns = [i for i in columns if i not in named + counting]
    return EllTable(values, names, first_ell, columns)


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
    """Strip a column's name of its number, punctuation and any C_l or D_l."""
    letters = re.sub(r"^\d+:|[\W_]", "", name.upper())
    letters = re.sub(r"^[CD](L|ELL)?(?=[TEB]{2}$)", "", letters)
    return _ALIASES.get(letters, letters)


def _decode(data: bytes) -> str:
    # Only titles and comments can depend on the code page, so no guess is needed.
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    text = data.decode(encoding, errors="replace").rstrip("\x1a")
    if "\0" in text:
        raise ValueError("this is neither a FITS table nor text; save it as UTF-8 text")
    return text.replace("\ufeff", "").replace("\N{MINUS SIGN}", "-")


def _fields(line: str) -> list[str]:
    return re.findall(r"""[^\s,;|"']+""", line)


def _with_decimal_points(text: str) -> str:
    """Turn commas into points if no row of numbers has a point of its own."""
    rows = re.findall(r"""^[-+\d\t ,;|"'.eEdD]+$""", text, flags=re.MULTILINE)
    if any("." in row for row in rows):
        return text
    return re.sub(r"(?<=\d),(?=\d)", ".", text)


def _number(field: str) -> float | None:
    with suppress(ValueError):
        return float(field)
    with suppress(ValueError):
        return float(_FORTRAN_EXPONENT.sub("e", field, count=1))
    return None


def _parse(text: str) -> tuple[NDArray[np.float64], list[str]]:
    """Return the numbers, shape (columns, rows), and any column names above them."""
    titles: list[str] = []
    rows: list[list[float]] = []
    lines = _with_decimal_points(re.sub(r"\r\n?", "\n", text)).split("\n")
    for number, line in enumerate(lines, start=1):
        fields = _fields(_COMMENT.sub("", line))
        parsed = [_number(field) for field in fields]
        row = [value for value in parsed if value is not None]
        if None in parsed:
            # A title may hold numbers, but a damaged first row is mostly numbers.
            if rows or (parsed[0] is not None and len(row) >= len(fields) / 2):
                field = fields[parsed.index(None)]
                raise ValueError(f"line {number}: {field[:30]!r} is not a number")
            row = []
        if row and rows and len(row) != len(rows[0]):
            raise ValueError(
                f"line {number} has {len(row)} values where those above have "
                f"{len(rows[0])}; the file is truncated or has gaps"
            )
        if row:
            rows.append(row)
        elif not rows:
            titles.append(line)
    if not rows:
        raise ValueError("the file holds no rows of numbers")
    if _ends_mid_number(lines):
        raise ValueError(
            f"line {len(lines)} stops inside a number; the file is truncated"
        )
    headings = (
        _fields(re.sub(r"\[.*?\]|\(.*?\)|#", " ", title)) for title in reversed(titles)
    )
    return np.array(rows).T, next(
        (h for h in headings if _is_heading(h, len(rows[0]))), []
    )


def _ends_mid_number(lines: list[str]) -> bool:
    """Tell whether an unterminated last line has lost all or part of an exponent."""
    ends = [fields[-1] for fields in map(_fields, lines[-2:]) if fields]
    if len(ends) < 2 or len(ends[1]) >= len(ends[0]):
        return False
    above, last = map(_number, ends)
    return bool(above and last and abs(last) > 5 * abs(above))


def _is_heading(words: list[str], columns: int) -> bool:
    """Tell column names from a title with as many words."""
    known = [
        re.fullmatch("L|ELLS?|ℓ|MULTIPOLE|[TEBP]{2}", _plain(word)) for word in words
    ]
    return len(words) == columns and sum(map(bool, known)) > columns / 2
