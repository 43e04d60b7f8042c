"""Names from earlier releases, which programs and downloaded notebooks still import."""

import sys
import tempfile
import warnings
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType, SimpleNamespace

_SAME_NAMES = {  # an old folder, a new one, and the modules that went between them
    ("channels", "toolkit.channels"): "errors estimator inputs likelihood measured "
    "noise_maps nulls one_survey pairs results simulations sky sky_fit",
    ("inputs", "toolkit.model"): "aliasing noise",
    ("inputs", "toolkit.files"): "bandpass files map_columns map_header sky "
    "text_table units",
    ("inputs", "toolkit.survey"): "beam coverage default_bands filters survey tapers "
    "theory",
    ("inputs", "toolkit.storage"): "loading settings",
    ("maths", "core"): "arrays conjugate wigner",
    ("maths", "toolkit.maths"): "car dense grid modes sketch",
    ("maths", "toolkit.running"): "checkpoint parallel",
    ("method", "toolkit.model"): "aliasing response",
    ("method", "toolkit.qml"): "bound inverse",
    ("method", "core"): "coupling multipoles results weights",
    ("method", "toolkit.engine"): "covariance forms",
    ("method", "toolkit"): "estimator forecast",
    ("method.joint", "toolkit.channels"): "estimator results",
    ("method", "toolkit.weights"): "objective optimize",
    ("method", "toolkit.storage"): "sacc_file stored weights_file",
    ("method.simulated", "toolkit.simulated"): "checks crossed_skies transfer",
    ("model", "toolkit.model"): "aliasing data_model noise products response seams",
    ("optimal", "toolkit.qml"): "bound cells inverse",
    ("readers", "toolkit.files"): "bandpass files filter_matrix layout map_columns "
    "map_header maps noise sky spectra table templates text_table units wcs",
    ("storage", "toolkit.storage"): "channel channel_surveys input_skies joint_sacc "
    "loading map_sets memory qml_limit sacc_file settings stored toml_table "
    "weights_file",
    ("survey", "toolkit.survey"): "beam coverage default_bands filters map_values "
    "noise_spectrum options simulated_filter survey tapers theory",
}
MOVED = {
    f"{old}.{name}": f"{new}.{name}"
    for (old, new), names in _SAME_NAMES.items()
    for name in names.split()
} | {
    "app.report_pages": "app.report.pages",
    "app.survey_inputs": "toolkit.storage.loading",
    "app.survey_job": "released",
    "app.survey_limits": "toolkit.running.limits",
    "app.survey_workers": "app.survey.workers",
    "channels.noise_fit": "toolkit.channels.measured",
    "channels.splits": "toolkit.channels.pairs",
    "inputs.bands": "core.bands",
    "inputs.binning": "core.bands",
    "inputs.channels": "toolkit.channels.inputs",
    "inputs.ell_table": "toolkit.files.table",
    "inputs.limits": "toolkit.running.limits",
    "inputs.model": "toolkit.model.data_model",
    "inputs.observed": "toolkit.checks.observed",
    "inputs.pixel_checks": "toolkit.checks.pixels",
    "inputs.pixel_window": "toolkit.survey.beam",
    "inputs.read_maps": "toolkit.files.maps",
    "inputs.read_noise": "toolkit.files.noise",
    "inputs.read_spectra": "toolkit.files.spectra",
    "inputs.resources": "disk",
    "inputs.simulate": "toolkit.model.data_model",
    "maths.arcs": "toolkit.maths.patch",
    "maths.atomic": "disk",
    "maths.digest": "disk",
    "maths.gram": "toolkit.maths.sketch",
    "maths.legendre": "core.sphere",
    "maths.packed": "toolkit.maths.solvers",
    "maths.transforms": "toolkit.maths.patch",
    "maths.worker_warnings": "toolkit.running.parallel",
    "method.binning": "core.bands",
    "method.cap": "toolkit.qml.bound",
    "method.checkpoint": "toolkit.running.checkpoint",
    "method.core": "toolkit.engine.engine",
    "method.decoupling": "toolkit.engine.engine",
    "method.fisher": "toolkit.qml.bound",
    "method.map_checks": "toolkit.checks.spectra",
    "method.preconditioners": "toolkit.weights.objective",
    "method.qml": "toolkit.qml.estimator",
    "method.simulate": "toolkit.model.data_model",
    "method.simulated.core": "toolkit.simulated.engine",
    "method.tapers": "toolkit.survey.tapers",
    "model.observed": "toolkit.checks.observed",
    "model.pixel_checks": "toolkit.checks.pixels",
    "model.simulate": "toolkit.model.data_model",
    "optimal.cap": "toolkit.qml.bound",
    "optimal.fisher": "toolkit.qml.bound",
    "optimal.memory": "toolkit.storage.memory",
    "optimal.qml": "toolkit.qml.estimator",
    "optimal.qml_filters": "toolkit.qml.filters",
    "optimal.qml_forms": "toolkit.qml.forms",
    "readers.beam": "toolkit.files.spectra",
    "readers.ell_table": "toolkit.files.table",
    "readers.limits": "toolkit.running.limits",
    "readers.resources": "disk",
    "readers.spectral_axis": "toolkit.files.bandpass",
    "survey.bands": "core.bands",
    "survey.binning": "core.bands",
    "survey.pixel_window": "toolkit.survey.beam",
    "survey.variance": "toolkit.survey.map_values",
}
DISSOLVED = {name.rpartition(".")[0] for name in MOVED} - {"app"}
"""The folders whose modules have all moved."""

_GONE = {  # classes that only the pickles of old estimators name
    "method.core": ["Core"],
    "method.simulated.core": ["SimulatedCore"],
    "method.qml": ["_Filters", "_JoinedForms"],
    "optimal.qml": ["_Filters", "_JoinedForms"],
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
        if package != "purecl_nb" or not (rest in MOVED or rest in DISSOLVED):
            return None
        return ModuleSpec(name, self, is_package=rest in DISSOLVED)

    def exec_module(self, module: ModuleType) -> None:
        old_name = module.__name__.partition(".")[2]
        if old_name in DISSOLVED:
            _serve_attributes(old_name, module)
        else:
            moved = import_module(f"purecl_nb.{MOVED[old_name]}")
            vars(moved).update(dict.fromkeys(_GONE.get(old_name, ()), SimpleNamespace))
            sys.modules[module.__name__] = moved


def _serve_attributes(folder: str, package: ModuleType) -> None:
    """Make ``purecl_nb.inputs.read_maps`` and the like work without an import."""

    def moved_module(name: str) -> ModuleType:
        if f"{folder}.{name}" not in (*MOVED, *DISSOLVED):
            raise AttributeError(
                f"module {package.__name__!r} has no attribute {name!r}"
            )
        return import_module(f"purecl_nb.{folder}.{name}")

    vars(package)["__getattr__"] = moved_module


sys.meta_path.append(_Forwarder())
