"""What passes between ``purecl-nb survey`` and the notebook that it runs.

The inputs go in as a pickle in the command's private scratch folder. Progress and
warnings come back through a log there, and results as files.
"""

import json
import os
import pickle
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from purecl_nb.app.survey import workers as survey_workers
from purecl_nb.inputs.bands import Bands
from purecl_nb.inputs.files import label
from purecl_nb.inputs.survey import Survey
from purecl_nb.inputs.theory import Theory
from purecl_nb.maths.arrays import Real
from purecl_nb.method.estimator import Estimator
from purecl_nb.method.results import SPECTRA, Covariance, Forecast, Spectra

_VARIABLE = "PURECL_SURVEY_JOB"
_QUIET_SECONDS = 5.0  # between lines of progress


@dataclass
class Job:
    """The inputs and settings of one run. With no survey, the notebook makes its own.

    Attributes
    ----------
    observed
        The maps on the observed pixels.
    folder, checkpoint, log
        Where the results, the finished bands and the lines for the terminal go.
    stage
        The estimator being worked on, if it is not the main one.
    """

    survey: Survey | None = None
    theory: Theory | None = None
    bands: Bands | None = None
    observed: list[Real] = field(default_factory=list)
    seed: int = 0
    accuracy: float = 0.02
    qml: int | None = None
    dask: str | None = None
    mpi: int | None = None
    folder: Path = Path()
    checkpoint: Path | None = None
    log: Path | None = None
    stage: str = ""
    notes: list[str] = field(default_factory=list)
    executor: Executor | None = None
    _open: ExitStack = field(default_factory=ExitStack)

    def hand_over(self, scratch: Path) -> dict[str, str]:
        """Move the inputs to a file, and return the variable that names it."""
        with (scratch / "job").open("wb") as file:
            pickle.dump(self, file)
        self.survey, self.observed = None, []
        return {_VARIABLE: str(scratch / "job")}

    @staticmethod
    def current() -> "Job":
        """Start the command's job, or else an empty one that keeps no files."""
        if _VARIABLE in os.environ:
            job = pickle.loads(Path(os.environ[_VARIABLE]).read_bytes())
        else:
            job = Job()
            job.folder = Path(job._open.enter_context(tempfile.TemporaryDirectory()))
        job._open.enter_context(warnings.catch_warnings())
        warnings.showwarning = job._show_warning
        workers = survey_workers.started(job.dask, job.mpi)
        job.executor = job._open.enter_context(workers)
        return job

    @property
    def maps(self) -> list[Real]:
        """The full-sky maps, as `read_qu` gives them."""
        assert self.survey is not None
        return [self.survey.expand(qu, fill=np.nan) for qu in self.observed]

    def note(self, text: str) -> None:
        """Keep a warning for the page and the results, and show it on the terminal."""
        if (line := label(" ".join(text.split()))) not in self.notes:
            self.notes.append(line)
            self._tell(f"purecl-nb: warning: {line}")

    def progress(self, items: Iterable[Any], total: int, desc: str) -> Iterator[Any]:
        """Report on the terminal as items finish, in place of `tqdm`."""
        name, last = self._staged(desc), time.monotonic()
        if not total:
            self._tell(f"{name}: resumed, with nothing left to do")
        elif not self.stage:
            self._tell(f"{name} 0/{total}")
        for count, item in enumerate(items, 1):
            yield item
            if count == total or time.monotonic() > last + _QUIET_SECONDS:
                self._tell(f"{name} {count}/{total}")
                last = time.monotonic()

    def finish(
        self,
        estimator: Estimator,
        expected: Spectra,
        measured: Spectra | None,
        compared: Mapping[str, tuple[Covariance, Forecast]],
    ) -> None:
        """Write the numbers of ``results.json``, and stop the workers.

        `compared` holds each estimator's errors by its name, with ours first.
        """
        survey, (covariance, forecast) = estimator.survey, next(iter(compared.values()))
        names = ("nside", "lmax", "fsky", "depth", "fwhm", "pixel_window", "frame")
        results: dict[str, Any] = {
            "survey": {name: getattr(survey, name) for name in names}
            | {"pixels": survey.pixels.size},
            "forecast": asdict(forecast),
            "edges": estimator.bands.edges,
            "ell": estimator.bands.ell,
        }
        for name in SPECTRA:
            if measured is not None:
                results[name] = getattr(measured, name)
            results[f"{name}_error"] = getattr(covariance.errors, name)
            results[f"{name}_error_uncertainty"] = getattr(covariance.uncertainty, name)
            results[f"{name}_expected"] = getattr(expected, name)
        results["converged"] = estimator.weights.converged
        results["comparison"] = [
            {"estimator": name, "bb_error": errors.errors.bb, **asdict(amplitudes)}
            for name, (errors, amplitudes) in compared.items()
        ]
        results["warnings"] = self.notes
        text = json.dumps(results, default=lambda value: value.tolist())
        strict = json.loads(text, parse_constant=lambda _: None)  # NaN becomes null
        (self.folder / "results.json").write_text(json.dumps(strict), encoding="utf-8")
        self._open.close()

    def _staged(self, text: str) -> str:
        return f"{self.stage}: {text}" if self.stage else text

    def _show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        known = len(self.notes)
        self.note(self._staged(str(message)))
        for line in self.notes[known:]:
            print(f"Warning: {line}")

    def _tell(self, line: str) -> None:
        if self.log is not None:
            with self.log.open("a", encoding="utf-8") as file:
                file.write(f"{line}\n")


@contextmanager
def relaying(log: Path) -> Iterator[None]:
    """Copy each line that is added to a job's log to the terminal."""
    stop = threading.Event()

    def relay() -> None:
        with log.open(encoding="utf-8", errors="replace") as file:
            stopping = False
            while not stopping:
                stopping = stop.wait(0.2)
                for line in file.read().splitlines():
                    stream = sys.stderr if line.startswith("purecl-nb:") else sys.stdout
                    tqdm.write(line, stream)
                    stream.flush()

    log.touch()
    thread = threading.Thread(target=relay)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
