"""A disk cache through which notebooks share long computations."""

import fcntl
import functools
import hashlib
import inspect
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import platformdirs

from purecl_nb.core.warning import warn
from purecl_nb.disk import digest, draft_of, resource

P = ParamSpec("P")
R = TypeVar("R")

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("numpy", "scipy", "healpy", "ducc0")
_DISPLAY_ONLY = (
    "app/",
    "notebooks/",
    "paper/bandpowers",
    "paper/claims",
    "paper/plots",
)
_IGNORED_ARGUMENTS = ("executor", "progress")


def cache_folder() -> Path:
    """Return ``$PURECL_CACHE``, or else our folder in the user's cache."""
    chosen = os.environ.get("PURECL_CACHE")
    return Path(chosen or platformdirs.user_cache_dir("purecl-nb"))


def _code_digest(module: Path) -> str:
    """Digest the code, spectra and libraries that a result can depend on."""
    files = [module]
    for path in sorted(_PACKAGE.rglob("*.py")):
        if not path.relative_to(_PACKAGE).as_posix().startswith(_DISPLAY_ONLY):
            files.append(path)
    files += sorted(path for path in resource("data").iterdir() if path.is_file())
    contents = [(path.name, path.read_bytes()) for path in files]
    return digest([contents, [version(name) for name in _LIBRARIES]])


def _is_private(status: os.stat_result) -> bool:
    """Say whether we own a file or folder, and nobody else may write to it."""
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _private_folder() -> Path:
    """Return the cache's folder, or raise if another user could put pickles there."""
    folder = cache_folder()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    only_ours = all(x.suffix in (".pickle", ".lock") for x in folder.iterdir())
    if only_ours and folder.stat().st_uid == os.geteuid():
        folder.chmod(0o700)
    if not _is_private(folder.stat()):
        raise PermissionError(
            f"another user can write to {folder}: set PURECL_CACHE to your own folder"
        )
    return folder


def _owner_only(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600)


def _store(path: Path, result: Any) -> None:
    """Write a checksum and the pickle, under the final name only once complete."""
    payload = pickle.dumps(result, pickle.HIGHEST_PROTOCOL)
    try:
        with draft_of(path) as draft, open(draft, "wb", opener=_owner_only) as file:
            file.write(hashlib.sha256(payload).digest() + payload)
    except OSError as error:
        warn(f"the result was not cached: {error}")


def _load(path: Path) -> bytes | None:
    """Return an entry's pickle, or None if it is absent, damaged or not ours alone."""
    try:
        with open(path, "rb", opener=_owner_only) as file:
            content = file.read() if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    checksum, payload = content[:32], content[32:]
    return payload if hashlib.sha256(payload).digest() == checksum else None


@contextmanager
def _in_turn(path: Path) -> Iterator[None]:
    """Wait while another notebook computes an entry, if the file system has locks."""
    with ExitStack() as stack:
        with suppress(OSError):
            lock = open(path.with_suffix(".lock"), "wb", opener=_owner_only)
            fcntl.flock(stack.enter_context(lock), fcntl.LOCK_EX)
        yield


def cached(function: Callable[P, R]) -> Callable[P, R]:
    """Keep a function's results on disk, keyed on its arguments, code and data.

    Arguments may be numbers, strings, arrays, and containers or plain objects of
    those. Arguments named ``executor`` or ``progress`` are left out of the key. The
    function must live in a module: a notebook's globals could change unnoticed.
    """
    module = Path(inspect.unwrap(function).__code__.co_filename)
    if not module.is_file() or "<locals>" in function.__qualname__:
        raise ValueError(f"to be cached, {function.__name__} must be module-level code")
    code = _code_digest(module)
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        given = [x for x in bound.arguments.items() if x[0] not in _IGNORED_ARGUMENTS]
        name = f"{function.__name__}-{digest([code, given])}.pickle"
        try:
            path = _private_folder() / name
        except OSError as error:
            warn(f"the result is not cached: {error}")
            return function(*args, **kwargs)
        with _in_turn(path):
            if (payload := _load(path)) is not None:
                return pickle.loads(payload)
            result = function(*args, **kwargs)
            _store(path, result)
        return result

    return wrapper
