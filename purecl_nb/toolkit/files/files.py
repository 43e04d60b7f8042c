"""Opening a user's file, plain or gzipped, and finding its FITS tables and images."""

import gzip
import io
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from numpy.typing import NDArray

from purecl_nb.toolkit.running.limits import require_memory

File = str | os.PathLike[str]
Stream = io.BufferedReader | gzip.GzipFile

MAX_COLUMNS = 999  # the most that FITS allows
MAX_CARDS = 36_000  # in one header
MAX_EXTENSIONS = 1000
MAX_INFLATED = 8e9  # bytes of a gzipped FITS file
MAX_TEXT = 20e6  # bytes of a text file
_BLOCK = 2880


def is_file(value: object) -> bool:
    """Tell a file's path from an array."""
    return isinstance(value, str | os.PathLike)


def expanded(path: File) -> Path:
    """Return a path with any home folder spelt out. "~hits.fits" is only a name."""
    return Path(os.path.expanduser(path))


def label(path: File) -> str:
    """Return the path as messages show it, on one line."""
    return "".join(c if c.isprintable() else "?" for c in os.fspath(path))


@contextmanager
def named_in_errors(path: File) -> Iterator[None]:
    """Put the file's name, once, before the message of a ValueError."""
    try:
        yield
    except ValueError as error:
        start = f"{label(path)}: "
        raise ValueError(start + str(error).removeprefix(start)) from None


@contextmanager
def opened(path: File) -> Iterator[Stream]:
    """Open a file for reading bytes, decompressing it if it is gzipped."""
    try:
        raw = expanded(path).open("rb")
    except OSError as error:
        raise type(error)(f"{label(path)}: {error.strerror}") from None
    with raw:
        try:
            yield gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise OSError(
                f"{label(path)}: the gzipped file is truncated or corrupt"
            ) from None


def is_fits(path: File) -> bool:
    """Tell a FITS file by its first bytes."""
    with opened(path) as stream:
        return stream.read(9) == b"SIMPLE  ="


def text_bytes(path: File) -> bytes:
    """Return all of a text file."""
    with opened(path) as stream:
        data = stream.read(int(MAX_TEXT) + 1)
    if len(data) > MAX_TEXT:
        raise ValueError(f"this text is over the limit of {MAX_TEXT / 1e6:g} MB")
    return data


def tables(path: File) -> Iterator[dict[str, Any]]:
    """Yield the keywords of each table of a FITS file, with the primary header's.

    No data is read. Strings are stripped, and blank keywords left out.
    """
    primary: dict[str, Any] = {}
    with opened(path) as stream:
        for keywords, _ in _headers(path, stream):
            primary = primary or keywords
            if _is_table(keywords):
                yield primary | keywords


def is_fits_image(path: File) -> bool:
    """Tell a FITS file that has an image, and no table."""
    if next(tables(path), None):
        return False
    with opened(path) as stream:
        return any(keywords.get("NAXIS") for keywords, _ in _headers(path, stream))


def table_keywords(path: File) -> dict[str, Any]:
    """Return the first of `tables`, and refuse a file that has none."""
    for keywords in tables(path):
        return keywords
    if is_fits_image(path):
        raise ValueError(f"{label(path)}: this is a FITS image, not a HEALPix table")
    raise OSError(f"{label(path)}: the file holds no table; it is empty or truncated")


def column_names(keywords: dict[str, Any]) -> list[str]:
    """Return a FITS table's column names, in capitals."""
    return [
        str(keywords.get(f"TTYPE{i + 1}", "")).upper()
        for i in range(keywords["TFIELDS"])
    ]


def numeric_columns(keywords: dict[str, Any]) -> list[int]:
    """Return the columns of a FITS table that do not hold text."""
    forms = (keywords.get(f"TFORM{i + 1}") for i in range(keywords["TFIELDS"]))
    return [i for i, form in enumerate(forms) if "A" not in str(form)]


def table_columns(
    path: File, indices: list[int], table: int = 0
) -> list[NDArray[np.float64]]:
    """Return flat columns of one table of a FITS file, with NaN for null integers."""
    columns = []
    with _extension(path, _is_table, table) as unit:
        for index in indices:
            values = np.array(unit.data.field(index), dtype=float).ravel()
            column = unit.columns[index]
            if isinstance(column.null, int):
                null = column.null * (column.bscale or 1) + (column.bzero or 0)
                values[values == null] = np.nan
            columns.append(values)
    return columns


def map_images(path: File) -> list[dict[str, Any]]:
    """Return the keywords of each image of the sky that comes before any table."""
    found: list[dict[str, Any]] = []
    primary: dict[str, Any] = {}
    with opened(path) as stream:
        for keywords, _ in _headers(path, stream):
            primary = primary or keywords
            if _is_table(keywords):
                break
            if _is_map_image(keywords):
                found.append(primary | keywords)
    return found


def image_planes(path: File, indices: list[int], number: int) -> NDArray[np.float64]:
    """Return some planes of one such image, each flat, with NaN for blank integers."""
    with _extension(path, _is_map_image, number) as unit:
        leading = unit.shape[:-2]
        planes = np.empty((len(indices), *unit.shape[-2:]))
        for plane, index in zip(planes, indices, strict=True):
            plane[:] = unit.data[np.unravel_index(index, leading)]
    return planes.reshape(len(indices), -1)


def image(path: File) -> NDArray[np.float64]:
    """Return the first image of a FITS file that has no table."""
    with _extension(path, lambda k: k.get("NAXIS") and not k.get("ZIMAGE"), 0) as unit:
        return np.array(unit.data, dtype=float)


@contextmanager
def _extension(
    path: File, is_kind: Callable[[dict[str, Any]], Any], number: int
) -> Iterator[Any]:
    """Yield astropy's view of one extension, out of those of a kind."""
    with opened(path) as stream:
        headers = enumerate(_headers(path, stream))
        of_kind = ((i, end) for i, (keywords, end) in headers if is_kind(keywords))
        if not (found := next(islice(of_kind, number, None), None)):
            raise OSError(f"{label(path)}: the file is empty or truncated")
        index, end = found
        stream.seek(0)
        source: Any = stream
        if isinstance(stream, gzip.GzipFile):
            require_memory(2 * end, f"inflating {label(path)}", "gunzip it first")
            source = io.BytesIO(stream.read(end))
            list(headers)  # reading to the end is what verifies the checksum
        with _damage_reported(path), fits.open(source) as units:
            yield units[index]


def _headers(path: File, stream: Stream) -> Iterator[tuple[dict[str, Any], int]]:
    """Yield each header's keywords, and the offset at which its data ends."""
    name, zipped = label(path), isinstance(stream, gzip.GzipFile)
    for count in range(MAX_EXTENSIONS + 1):
        block = stream.read(_BLOCK)
        if not block.startswith(b"XTENSION" if count else b"SIMPLE  ="):
            if not count:
                raise OSError(f"{name}: not a FITS file")
            if zipped and stream.read(10**6) and stream.read(1):
                raise OSError(f"{name}: over 1 MB of stray bytes follow the FITS data")
            return
        blocks = [block]
        while block and not re.match(rb"(.{80})*?END[ \0]{5}", block, re.DOTALL):
            if len(blocks) * _BLOCK >= 80 * MAX_CARDS:
                raise OSError(f"{name}: a header has over {MAX_CARDS} cards")
            blocks.append(block := stream.read(_BLOCK))
        with _damage_reported(path):
            header = fits.Header.fromfile(io.BytesIO(b"".join(blocks)))
            keywords, size = _values(header), int(header.data_size)
        fields = keywords.get("TFIELDS", None if _is_table(keywords) else 0)
        if not (isinstance(fields, int) and 0 <= fields <= MAX_COLUMNS):
            raise OSError(
                f"{name}: TFIELDS is {fields!r}, but a FITS table has at most "
                f"{MAX_COLUMNS} columns"
            )
        end = stream.tell() + size
        if zipped and end > MAX_INFLATED:
            raise OSError(
                f"{name}: the file would inflate to {end / 1e9:.3g} GB, over the limit "
                f"of {MAX_INFLATED / 1e9:g} GB: gunzip it first"
            )
        if size < 0 or (not zipped and os.fstat(stream.fileno()).st_size < end):
            raise OSError(f"{name}: the file is truncated; it should have {end} bytes")
        end += -end % _BLOCK
        yield keywords, end
        stream.seek(end)
    raise OSError(f"{name}: the file has over {MAX_EXTENSIONS} extensions")


def _is_table(keywords: dict[str, Any]) -> bool:
    kind = keywords.get("XTENSION")
    return kind in ("BINTABLE", "TABLE") and not keywords.get("ZIMAGE")


def _is_map_image(keywords: dict[str, Any]) -> bool:
    return keywords.get("NAXIS", 0) >= 2 and "CTYPE1" in keywords


def _values(header: fits.Header) -> dict[str, Any]:
    """Return a header's values, leaving out those that are blank."""
    values = {}
    for card in header.cards:
        card.verify("silentfix+ignore")
        value = card.value.strip() if isinstance(card.value, str) else card.value
        if isinstance(value, str | int | float) and value != "":
            values[card.keyword] = value
    return values


@contextmanager
def _damage_reported(path: File) -> Iterator[None]:
    """Replace astropy's many reactions to a damaged file by one error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        try:
            yield
        except (
            OSError,
            ValueError,
            TypeError,
            LookupError,
            AttributeError,
            OverflowError,
            fits.VerifyError,
        ) as error:
            raise OSError(
                f"{label(path)}: the FITS file is truncated or corrupt"
            ) from error
