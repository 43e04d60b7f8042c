"""Columns of numbers in a text file, however it was saved.

- It may be UTF-8, an 8-bit code page, or UTF-16 or UTF-32 with a byte-order mark, with
  any line ends.
- It may have titles, column names with units in brackets, an ECSV or IPAC header,
  comments after #, blank lines and columns of labels.
- Its values may be quoted, and parted by spaces, tabs, commas or semicolons.
- They may have Fortran's exponents, such as 1.5D-03 and 0.15-102, and decimal commas if
  no row has a decimal point. Rows such as "70,1" are two columns, unless a number
  before the comma repeats.

A short row or a value that is not a number is an error.
"""

import codecs
import re
from contextlib import suppress
from statistics import mode

import numpy as np
from numpy.typing import NDArray

from purecl_nb.toolkit.files.files import File, text_bytes

_MARKS = [
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
]
# A spreadsheet's #N/A or #DIV/0! is a missing value, not a comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")
_ONLY_NUMBERS = re.compile(r"""[-+\d\t ,;|"'.eEdD]+""")
_PAIR = re.compile(r"(?:^|,)(\d+),\d[-+\deE]*(?:,|$)")
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])([dD]|(?=[+-]\d{3}$))")


def read_text(path: File) -> tuple[NDArray[np.float64], list[str], list[int]]:
    """Return a table's values, the lines above it, and its columns of numbers.

    The values have shape (columns, rows), and are NaN in a column of labels.
    """
    return _parse(_decode(text_bytes(path)))


def encoding_of(data: bytes) -> str:
    """Return the encoding that a file's first bytes show, or else UTF-8."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    if re.match(rb"([^\0]\0){4}", data):
        return "UTF-16-LE"
    return "UTF-16-BE" if re.match(rb"(\0[^\0]){4}", data) else "UTF-8"


def _decode(data: bytes) -> str:
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError:
        # Only the titles depend on the code page. Most agree on the micro sign.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("this is neither a FITS table nor text; save it as UTF-8 text")
    return text.rstrip("\x1a").replace("\ufeff", "").replace("\N{MINUS SIGN}", "-")


def _fields(line: str) -> list[str]:
    """Split a line into values, keeping whole any words that are quoted together."""
    found = re.findall(r""""([^\W\d][^",;]*)"|([^\s,;|"']+)""", line)
    return [quoted or bare for quoted, bare in found]


def _has_decimal_commas(lines: list[str]) -> bool:
    """Tell whether a comma between two digits is a decimal point, or a separator."""
    bare = [_COMMENT.sub("", line).strip() for line in lines]
    filled = [line for line in bare if line]
    # The last few lines are rows even if they hold labels.
    rows = [line for line in filled[:-3] if _ONLY_NUMBERS.fullmatch(line)] + filled[-3:]
    numbers = [x for row in rows for x in _fields(row) if _number(x) is not None]
    if any("." in number for number in numbers):
        return False
    if any(re.search(r"""\d,\d[^\s;|"']*,[-\d]""", row) for row in rows):
        return False  # no number has two decimal points
    # "70,1" is a row of two columns if, as for l or a frequency, no 70 comes again.
    plain = [row for row in rows if not re.search(r"[;|\t]|\d +[-\d]", row)]
    firsts = [pair[1] for row in plain if (pair := _PAIR.search(row))]
    return not firsts or len(set(firsts)) < len(firsts)


def _number(field: str) -> float | None:
    with suppress(ValueError):
        return float(field)
    with suppress(ValueError):
        return float(_FORTRAN_EXPONENT.sub("e", field, count=1))
    return None


def _labels(lines: list[list[str]]) -> tuple[set[int], int]:
    """Return the columns in which most rows have a word, and the number of columns."""
    last_rows = [
        x for x in lines[-50:] if any(_number(field) is not None for field in x)
    ]
    width = mode(map(len, last_rows[::-1])) if last_rows else 0
    whole_rows = [fields for fields in last_rows if len(fields) == width]
    labels = {
        index
        for index, column in enumerate(zip(*whole_rows, strict=True))
        if sum(map(_is_word, column)) > len(column) / 2
    }
    return labels, width


def _is_word(field: str) -> bool:
    """Tell a label from a number, and from a damaged one such as **** or #N/A."""
    return _number(field) is None and field[0] not in "*#"


def _is_damaged_row(fields: list[str], below_names: bool) -> bool:
    """Tell a first row from a title, which may hold numbers, but few and short."""
    numbers = [field for field in fields if _number(field) is not None]
    if not numbers or len(numbers) < len(fields) / 2:
        return False
    has_long_number = bool(re.search(r"\.\d{4}", " ".join(numbers)))
    return below_names or numbers[0] == fields[0] or has_long_number


def _parse(text: str) -> tuple[NDArray[np.float64], list[str], list[int]]:
    titles: list[str] = []
    rows: list[list[float]] = []
    lines = re.split(r"\r\n?|\n", text)
    if _has_decimal_commas(lines):
        lines = [re.sub(r"(?<=\d),(?=\d)", ".", line) for line in lines]
    split = [_fields(_COMMENT.sub("", line)) for line in lines]
    labels, width = _labels([fields for fields in split if fields])
    below_names = False
    for number, (line, fields) in enumerate(zip(lines, split, strict=True), start=1):
        parsed = [_number(field) for field in fields]
        if len(fields) == width and parsed.count(None) < width:
            parsed = [np.nan if i in labels else x for i, x in enumerate(parsed)]
        row = [value for value in parsed if value is not None]
        if None in parsed:
            if rows or _is_damaged_row(fields, below_names):
                field = fields[parsed.index(None)]
                raise ValueError(f"line {number}: {field[:30]!r} is not a number")
            below_names = len(fields) == width and all(map(_is_word, fields))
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
    return np.array(rows).T, titles, sorted(set(range(len(rows[0]))) - labels)


def _ends_mid_number(lines: list[str]) -> bool:
    """Tell whether an unterminated last line has lost all or part of an exponent.

    That can be told only if the rows above end in one fixed format, such as 1.50E-07.
    """
    if not _fields(lines[-1]):
        return False
    *above, last = [fields[-1] for fields in map(_fields, lines[-3:]) if fields]
    formats = {re.sub(r"\d", "0", x.lstrip("+-")).replace("+", "-") for x in above}
    if len(formats) != 1 or not re.fullmatch(r"0\.0+[eEdD]-0+", formats.pop()):
        return False
    before, after = _number(above[-1]), _number(last)
    is_shorter = len(last) < len(above[-1])
    return bool(is_shorter and before and after and abs(after) > 5 * abs(before))
