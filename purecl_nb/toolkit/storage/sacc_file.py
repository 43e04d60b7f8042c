"""Bandpowers, windows and covariance in the SACC format that likelihood codes read."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import Bands
from purecl_nb.core.results import SPECTRA, Covariance, Spectra
from purecl_nb.toolkit.channels.estimator import JointEstimator
from purecl_nb.toolkit.channels.results import Label, Pair
from purecl_nb.toolkit.channels.sky import Sky
from purecl_nb.toolkit.estimator import Estimator
from purecl_nb.toolkit.files.files import File, expanded, label
from purecl_nb.toolkit.storage.joint_sacc import (
    channel_entries,
    unpack_channels,
)
from purecl_nb.toolkit.storage.stored import check_headers, check_version, replacing

FORMAT_VERSION = 2
SURVEY_VERSION = 1  # one survey needs nothing that came later
TRACER = "survey"
CONTENTS = ("auto", "cross", "expected")


@dataclass(frozen=True, eq=False, repr=False)
class StoredSpectra:
    """What `read_sacc` returns. A spectrum that was not stored is NaN.

    Attributes
    ----------
    spectra
        As they were written: `Spectra`, or `JointSpectra` for channels.
    covariance
        As it was written, but without its Monte Carlo replicas.
    windows
        As `Estimator.windows`. For channels, a dictionary of each spectrum's own
        window, (bands, multipoles), by keys such as ``("f090", "f220", "bb")``.
    content
        As in `write_sacc`, or "noise" for that companion.
    """

    spectra: Any
    covariance: Any
    windows: Any
    content: str

    def __repr__(self) -> str:
        return f"Stored {self.content} spectra\n{self.spectra!r}"


def write_sacc(
    path: File,
    estimator: Estimator | JointEstimator,
    spectra: Any,
    covariance: Any,
    *,
    content: str,
    bandpasses: Mapping[str, Any] | None = None,
    bandpass_response: str = "intensity",
    fiducial: Sky | None = None,
) -> None:
    """Save bandpowers, their windows and their covariance as a SACC FITS file.

    The values are D_l in uK^2, and the windows act on the sky's C_l, without the beam.
    EB is left out if the covariance lacks it. A `JointEstimator` gives the layout that
    BBPower fits. An `Estimator` gives one tracer, which also keeps the windows between
    different spectra, such as from EE into BB.

    Parameters
    ----------
    spectra, covariance
        What the estimator returned.
    content
        "auto" for the spectra of one map, "cross" for two or for splits, or "expected"
        for a theory seen through the windows.
    bandpasses
        For a `JointEstimator`, each channel's frequency in GHz, its bandpass file, or
        the two arrays (GHz, response). Astropy quantities may have other units.
    bandpass_response
        What the bandpasses are the response to: "intensity", as BBPower expects, or
        "antenna" for Rayleigh-Jeans temperature, which is then converted.
    fiducial
        For a `JointEstimator`, a sky as in its `expected`. It adds the two companions
        of a Hamimeche-Lewis likelihood, as ``NAME_noise.fits`` and
        ``NAME_fiducial.fits``.

    Notes
    -----
    Each value has the tags ``ell``, ``ell_lo`` and ``ell_hi``, which is excluded. One
    survey's tracer has a ``beam`` of 1. Its ``beam_extra`` holds the
    ``removed_transfer``, and the six windows such as ``window_bb_from_ee``, each with
    the shape (multipoles, bands).

    A channel's tracer has ``nu`` in GHz and ``bandpass``, the response to specific
    intensity. BBPower sums the rows, so steps of over 1% of the frequency are divided,
    and a sharp edge gets a zero just outside it. A single frequency gets a zero 1% to
    each side. The channels' windows share one grid of l. It ends when 99.9% of every
    window has passed, and what is left of the real sky is under 1% of an error bar.

    The companions have the main file's covariance. The noise is that of
    `JointEstimator.likelihood_noise`, and zero between channels. The likelihood needs
    spectra plus noise to be a positive matrix, which is why that can be an offset. The
    offset shapes only the likelihood's tails.
    """
    if content not in CONTENTS:
        raise ValueError(f"content must be one of {list(CONTENTS)}, not {content!r}")
    if not spectra.bands == covariance.bands == estimator.bands:
        raise ValueError("the spectra, covariance and estimator have different bands")
    if not isinstance(estimator, JointEstimator):
        if bandpasses is not None or fiducial is not None:
            raise ValueError("bandpasses and a fiducial sky need a JointEstimator")
        layout = _survey_entries(estimator, covariance)
        return _write(
            path,
            SURVEY_VERSION,
            content,
            {(TRACER, TRACER): spectra},
            estimator.bands,
            *layout,
        )
    layout = channel_entries(estimator, covariance, bandpasses, bandpass_response)
    files = {path: (content, spectra)}
    if fiducial is not None:
        folder, name = Path(path).parent, Path(path).name.removesuffix(".fits")
        noise = estimator.likelihood_noise(spectra, fiducial)
        expected = estimator.expected(fiducial)
        files[folder / f"{name}_noise.fits"] = "noise", noise
        files[folder / f"{name}_fiducial.fits"] = "expected", expected
    for target, (kind, values) in files.items():
        _write(target, FORMAT_VERSION, kind, values, estimator.bands, *layout)


def _survey_entries(
    estimator: Estimator, covariance: Covariance
) -> tuple[list[dict[str, Any]], dict[Label, Real], Real]:
    """Return one survey's tracer, each spectrum's own window, and their covariance."""
    survey, windows = estimator.survey, estimator.windows
    kinds = 2 if np.isnan(covariance.eb).any() else 3
    extra: dict[str, Real] = {
        "removed_transfer": np.pad(
            survey.transfer, (0, windows.shape[-1] - 1 - survey.lmax)
        )
    }
    extra |= {
        _cross_name(i, j): windows[i, :, j].T for i, j in permutations(range(3), 2)
    }
    tracer = {"name": TRACER, "beam_extra": extra}
    own = {
        (TRACER, TRACER, name): windows[i, :, i]
        for i, name in enumerate(SPECTRA[:kinds])
    }
    size = kinds * len(estimator.bands)
    return [tracer], own, covariance.matrix[:size, :size]


def _write(
    path: File,
    version: int,
    content: str,
    spectra: Mapping[Pair, Spectra],
    bands: Bands,
    tracers: list[dict[str, Any]],
    windows: dict[Label, Real],
    covariance: Real,
) -> None:
    import sacc  # slow to import, and not needed by workers

    data, ell = sacc.Sacc(), np.arange(next(iter(windows.values())).shape[-1])
    data.metadata.update(
        purecl_format_version=version,
        content=content,
        bandpowers="D_l = l(l+1)C_l/2pi in uK^2, beam removed",
        windows_act_on="C_l in uK^2, without the beam",
    )
    for tracer in tracers:
        data.add_tracer(
            "NuMap" if "nu" in tracer else "Map",
            **tracer,
            quantity="cmb_polarization",
            spin=2,
            ell=ell,
            beam=np.ones(ell.size),  # so that no reader applies the beam a second time
            map_unit="uK_CMB",
        )
    for (a, b, name), weights in windows.items():
        window, values = (
            sacc.BandpowerWindow(ell, weights.T),
            getattr(spectra[a, b], name),
        )
        for band, (lo, hi) in enumerate(bands):
            tags = {"window": window, "window_ind": band, "ell_lo": lo, "ell_hi": hi}
            data.add_data_point(
                f"cl_{name}",
                (str(a), str(b)),
                values[band],
                ell=bands.ell[band],
                **tags,
            )
    data.add_covariance(covariance)
    with replacing(path) as draft:
        data.save_fits(str(draft))


def read_sacc(path: File) -> StoredSpectra:
    """Load a file from `write_sacc`, with the windows between spectra in place."""
    import sacc

    check_headers(path)
    damaged = OSError(f"{label(path)}: not a SACC file of ours, or truncated")
    try:
        data = sacc.Sacc.load_fits(str(expanded(path)))
    except (OSError, LookupError, TypeError, ValueError, RuntimeError):
        raise damaged from None
    if not (len(data) and data.has_covariance() and data.metadata):
        raise damaged
    version = np.asarray(data.metadata.get("purecl_format_version")).item()
    check_version(path, version, FORMAT_VERSION, "SACC")
    lows, highs = (sorted(set(data.get_tag(tag))) for tag in ("ell_lo", "ell_hi"))
    bands = Bands([*lows, highs[-1]])
    unpack: Any = _unpack_survey if version == SURVEY_VERSION else unpack_channels
    spectra, covariance, windows = unpack(data, bands)
    return StoredSpectra(spectra, covariance, windows, str(data.metadata["content"]))


def _cross_name(i: int, j: int) -> str:
    return f"window_{SPECTRA[i]}_from_{SPECTRA[j]}"


def _unpack_survey(data: Any, bands: Bands) -> tuple[Spectra, Covariance, Real]:
    tracer, size = data.tracers[TRACER], len(bands)
    values, matrix = np.full(3 * size, np.nan), np.full((3 * size, 3 * size), np.nan)
    values[: len(data)] = data.mean
    matrix[: len(data), : len(data)] = data.covariance.dense
    windows = np.full((3, size, 3, tracer.ell.size), np.nan)
    for i, name in enumerate(SPECTRA[: len(data) // size]):
        own = data.get_bandpower_windows(data.indices(f"cl_{name}"))
        windows[i, :, i] = own.weight.T
    for i, j in permutations(range(3), 2):
        windows[i, :, j] = np.transpose(tracer.beam_extra[_cross_name(i, j)])
    return (
        Spectra(bands, *values.reshape(3, size)),
        Covariance(bands, matrix, np.zeros((0, *matrix.shape))),
        windows,
    )
