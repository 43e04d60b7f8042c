"""The one class of this package's warnings."""

import inspect
import warnings


class PureclWarning(UserWarning):
    """Something may be wrong with an input or a result.

    ``warnings.simplefilter("error", PureclWarning)`` turns all of these into errors.
    """


def warn(message: str) -> None:
    """Issue a `PureclWarning`, as from the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("purecl_nb."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PureclWarning, stacklevel=level)
