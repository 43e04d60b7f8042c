"""Weights, with their survey and bands, as a partial-sky HEALPix FITS file."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning

from purecl_nb.inputs.bands import Bands
from purecl_nb.inputs.files import File, label, table_keywords
from purecl_nb.inputs.survey import Survey
from purecl_nb.method.weights import BandWeights, Convergence, Weights
from purecl_nb.storage.stored import check_version, replacing

FORMAT_VERSION = 1
_B_ROWS = ("W0", "W1RE", "W1IM", "W2RE", "W2IM")
_MOST_COLUMNS = 999  # of any FITS table


def write_weights(path: File, weights: Weights) -> None:
    """Save weights as a HEALPix FITS file that lists the observed pixels only.

    `read_weights` restores them exactly, with their survey, bands and convergence
    records. An earlier file is replaced once the new one is complete.
    """
    survey, sets = weights.survey, weights.sets
    records = [r for s in sets for r in (s.e_convergence, s.b_convergence)]
    solves = [r or Convergence(np.zeros(0), False) for r in records]
    units = [
        fits.PrimaryHDU(),
        _pixel_table(weights),
        _table("BEAM", {"BEAM": survey.beam}),
        _table("BANDS", {"EDGE": weights.bands.edges}),
        _table(
            "SETS",
            {
                "LO": [s.lo for s in sets],
                "HI": [s.hi for s in sets],
                "ROWS": [len(s.b) for s in sets],
                "STEPS": np.reshape([r.steps if r else -1 for r in records], (-1, 2)),
                "CONVERGED": np.reshape([r.converged for r in solves], (-1, 2)),
            },
        ),
        _table("SOLVES", {"OBJECTIVE": np.concatenate([r.history for r in solves])}),
    ]
    with replacing(path) as draft:
        fits.HDUList(units).writeto(draft, checksum=True)


def read_weights(path: File) -> Weights:
    """Load a file from `write_weights`, ready for `Estimator`."""
    version = table_keywords(path).get("PCLWVERS")
    check_version(path, version, FORMAT_VERSION, "weights")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", AstropyWarning)  # as for a wrong checksum
            with Path(path).expanduser().open("rb") as file:
                with fits.open(file, checksum=True, memmap=False) as units:
                    return _weights(units)
    except (AstropyWarning, OSError, EOFError, LookupError, TypeError, ValueError):
        raise OSError(
            f"{label(path)}: the weights file is truncated or corrupt"
        ) from None


def _table(name: str, columns: dict[str, Any]) -> fits.BinTableHDU:
    return fits.BinTableHDU(Table(columns, copy=False), name=name)


def _pixel_table(weights: Weights) -> fits.BinTableHDU:
    survey = weights.survey
    columns: dict[str, Any] = {"PIXEL": survey.pixels, "SIGMA": survey.noise}
    for one in weights.sets:
        for name, row in zip(("E", *_B_ROWS), (one.e, *one.b), strict=False):
            columns[f"{name}_{one.lo}_{one.hi}"] = np.asarray(row, float)
    if len(columns) > _MOST_COLUMNS:
        raise ValueError(
            f"{len(weights.sets)} sets of weights need over {_MOST_COLUMNS} FITS "
            "columns: let more bands share their weights"
        )
    table = _table("WEIGHTS", columns)
    table.columns["SIGMA"].unit = "uK_CMB"
    table.header.update(
        PCLWVERS=(FORMAT_VERSION, "version of purecl-nb's weights format"),
        PIXTYPE="HEALPIX",
        ORDERING="RING",
        NSIDE=survey.nside,
        INDXSCHM="EXPLICIT",
        OBJECT="PARTIAL",
        POLCCONV="COSMO",
        FWHM=(survey.fwhm, "[arcmin] the BEAM table is what is used"),
        PIXWIN=(survey.pixel_window, "maps are averages over pixels"),
    )
    if survey.frame:
        table.header["COORDSYS"] = survey.frame
    return table


def _weights(units: fits.HDUList) -> Weights:
    header, columns = units["WEIGHTS"].header, units["WEIGHTS"].data
    beam = units["BEAM"].data["BEAM"]
    survey = Survey.from_pixels(
        header["NSIDE"],
        columns["PIXEL"],
        columns["SIGMA"],
        fwhm=header["FWHM"],
        pixel_window=header["PIXWIN"],
        beam=beam,
        lmax=beam.size - 1,
        frame=header.get("COORDSYS"),
    )
    history, start, sets = np.array(units["SOLVES"].data["OBJECTIVE"], float), 0, []
    for row in units["SETS"].data:
        records: list[Convergence | None] = [None, None]
        for i, steps in enumerate(row["STEPS"]):
            if steps >= 0:
                converged = bool(row["CONVERGED"][i])
                records[i] = Convergence(history[start : start + steps], converged)
                start += steps
        lo, hi, names = int(row["LO"]), int(row["HI"]), ("E", *_B_ROWS[: row["ROWS"]])
        rows = np.array([columns[f"{name}_{lo}_{hi}"] for name in names], float)
        sets.append(BandWeights(lo, hi, rows[0], rows[1:], *records))
    return Weights(survey, Bands(units["BANDS"].data["EDGE"]), tuple(sets))
