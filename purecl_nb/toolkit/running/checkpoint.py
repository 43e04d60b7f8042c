"""Finished tasks, kept on disk so that an interrupted run can resume.

Each file has a ``format_version``. In its name, KEY is a hash of the inputs.

``weights-KEY-lo-hi.npz``, with ``-0`` added for a guard band
    The weights ``e`` and ``b``, each with its ``_history`` and ``_converged``.
``qml-KEY-lo-hi-count.npz``
    The ``vectors`` of a band's modes.
``qml-KEY-lo-hi.npz``
    A band's ``filters`` for one distinct filter F, in single precision.

Factorisations, bandpower windows and errors are not kept.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from purecl_nb.core.warning import warn
from purecl_nb.disk import digest, draft_of
from purecl_nb.toolkit.running.parallel import Item, Shared, Work, run_tasks

FORMAT_VERSION = 1


@contextmanager
def _warning_if_unwritable(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        warn(
            f"the checkpoint {folder} cannot be written ({error.strerror or error}): "
            "the run goes on, but if it stops, what was not saved must be done again"
        )


class Checkpoint:
    """A folder with a file of arrays for each task that was done on `inputs`.

    With no folder, nothing is kept. A file that cannot be read counts as absent, and
    one that cannot be written gives a warning: no run ends for want of its checkpoint.
    """

    def __init__(
        self, folder: str | PathLike[str] | None, kind: str, inputs: object
    ) -> None:
        self.folder = None if folder is None else Path(folder)
        self.prefix = f"{kind}-{digest(inputs, labelled=False)[:20]}"
        if self.folder is not None:
            with _warning_if_unwritable(self.folder):  # before any long work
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
        with _warning_if_unwritable(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)  # it may have been deleted
            with draft_of(self.folder / self._name(task)) as draft:
                np.savez(draft, format_version=FORMAT_VERSION, **arrays)

    def complete(
        self,
        function: Callable[[Shared, Item], dict[str, Any]],
        shared: Shared,
        items: Mapping[Any, Item],
        work: Work,
        **options: Any,
    ) -> dict[Any, dict[str, Any]]:
        """Return every task's arrays, running and saving those that are not saved.

        `items` has each task's item for `run_tasks`, which takes the other arguments.
        """
        done = {task: saved for task in items if (saved := self.load(task))}
        missing = [task for task in items if task not in done]
        todo = [items[task] for task in missing]
        for index, arrays in run_tasks(function, shared, todo, work, **options):
            done[missing[index]] = arrays
            self.save(missing[index], arrays)
        return done

    def _name(self, task: tuple[int, ...]) -> str:
        return "-".join([self.prefix, *map(str, task)]) + ".npz"
