"""What the stored formats share: atomic writes, and the check of their version."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from purecl_nb.disk import draft_of
from purecl_nb.toolkit.files.files import File, expanded, label, table_keywords, tables


@contextmanager
def replacing(path: File) -> Iterator[Path]:
    """Yield a `draft_of` a user's file, following links and naming it in errors."""
    try:
        with draft_of(expanded(path).resolve()) as draft:
            yield draft
    except OSError as error:
        raise type(error)(f"{label(path)}: {error.strerror or error}") from None


def check_headers(path: File) -> None:
    """Refuse a missing or oversized file, before a library reads it all."""
    table_keywords(path)
    with suppress(OSError):  # the format's own reader has better words for damage
        list(tables(path))


def check_version(path: File, found: object, known: int, kind: str) -> None:
    """Refuse a file that is not ours, or that a later release wrote."""
    if not isinstance(found, int):
        raise ValueError(f"{label(path)}: this is not a purecl-nb {kind} file")
    if found > known:
        raise ValueError(
            f"{label(path)}: this {kind} file has format version {found}, but this "
            f"release reads only up to {known}: upgrade purecl-nb"
        )
