"""Names from earlier releases, which programs and downloaded notebooks still import."""

import sys
import tempfile
import warnings
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

MOVED = {
    "app.report_pages": "app.report.pages",
    "app.survey_job": "released",
    "method.aliasing": "inputs.aliasing",
    "method.binning": "inputs.binning",
    "method.bound": "optimal.bound",
    "method.cap": "optimal.cap",
    "method.fisher": "optimal.fisher",
    "method.inverse": "optimal.inverse",
    "method.qml": "optimal.qml",
    "method.sacc_file": "storage.sacc_file",
    "method.simulate": "inputs.simulate",
    "method.stored": "storage.stored",
    "method.tapers": "inputs.tapers",
    "method.weights_file": "storage.weights_file",
}


class Job:
    """What the first release's notebook 08 needs to analyse its made-up survey."""

    survey = theory = bands = qml = executor = progress = checkpoint = None
    seed, accuracy, stage = 0, 0.02, ""

    def __init__(self) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self._scratch.name)
        self.notes: list[str] = []

    @staticmethod
    def current() -> "Job":
        """Return a job with no inputs, which keeps no files and notes the warnings."""
        job = Job()
        warnings.showwarning = lambda text, *_, **__: job.notes.append(str(text))
        return job

    def finish(self, *_: object) -> None:
        """Remove the notebook's files."""
        self._scratch.cleanup()


class _Forwarder(MetaPathFinder, Loader):
    """Makes the import of a moved module give that module, when it is first wanted."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:  # type: ignore[override]
        package, _dot, rest = name.partition(".")
        moved = package == "purecl_nb" and rest in MOVED
        return ModuleSpec(name, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        target = MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = import_module(f"purecl_nb.{target}")


sys.meta_path.append(_Forwarder())
