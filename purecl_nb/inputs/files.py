"""Opening a user's file, plain or gzipped, and finding its FITS table."""

import gzip
import io
import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from numpy.typing import NDArray

File = str | os.PathLike[str]


def is_file(value: object) -> bool:
    """Tell a file's path from an array."""
    return isinstance(value, str | os.PathLike)


def label(path: File) -> str:
    """Return the path as messages show it, on one line."""
    return "".join(c if c.isprintable() else "?" for c in os.fspath(path))


@contextmanager
def opened(path: File) -> Iterator[io.BufferedReader | gzip.GzipFile]:
    """Open a file for reading bytes, decompressing it if it is gzipped."""
    try:
        raw = Path(path).expanduser().open("rb")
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


def table_keywords(path: File) -> dict[str, Any]:
    """Return the keywords of a FITS file's primary header and first table.

    No data is read. Strings are stripped, and blank keywords left out.
    """
    if not is_fits(path):
        raise OSError(f"{label(path)}: not a FITS file")
    keywords: dict[str, Any] = {}
    with opened(path) as stream:
        while stream.peek(1):
            with _damage_reported(path):
                header = fits.Header.fromfile(stream)
                end = stream.tell() + header.data_size
                after = stream.tell() + header.data_size_padded
            if (
                isinstance(stream, io.BufferedReader)
                and os.path.getsize(stream.name) < end
            ):
                raise OSError(
                    f"{label(path)}: the file is truncated; it should have {end} bytes"
                )
            with _damage_reported(path):
                if _is_table(header):
                    return keywords | _values(header)
                keywords = keywords or _values(header)
            stream.seek(after)
    if keywords.get("NAXIS") or "XTENSION" in header:
        raise ValueError(f"{label(path)}: this is a FITS image, not a HEALPix table")
    raise OSError(f"{label(path)}: the file holds no table; it is empty or truncated")


def column_names(keywords: dict[str, Any]) -> list[str]:
    """Return a FITS table's column names, in capitals."""
    return [
        str(keywords.get(f"TTYPE{i + 1}", "")).upper()
        for i in range(keywords["TFIELDS"])
    ]


def table_columns(path: File, indices: list[int]) -> list[NDArray[np.float64]]:
    """Return flat columns of a FITS file's first table, with NaN for null integers."""
    columns = []
    with opened(path) as stream:
        # Reading a gzipped file to its end is what verifies its checksum.
        source = (
            io.BytesIO(stream.read()) if isinstance(stream, gzip.GzipFile) else stream
        )
        with _damage_reported(path), fits.open(source) as units:
            table = next(unit for unit in units if _is_table(unit.header))
            for index in indices:
                values = np.array(table.data.field(index), dtype=float).ravel()
                column = table.columns[index]
                if isinstance(column.null, int):
                    values[
                        values
                        == column.null * (column.bscale or 1) + (column.bzero or 0)
                    ] = np.nan
                columns.append(values)
    return columns


def _is_table(header: fits.Header) -> bool:
    return header.get("XTENSION") in ("BINTABLE", "TABLE") and not header.get("ZIMAGE")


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
            StopIteration,
            fits.VerifyError,
        ) as error:
            raise OSError(
                f"{label(path)}: the FITS file is truncated or corrupt"
            ) from error
