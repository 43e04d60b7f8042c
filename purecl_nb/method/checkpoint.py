"""Finished sets of weights, kept on disk so that an interrupted run can resume."""

import hashlib
from os import PathLike
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from purecl_nb.method.weights import BandWeights, Convergence

FORMAT_VERSION = 1


class Checkpoint:
    """A folder with one file for each band solved from the given `inputs`.

    With no folder, nothing is kept. A file that cannot be read counts as absent.
    """

    def __init__(self, folder: str | PathLike[str] | None, inputs: object) -> None:
        self.folder = None if folder is None else Path(folder)
        self.key = hashlib.sha256(_fingerprint(inputs)).hexdigest()[:20]
        if self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)

    def load(self, band: tuple[int, int]) -> BandWeights | None:
        """Return the weights saved for a band, if there are any."""
        if self.folder is None:
            return None
        try:
            with (self.folder / self._name(band)).open("rb") as file:
                saved = np.load(file)
                if saved["format_version"] != FORMAT_VERSION:
                    return None
                e, b = (
                    Convergence(saved[f"{x}_history"], bool(saved[f"{x}_converged"]))
                    for x in "eb"
                )
                return BandWeights(*band, saved["e"], saved["b"], e, b)
        except (OSError, EOFError, KeyError, ValueError, BadZipFile):
            return None

    def save(self, band: tuple[int, int], weights: BandWeights) -> None:
        """Keep a band's weights. The file appears whole or not at all."""
        if self.folder is None:
            return
        assert weights.e_convergence and weights.b_convergence
        path = self.folder / self._name(band)
        with path.with_suffix(".part").open("wb") as file:
            np.savez(
                file,
                format_version=FORMAT_VERSION,
                e=weights.e,
                b=weights.b,
                e_history=weights.e_convergence.history,
                b_history=weights.b_convergence.history,
                e_converged=weights.e_convergence.converged,
                b_converged=weights.b_convergence.converged,
            )
        path.with_suffix(".part").replace(path)

    def _name(self, band: tuple[int, int]) -> str:
        return f"weights-{self.key}-{band[0]}-{band[1]}.npz"


def _fingerprint(value: object) -> bytes:
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).digest()
    if hasattr(value, "__dict__"):
        return b"|".join(
            _fingerprint(field) for _, field in sorted(vars(value).items())
        )
    return repr(value).encode()
