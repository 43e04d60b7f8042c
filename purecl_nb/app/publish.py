"""Replace an output folder all at once, without losing anyone else's files."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

MANIFEST = ".purecl-nb.json"


def _contents(folder: Path) -> set[str]:
    """Return the relative path of everything in a folder, not following links."""
    return {
        Path(parent, name).relative_to(folder).as_posix()
        for parent, folders, files in os.walk(folder)
        for name in folders + files
    }


def _foreign(folder: Path) -> list[str]:
    """List what others have added to our folder. Refuse a folder that is not ours."""
    if not folder.exists():
        return []
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file: choose another output folder")
    if not any(folder.iterdir()):
        return []
    try:
        ours = set(json.loads((folder / MANIFEST).read_bytes())["paths"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise FileExistsError(
            f"{folder} holds files that purecl-nb did not write: "
            "choose a new or empty output folder"
        ) from None
    return sorted(_contents(folder) - ours - {MANIFEST})


def _carry_over(old: Path, new: Path) -> None:
    """Give the new folder everything that others added to the old one."""
    for name in _foreign(old):
        source, target = old / name, new / name
        if source.is_dir() and not source.is_symlink():
            target.mkdir(source.stat().st_mode, parents=True, exist_ok=True)
            continue
        if target.exists():
            raise FileExistsError(f"{source} is not ours to replace: move it away")
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(source, target, follow_symlinks=False)
        except OSError:  # not every file system has hard links
            shutil.copy2(source, target, follow_symlinks=False)


@contextmanager
def publishing(folder: Path) -> Iterator[Path]:
    """Yield an empty draft folder, which replaces `folder` if the block succeeds.

    `folder` must be absent, empty or written by this function. That is checked on
    entry, before any long work. Files that others have since added to it are kept.
    """
    folder = folder.resolve()
    if Path.cwd().is_relative_to(folder):
        raise ValueError(
            f"{folder} holds the working directory: name a folder below it"
        )
    _foreign(folder)
    folder.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{folder.name}-", dir=folder.parent))
    draft, earlier = scratch / "draft", scratch / "earlier"
    try:
        draft.mkdir()
        yield draft
        manifest = {"format_version": 1, "paths": sorted(_contents(draft))}
        (draft / MANIFEST).write_text(json.dumps(manifest), encoding="utf-8")
        _carry_over(folder, draft)
        if folder.exists():
            shutil.copymode(folder, draft)
            folder.rename(earlier)
        draft.rename(folder)
    finally:
        if earlier.exists() and draft.exists():  # stopped between the two renames
            earlier.rename(folder)
        shutil.rmtree(scratch)
