"""Bandpowers, windows and covariance in the SACC format that likelihood codes read."""

from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from purecl_nb.inputs.bands import Bands
from purecl_nb.inputs.files import File, label, table_keywords
from purecl_nb.maths.arrays import Real
from purecl_nb.method.estimator import Estimator
from purecl_nb.method.results import SPECTRA, Covariance, Spectra
from purecl_nb.storage.stored import check_version, replacing

FORMAT_VERSION = 1
TRACER = "survey"
CONTENTS = ("auto", "cross", "expected")


@dataclass(frozen=True, eq=False, repr=False)
class StoredSpectra:
    """What `read_sacc` returns. A spectrum that was not stored is NaN.

    Attributes
    ----------
    spectra
        As they were written.
    covariance
        As it was written, but without its Monte Carlo replicas.
    windows
        As `Estimator.windows`.
    content
        As in `write_sacc`.
    """

    spectra: Spectra
    covariance: Covariance
    windows: Real
    content: str

    def __repr__(self) -> str:
        return f"Stored {self.content} spectra\n{self.spectra!r}"


def write_sacc(
    path: File,
    estimator: Estimator,
    spectra: Spectra,
    covariance: Covariance,
    *,
    content: str,
) -> None:
    """Save bandpowers, their windows and their covariance as a SACC FITS file.

    The values are D_l in uK^2, and the windows act on the sky's C_l, without the beam.
    SACC gives each value one window, so those between different spectra, such as from
    EE into BB, are kept with the tracer. EB is left out if the covariance lacks it.

    Parameters
    ----------
    content
        "auto" for the spectra of one map, "cross" for two, or "expected" for a
        theory seen through the windows.
    """
    import sacc  # slow to import, and not needed by workers

    if content not in CONTENTS:
        raise ValueError(f"content must be one of {list(CONTENTS)}, not {content!r}")
    if not spectra.bands == covariance.bands == estimator.bands:
        raise ValueError("the spectra, covariance and estimator have different bands")
    survey, windows = estimator.survey, estimator.windows
    ell, kinds = np.arange(windows.shape[-1]), 2 if np.isnan(covariance.eb).any() else 3
    data = sacc.Sacc()
    data.metadata.update(
        purecl_format_version=FORMAT_VERSION,
        content=content,
        bandpowers="D_l = l(l+1)C_l/2pi in uK^2, beam removed",
        windows_act_on="C_l in uK^2, without the beam",
    )
    data.add_tracer(
        "Map",
        TRACER,
        quantity="cmb_polarization",
        spin=2,
        ell=ell,
        beam=np.ones(ell.size),  # so that no reader applies the beam a second time
        beam_extra={
            "removed_transfer": np.pad(survey.transfer, (0, ell[-1] - survey.lmax))
        }
        | {_cross_name(i, j): windows[i, :, j].T for i, j in permutations(range(3), 2)},
        map_unit="uK_CMB",
    )
    for i, name in enumerate(SPECTRA[:kinds]):
        window = sacc.BandpowerWindow(ell, windows[i, :, i].T)
        for band, (lo, hi) in enumerate(spectra.bands):
            data.add_data_point(
                f"cl_{name}",
                (TRACER, TRACER),
                getattr(spectra, name)[band],
                ell=spectra.ell[band],
                window=window,
                window_ind=band,
                ell_lo=lo,
                ell_hi=hi,
            )
    data.add_covariance(covariance.matrix[: len(data), : len(data)])
    with replacing(path) as draft:
        data.save_fits(str(draft))


def read_sacc(path: File) -> StoredSpectra:
    """Load a file from `write_sacc`, with the windows between spectra in place."""
    import sacc

    table_keywords(path)  # names a missing file, or one that is not FITS
    damaged = OSError(f"{label(path)}: not a SACC file of ours, or truncated")
    try:
        data = sacc.Sacc.load_fits(str(Path(path).expanduser()))
    except (OSError, LookupError, TypeError, ValueError, RuntimeError):
        raise damaged from None
    if not (len(data) and data.has_covariance() and data.metadata):
        raise damaged
    version = np.asarray(data.metadata.get("purecl_format_version")).item()
    check_version(path, version, FORMAT_VERSION, "SACC")
    return _unpacked(data)


def _cross_name(i: int, j: int) -> str:
    return f"window_{SPECTRA[i]}_from_{SPECTRA[j]}"


def _unpacked(data: Any) -> StoredSpectra:
    lows, highs = (data.get_tag(tag, "cl_ee") for tag in ("ell_lo", "ell_hi"))
    bands, tracer = Bands([*lows, highs[-1]]), data.tracers[TRACER]
    size = len(bands)
    values, matrix = np.full(3 * size, np.nan), np.full((3 * size, 3 * size), np.nan)
    values[: len(data)] = data.mean
    matrix[: len(data), : len(data)] = data.covariance.dense
    windows = np.full((3, size, 3, tracer.ell.size), np.nan)
    for i, name in enumerate(SPECTRA[: len(data) // size]):
        own = data.get_bandpower_windows(data.indices(f"cl_{name}"))
        windows[i, :, i] = own.weight.T
    for i, j in permutations(range(3), 2):
        windows[i, :, j] = np.transpose(tracer.beam_extra[_cross_name(i, j)])
    return StoredSpectra(
        Spectra(bands, *values.reshape(3, size)),
        Covariance(bands, matrix, np.zeros((0, *matrix.shape))),
        windows,
        str(data.metadata["content"]),
    )
