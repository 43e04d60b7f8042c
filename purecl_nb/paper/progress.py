"""Progress and warnings for whoever is running a notebook, kept out of its outputs."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from IPython import get_ipython
from IPython.display import update_display
from tqdm import tqdm

Item = TypeVar("Item")

STATUS_MIME = "application/vnd.purecl.status+json"
_QUIET_SECONDS = 20.0  # before and between lines of progress


def _kernel() -> Any:
    return getattr(get_ipython(), "kernel", None)


def _unattended() -> bool:
    """Say whether a program is running the cells: it allows no request for input."""
    kernel = _kernel()
    return bool(kernel) and not kernel.get_parent().get("content", {}).get(
        "allow_stdin"
    )


def tell(line: str, *, warning: bool = False) -> None:
    """Offer a line to the program that is running the notebook.

    It goes as an update to a display that does not exist, so no notebook stores it.
    """
    if _unattended():
        status = {STATUS_MIME: {"line": line, "warning": warning}}
        update_display(status, display_id="purecl-status", raw=True)


def progress(iterable: Iterable[Item], total: int, desc: str) -> Iterator[Item]:
    """Yield the items, and show how many are done. Pass this as ``progress=``.

    A live notebook or a script gets a bar, and nbval and stored notebooks get nothing.
    ``purecl-nb survey`` has named the step already, and prints counts if it is long.
    """
    if not _unattended():
        where: dict[str, Any] = {"file": sys.stdout} if _kernel() else {"disable": None}
        yield from tqdm(iterable, desc, total, leave=False, **where)
        return
    if not total:
        tell("  resumed, with nothing left to do")
    last = time.monotonic()
    for count, item in enumerate(iterable, 1):
        yield item
        if count < total and time.monotonic() > last + _QUIET_SECONDS:
            tell(f"  {count} of {total} done")
            last = time.monotonic()
