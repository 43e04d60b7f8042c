"""The one class of this package's warnings."""

import inspect
import warnings

_OURS = "purecl_nb.", "contextlib"  # the second stands between some of our frames


class PureclWarning(UserWarning):
    """Something may be wrong with an input or a result.

    ``warnings.simplefilter("error", PureclWarning)`` turns all of these into errors.
    """


def warn(message: str, category: type[Warning] = PureclWarning) -> None:
    """Issue a warning, as from the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
