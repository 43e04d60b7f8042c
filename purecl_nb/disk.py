"""What the paper's cache and the toolkit both need of the disk."""

import dataclasses
import functools
import hashlib
import inspect
import os
import platform
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import psutil

DRAFT = ".draft-"


def resource(name: str) -> Path:
    """Return the folder "data" or "notebooks".

    A wheel holds them inside the package, and a checkout beside it.
    """
    package = Path(__file__).resolve().parent
    for folder in (package / name, package.parent / name):
        if folder.is_dir():
            return folder
    raise FileNotFoundError(
        f"the folder {name!r} is missing from {package}: reinstall purecl-nb"
    )


def packaged_spectra(name: str) -> dict[str, Any]:
    """Return the fields of a `Theory`, from a file of ``data/make_spectra.py``."""
    text = (resource("data") / f"spectra_{name}.txt").read_text(encoding="utf-8")
    (ratio,) = re.findall(r"quadrupole_ratio = (\S+)", text)
    _, ee, bb, tensor = np.loadtxt(text.splitlines(), unpack=True)
    return {"ee": ee, "bb": bb, "bb_tensor": tensor, "quadrupole_ratio": float(ratio)}


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Yield a draft's path. The draft replaces `path` only if the block succeeds.

    A draft's folder is named after its machine and process, so that those which killed
    processes left beside `path` can be told from those in use, and are removed.
    """
    this_machine = f"{DRAFT}{digest(platform.node())[:8]}"
    for left in path.parent.glob(f"{this_machine}-*-*"):
        process = left.name.split("-")[2]
        if process.isdecimal() and not psutil.pid_exists(int(process)):
            shutil.rmtree(left, ignore_errors=True)
    prefix = f"{this_machine}-{os.getpid()}-"
    # Beside the file, so that it is moved by renaming.
    with tempfile.TemporaryDirectory(prefix=prefix, dir=path.parent) as folder:
        draft = Path(folder, path.name)
        yield draft
        draft.replace(path)


def digest(value: Any, *, labelled: bool = True) -> str:
    """Return the SHA-256 of numbers, strings, arrays, and containers or plain objects.

    Types, shapes and the names of attributes count too, unless `labelled` is false.
    That is enough for values whose layout never varies. Checkpoints are named so, and
    that form must not change, or those on users' disks would no longer be found.
    """
    return hashlib.sha256(b"|".join(_parts(value, labelled))).hexdigest()


def _parts(value: Any, labelled: bool) -> Iterator[bytes]:
    plain = value.item() if isinstance(value, np.generic) else value
    label = type(plain).__qualname__
    children = []
    if plain is None or isinstance(plain, int | float | complex | str | bytes | range):
        yield repr(plain if labelled else value).encode()
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        label += f"{value.dtype}{value.shape}"
        yield hashlib.sha256(value.tobytes()).digest()
    elif isinstance(value, list | tuple | Mapping):
        label += str(len(value))
        children = list(value.items() if isinstance(value, Mapping) else value)
    else:
        attributes = _attributes(value)
        label += str(sorted(attributes))
        children = [attributes[name] for name in sorted(attributes)]
    if labelled:
        yield f"<{label}>".encode()
    for child in children:
        yield from _parts(child, labelled)


def _attributes(value: Any) -> dict[str, Any]:
    """Return what defines an object, leaving out what it has computed lazily."""
    if dataclasses.is_dataclass(value):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
    if inspect.isroutine(value) or not getattr(value, "__dict__", None):
        raise TypeError(f"cannot key the cache on a {type(value).__name__}")
    return {
        name: item
        for name, item in vars(value).items()
        if not isinstance(getattr(type(value), name, None), functools.cached_property)
    }
