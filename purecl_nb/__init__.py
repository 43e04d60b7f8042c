"""Optimised pure pseudo-Cl estimators, after Smith & Zaldarriaga (2007).

`purecl_nb.core` is the paper's method on arrays. The names here serve real surveys,
and load `purecl_nb.toolkit` when one of them is first used.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from purecl_nb import released  # noqa: F401

if TYPE_CHECKING:
    from purecl_nb.toolkit.interface import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """Return a folder of the package, past or present, or one of its exports."""
    if name == "__all__" or not name.startswith("_"):
        if find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        interface = import_module("purecl_nb.toolkit.interface")
        if name in ("__all__", *interface.__all__):
            return getattr(interface, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*globals(), *__getattr__("__all__")])
