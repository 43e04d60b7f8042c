"""What a notebook keeps of a run on a user's files: warnings and ``results.json``."""

import json
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from purecl_nb.paper.progress import tell
from purecl_nb.paper.provenance import commit, versions
from purecl_nb.toolkit.files.files import label
from purecl_nb.toolkit.running.parallel import warnings_about as warnings_about
from purecl_nb.toolkit.storage.settings import Settings, to_table
from purecl_nb.toolkit.storage.stored import replacing
from purecl_nb.toolkit.survey.survey import Survey

FORMAT_VERSION = 1
_ALWAYS_LISTED: dict[str, Any] = {
    **dict.fromkeys("hits depth sigma mask fwhm beam unit theory bands".split()),
    **{"lmax": None, "qml": None, "maps": []},
}


class Record:
    """From the moment that it is made, keeps the text of each warning, once.

    The command that runs the notebook is told of it. With `echo`, it is printed too.
    """

    def __init__(self, *, echo: bool = True) -> None:
        self.start, self._echo = time.monotonic(), echo
        self.warnings: list[str] = []
        warnings.showwarning = self._keep

    def _keep(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if isinstance(message, DeprecationWarning | FutureWarning):
            return  # between libraries, and no matter for the results
        if (line := label(" ".join(str(message).split()))) not in self.warnings:
            self.warnings.append(line)
            tell(line, warning=True)
            if self._echo:
                print(f"Warning: {line}")

    def write(self, path: Path, settings: Settings, results: Mapping[str, Any]) -> None:
        """Write the results as strict JSON, with the inputs, warnings and software."""
        inputs = _ALWAYS_LISTED | {"seed": settings.seed, "accuracy": settings.accuracy}
        inputs |= to_table(settings)
        inputs["no_pixel_window"] = not inputs.pop("pixel_window", True)
        whole = {
            "format_version": FORMAT_VERSION,
            "inputs": inputs,
            **results,
            "warnings": self.warnings,
            "commit": commit(),
            "versions": versions(),
            "run_time": {"seconds": round(time.monotonic() - self.start, 1)},
        }
        text = json.dumps(_plain(whole), indent=1, ensure_ascii=False, allow_nan=False)
        with replacing(path) as draft:
            draft.write_text(text + "\n", encoding="utf-8")


def described(survey: Survey) -> dict[str, Any]:
    """Return what ``results.json`` says of a survey."""
    names = "lmax fsky depth fwhm pixel_window aliasing frame".split()
    return {
        "nside": getattr(survey, "nside", None),
        "grid": str(survey.grid),
        **{name: getattr(survey, name) for name in names},
        "pixels": survey.pixels.size,
        "filter_noise": survey.filter and survey.filter.noise,
    }


def _plain(value: Any) -> Any:
    """Return lists for arrays, null for NaN, and text that can be printed."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not abs(value) < float("inf"):
        return None
    return label(value) if isinstance(value, str) else value
