"""Finished tasks, kept on disk so that an interrupted run can resume."""

import hashlib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

FORMAT_VERSION = 1


class Checkpoint:
    """A folder with a file of arrays for each task that was done on `inputs`.

    With no folder, nothing is kept. A file that cannot be read counts as absent.
    """

    def __init__(
        self, folder: str | PathLike[str] | None, kind: str, inputs: object
    ) -> None:
        self.folder = None if folder is None else Path(folder)
        self.prefix = f"{kind}-{hashlib.sha256(_fingerprint(inputs)).hexdigest()[:20]}"
        if self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)

    def load(self, task: tuple[int, ...]) -> dict[str, Any] | None:
        """Return the arrays saved for a task, if there are any."""
        if self.folder is None:
            return None
        try:
            with (self.folder / self._name(task)).open("rb") as file:
                saved = dict(np.load(file))
            return saved if saved.pop("format_version") == FORMAT_VERSION else None
        except (OSError, EOFError, KeyError, ValueError, BadZipFile):
            return None

    def save(self, task: tuple[int, ...], arrays: Mapping[str, Any]) -> None:
        """Keep a task's arrays. The file appears whole or not at all."""
        if self.folder is None:
            return
        path = self.folder / self._name(task)
        with path.with_suffix(".part").open("wb") as file:
            np.savez(file, format_version=FORMAT_VERSION, **arrays)
        path.with_suffix(".part").replace(path)

    def _name(self, task: tuple[int, ...]) -> str:
        return "-".join([self.prefix, *map(str, task)]) + ".npz"


def _fingerprint(value: object) -> bytes:
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).digest()
    if hasattr(value, "__dict__"):
        return b"|".join(
            _fingerprint(field) for _, field in sorted(vars(value).items())
        )
    return repr(value).encode()
