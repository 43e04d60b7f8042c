"""Put a command's files in its output folder, without losing anyone's work.

A run works in a folder of its own inside the output folder. That holds ``draft``, for
the new files, and, once the exchange has begun, ``earlier``, for those that they
replace. The new manifest moves last. Until it has, the exchange can be undone from what
is on the disk, by this run or, if this one is killed, by the next.

The manifest, ``.purecl-nb.json``, has the ``paths`` that were written, the ``command``
and each file's ``sha256``. Version 1 has only the paths, and a file that is newer than
it counts as changed. A lock keeps a second run out. Where there are no locks, a run
only names the other's draft.
"""

import fcntl
import hashlib
import itertools
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

MANIFEST = ".purecl-nb.json"
FORMAT_VERSION = 2
_RUNNING, _UNFINISHED = "purecl-nb-running-", "unfinished-"
_FORMERLY_RUNNING = ".purecl-nb-????????"  # as earlier releases named a run's folder
# A folder that holds only names which start like these counts as empty.
_NO_CONTENT = (_RUNNING, _UNFINISHED, ".purecl-nb-", "lost+found", ".DS_Store")


def _files(folder: Path) -> list[str]:
    found = (path for path in folder.rglob("*") if path.is_file())
    return sorted(path.relative_to(folder).as_posix() for path in found)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write_manifest(draft: Path, command: str) -> list[str]:
    """List a draft's files in its manifest, and return their names."""
    sums = {name: _checksum(draft / name) for name in _files(draft)}
    manifest = {"format_version": FORMAT_VERSION, "command": command}
    manifest |= {"paths": list(sums), "sha256": sums}
    (draft / MANIFEST).write_text(json.dumps(manifest), encoding="utf-8")
    return list(sums)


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


def _move(name: str, source: Path, target: Path) -> None:
    (target / name).parent.mkdir(parents=True, exist_ok=True)
    (source / name).rename(target / name)


def _prune(folder: Path, names: Iterable[str]) -> None:
    """Remove the subfolders that held these files, if they are now empty."""
    parents = {parent for name in names for parent in Path(name).parents[:-1]}
    for parent in sorted(parents, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()


def _exchange(run: Path, old: list[str]) -> None:
    """Put the draft's files in place of the `old` ones."""
    folder, draft, earlier = run.parent, run / "draft", run / "earlier"
    earlier.mkdir()
    for name in old:
        _move(name, folder, earlier)
    for name in sorted(_files(draft), key=lambda name: name == MANIFEST):
        _move(name, draft, folder)
    _prune(folder, old)


def _undo_exchange(run: Path) -> None:
    """Undo an exchange that was cut short. A file changed since then stays put."""
    folder, draft, earlier = run.parent, run / "draft", run / "earlier"
    if not (earlier.exists() and (draft / MANIFEST).exists()):
        return
    sums = json.loads((draft / MANIFEST).read_bytes()).get("sha256", {})
    for name, checksum in sums.items():
        moved = (folder / name).is_file() and not (draft / name).exists()
        if moved and _checksum(folder / name) == checksum:
            _move(name, folder, draft)
    _prune(folder, sums)
    for name in _files(earlier):
        if not os.path.lexists(folder / name):
            _move(name, earlier, folder)
    (draft / MANIFEST).unlink()


def _wind_up(run: Path) -> Path | None:
    """Remove a failed run's folder. Keep any results, and return their place."""
    _undo_exchange(run)
    kept = None
    if (run / "draft/results.json").exists():
        places = (run.with_name(f"{_UNFINISHED}{n}") for n in itertools.count(1))
        kept = next(place for place in places if not os.path.lexists(place))
        (run / "draft").rename(kept)
    shutil.rmtree(run, ignore_errors=True)
    return kept


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Keep other runs out of a folder. Yield False if its file system has no locks."""
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(f"{folder} is read-only: choose another output folder")
    path = folder / ".purecl-nb-lock"
    with path.open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.fstat(lock.fileno()).st_nlink:  # its holder has just removed it
                raise BlockingIOError
            alone = True
        except BlockingIOError:
            raise FileExistsError(
                f"another run of purecl-nb is writing to {folder}: "
                "wait for it to end, or choose another output folder"
            ) from None
        except OSError:
            alone = False
        try:
            yield alone
        finally:
            path.unlink(missing_ok=True)


def recover(folder: Path) -> None:
    """Clear up after runs that were killed, and say where their results are."""
    runs = [*folder.glob(f"{_RUNNING}*"), *folder.glob(_FORMERLY_RUNNING)]
    for run in runs:
        with _locked(folder) as alone:
            if not alone:
                news = f"{run} belongs to another run: delete it if that has ended"
            elif kept := _wind_up(run):
                news = f"a run was killed, and the results it finished are in {kept}"
            else:
                continue
        print(f"purecl-nb: warning: {news}", file=sys.stderr)


@contextmanager
def _run_in(folder: Path) -> Iterator[Path]:
    """Yield a new run's folder, and wind it up if the block fails."""
    # Inside the folder, which may be a mount point, so that files move by renaming.
    run = Path(tempfile.mkdtemp(prefix=_RUNNING, dir=folder))
    try:
        (run / "draft").mkdir()
        yield run
    except BaseException as error:
        try:
            kept = _wind_up(run)
        except OSError:  # as on a full disk. The next run will try again.
            kept = run / "draft"
        if kept and (kept / "results.json").exists():
            error.add_note(f"The finished results are in {kept}")
        raise
    shutil.rmtree(run, ignore_errors=True)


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
    nobody has changed. That is checked on entry, before any long work, as is that no
    other run is writing there. Files that others have added stay. A draft that has got
    as far as ``results.json`` is never discarded: a note on the exception says where it
    is.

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
    recover(folder)
    try:
        with _locked(folder):
            _replaceable(folder, command, [*names, "index.html"], adopted)
            with _run_in(folder) as run:
                yield run / "draft"
                new = _write_manifest(run / "draft", command)
                _exchange(run, _replaceable(folder, command, new, adopted))
    finally:
        if created:
            with suppress(OSError):  # unless it holds anything
                folder.rmdir()
