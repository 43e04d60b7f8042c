"""Put a command's files in its output folder, without losing anyone's work."""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

MANIFEST = ".purecl-nb.json"
FORMAT_VERSION = 2
_NO_CONTENT = (
    ".purecl-nb-",
    "lost+found",
    ".DS_Store",
)  # an empty folder may hold these


def _files(folder: Path) -> list[str]:
    found = (path for path in folder.rglob("*") if path.is_file())
    return sorted(path.relative_to(folder).as_posix() for path in found)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _earlier(folder: Path, command: str) -> dict[str, bool]:
    """Return the files left by an earlier run, and whether each is as it was left."""
    if all(name.startswith(_NO_CONTENT) for name in os.listdir(folder)):
        return {}
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        later = manifest["format_version"] > FORMAT_VERSION
        listed = set() if later else set(manifest["paths"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise FileExistsError(
            f"{folder} holds files that purecl-nb did not write: "
            "choose a new or empty output folder"
        ) from None
    # Version 1 has neither the command nor checksums, but was written last.
    writer = manifest.get("command", "survey" if "weights.fits" in listed else "report")
    if later or writer != command:
        whose = "a later release" if later else f"purecl-nb {writer}"
        raise FileExistsError(
            f"{folder} holds the output of {whose}: choose another output folder"
        )

    def intact(name: str) -> bool:
        path = folder / name
        if "sha256" in manifest:
            return _checksum(path) == manifest["sha256"].get(name)
        return path.stat().st_mtime <= (folder / MANIFEST).stat().st_mtime

    return {name: intact(name) for name in _files(folder) if name in listed}


def _replaceable(
    folder: Path, command: str, new: Iterable[str], adopted: Collection[str]
) -> list[str]:
    """Return the files that make way for `new` ones, or raise if anything cannot."""
    earlier = _earlier(folder, command)
    for name in sorted({*earlier, *new}):
        path = folder / name
        if os.path.lexists(path) and not earlier.get(name) and name not in adopted:
            why = "was changed after" if name in earlier else "is not a file that"
            raise FileExistsError(
                f"{path} {why} purecl-nb wrote{' it' * (name in earlier)}: "
                "move it away, or choose another output folder"
            )
        parent = next(x for x in path.parents if os.path.lexists(x))
        if parent.is_symlink() or not os.access(parent, os.W_OK | os.X_OK):
            raise PermissionError(
                f"{parent} is read-only or a link: choose another output folder"
            )
    return [x for x in {*earlier, *adopted, MANIFEST} if (folder / x).exists()]


def _install(draft: Path, folder: Path, old: list[str]) -> None:
    """Exchange the `old` files for the draft's. If that is cut short, undo it."""
    aside = draft.with_name("earlier")
    moves = [(folder / name, aside / name) for name in old]
    moves += [(draft / name, folder / name) for name in _files(draft)]
    with ExitStack() as undo:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
            undo.callback(target.rename, source)
        undo.pop_all()
    shutil.rmtree(aside, ignore_errors=True)
    emptied = {parent for name in old for parent in Path(name).parents[:-1]}
    for parent in sorted(emptied, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()


@contextmanager
def publishing(
    folder: Path,
    command: str = "report",
    *,
    names: Collection[str] = (),
    adopted: Collection[str] = (),
) -> Iterator[Path]:
    """Yield an empty draft folder, whose files move to `folder` if the block succeeds.

    `folder` must be absent, empty, or an output of the same `command` whose files
    nobody has changed. That is checked on entry, before any long work. Files that
    others have added stay. A draft that has got as far as ``results.json`` is never
    discarded: a note on the exception says where it is.

    Parameters
    ----------
    names
        Files that the draft will hold, so that a clash is found on entry.
    adopted
        Files of `folder` whose content the caller carries into the draft.
    """
    folder = folder.resolve()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file: choose another output folder")
    created = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    _replaceable(folder, command, [*names, "index.html"], adopted)
    # Inside the folder, which may be a mount point, so that files move by renaming.
    scratch = Path(tempfile.mkdtemp(prefix=".purecl-nb-", dir=folder))
    draft = scratch / "draft"
    try:
        draft.mkdir()
        yield draft
        sums = {name: _checksum(draft / name) for name in _files(draft)}
        manifest = {"format_version": FORMAT_VERSION, "command": command}
        manifest |= {"paths": list(sums), "sha256": sums}
        (draft / MANIFEST).write_text(json.dumps(manifest), encoding="utf-8")
        _install(draft, folder, _replaceable(folder, command, sums, adopted))
    except BaseException as error:
        if (draft / "results.json").exists():
            error.add_note(f"The finished results are in {draft}")
        elif not _files(scratch / "earlier"):
            shutil.rmtree(scratch)
            if created and not any(folder.iterdir()):
                folder.rmdir()
        raise
    shutil.rmtree(scratch, ignore_errors=True)
