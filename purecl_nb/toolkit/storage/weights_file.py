"""Weights, with their survey and bands, as a HEALPix table or a CAR image."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning

from purecl_nb.core.bands import Bands
from purecl_nb.core.weights import BandWeights, Convergence, Weights
from purecl_nb.toolkit.files.files import File, expanded, label, table_keywords
from purecl_nb.toolkit.files.wcs import grid_from_keywords, keywords_of
from purecl_nb.toolkit.maths.car import Car
from purecl_nb.toolkit.running.limits import require_memory
from purecl_nb.toolkit.storage.stored import check_headers, check_version, replacing
from purecl_nb.toolkit.survey.filters import Filter
from purecl_nb.toolkit.survey.simulated_filter import is_simulated
from purecl_nb.toolkit.survey.survey import Survey, altered, filter_on

FORMAT_VERSION = 3
_HEALPIX_VERSION = 2  # its layout is unchanged, so earlier releases still read it
_VERSION_COMMENT = "version of purecl-nb's weights format"
_COVARIANCE = ("QQ", "QU", "UU")
_B_ROWS = ("W0", "W1RE", "W1IM", "W2RE", "W2IM")
_MOST_COLUMNS = 999  # of any FITS table


def write_weights(path: File, weights: Weights) -> None:
    """Save weights as a partial-sky HEALPix table, or as an image that pixell opens.

    `read_weights` restores them exactly, with their survey, bands and convergence
    records. A filter is not stored, but the file says that there was one, and which.
    An earlier file is replaced once the new one is complete.
    """
    survey, sets = weights.survey, weights.sets
    records = [r for s in sets for r in (s.e_convergence, s.b_convergence)]
    solves = [r or Convergence(np.zeros(0), False) for r in records]
    units = [
        *_map_units(weights),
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
    if survey.noise_covariance is not None:
        units.append(
            _table(
                "NOISE", dict(zip(_COVARIANCE, survey.noise_covariance, strict=True))
            )
        )
    if survey.noise_spectrum is not None:
        units.append(_table("REDNOISE", {"SPECTRUM": survey.noise_spectrum}))
    if filter := survey.filter:
        noise = dict(zip(_COVARIANCE, filter.covariance, strict=True))
        units.append(_table("FILTER", {"PIXEL": filter.sky, **noise}))
        units.append(_table("FILTERID", {"FINGERPRINT": filter.fingerprint}))
    with replacing(path) as draft:
        fits.HDUList(units).writeto(draft, checksum=True)


def read_weights(path: File, *, filter: Any = None) -> Weights:
    """Load a file from `write_weights`, ready for `Estimator`.

    Weights that were made for a filtered survey need the same `filter` again, in any
    form that `Survey` takes.
    """
    keywords = table_keywords(path)
    check_version(path, keywords.get("PCLWVERS"), FORMAT_VERSION, "weights")
    check_headers(path)
    if "FILTERED" in keywords and filter is None:
        raise ValueError(
            f"{label(path)}: these weights were made for filtered maps, whose spectra "
            "would be biased without the filter: give it as read_weights(path, filter=)"
        )
    if "FILTERED" not in keywords and filter is not None:
        raise ValueError(
            f"{label(path)}: these weights were made without a filter: make them again "
            "for a survey that has it"
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", AstropyWarning)  # as for a wrong checksum
            with expanded(path).open("rb") as file:
                with fits.open(file, checksum=True, memmap=False) as units:
                    weights = _weights(units)
                    if filter is None:
                        return weights
                    noise = np.array(units["FILTER"].data)
                    fingerprint = np.array(units["FILTERID"].data["FINGERPRINT"])
    except (AstropyWarning, OSError, EOFError, LookupError, TypeError, ValueError):
        raise OSError(
            f"{label(path)}: the weights file is truncated or corrupt"
        ) from None
    survey, observed = weights.survey, noise[noise["QQ"] > 0]
    covariance = np.array([observed[name] for name in _COVARIANCE], float)
    pixels = observed["PIXEL"].astype(np.int64)
    kind, found = keywords["FILTERED"], None
    if kind == "simulated" and is_simulated(filter):
        found = filter_on(survey, filter, None)
    elif kind != "simulated" and not is_simulated(filter):
        unmasked = Filter(filter, survey.grid, pixels, covariance, kind)
        found = unmasked.restrict(survey.pixels)
    if not (found and found.matches(fingerprint)):
        raise ValueError(f"{label(path)}: these weights were made with another filter")
    return replace(weights, survey=altered(survey, filter=found))


def _table(name: str, columns: dict[str, Any]) -> fits.BinTableHDU:
    return fits.BinTableHDU(Table(columns, copy=False), name=name)


def _map_units(weights: Weights) -> tuple[fits.PrimaryHDU, fits.BinTableHDU]:
    """Return the primary unit and the WEIGHTS table, one of which holds the maps."""
    survey = weights.survey
    columns: dict[str, Any] = {"SIGMA": survey.noise}
    for one in weights.sets:
        for name, row in zip(("E", *_B_ROWS), (one.e, *one.b), strict=False):
            columns[f"{name}_{one.lo}_{one.hi}"] = np.asarray(row, float)
    if isinstance(survey.grid, Car):
        primary, table = _as_image(survey.grid, survey.pixels, columns)
    else:
        primary, table = fits.PrimaryHDU(), _as_table(weights, columns)
    table.header.update(
        POLCCONV="COSMO",
        FWHM=(survey.fwhm, "[arcmin] the BEAM table is what is used"),
        PIXWIN=(survey.pixel_window, "the sky is smoothed by the pixel window"),
        ALIASING=(survey.aliasing, "maps are averages over pixels"),
    )
    if survey.filter:
        table.header["FILTERED"] = survey.filter.noise, "the kind of filtered noise"
    if survey.frame:
        table.header["COORDSYS"] = survey.frame
    return primary, table


def _as_table(weights: Weights, columns: dict[str, Any]) -> fits.BinTableHDU:
    if len(columns) >= _MOST_COLUMNS:
        raise ValueError(
            f"{len(weights.sets)} sets of weights need over {_MOST_COLUMNS} FITS "
            "columns: let more bands share their weights"
        )
    table = _table("WEIGHTS", {"PIXEL": weights.survey.pixels} | columns)
    table.columns["SIGMA"].unit = "uK_CMB"
    table.header.update(
        PCLWVERS=(_HEALPIX_VERSION, _VERSION_COMMENT),
        PIXTYPE="HEALPIX",
        ORDERING="RING",
        NSIDE=weights.survey.nside,
        INDXSCHM="EXPLICIT",
        OBJECT="PARTIAL",
    )
    return table


def _as_image(
    grid: Car, pixels: Any, columns: dict[str, Any]
) -> tuple[fits.PrimaryHDU, fits.BinTableHDU]:
    """Return an image with a plane for each column, and a table of their names."""
    remedy = "cut the noise map down to the footprint"
    require_memory(8 * len(columns) * grid.size, "writing the weights", remedy)
    planes, places = np.zeros((len(columns), grid.size)), grid.places(pixels)
    for plane, values in zip(planes, columns.values(), strict=True):
        plane[places] = values
    image = fits.PrimaryHDU(planes.reshape(-1, *grid.shape))
    image.header.update(keywords_of(grid))
    table = _table("WEIGHTS", {"PLANE": list(columns)})
    table.header.update(PCLWVERS=(FORMAT_VERSION, _VERSION_COMMENT), PIXTYPE="CAR")
    return image, table


def _stored_maps(units: fits.HDUList) -> tuple[int | Car, Any]:
    """Return the nside or grid, and the pixels and their maps as columns by name."""
    image, table = units[0], units["WEIGHTS"]
    if table.header["PIXTYPE"] != "CAR":
        return table.header["NSIDE"], table.data
    grid = grid_from_keywords(image.header, image.shape)
    planes = image.data.reshape(-1, grid.size)
    pixels = np.sort(grid.pixels_in(np.flatnonzero(planes[0])))
    columns = zip(table.data["PLANE"], planes[:, grid.places(pixels)], strict=True)
    return grid, {"PIXEL": pixels, **dict(columns)}


def _weights(units: fits.HDUList) -> Weights:
    header, (grid, columns) = units["WEIGHTS"].header, _stored_maps(units)
    beam, noise = units["BEAM"].data["BEAM"], columns["SIGMA"]
    if "NOISE" in units:
        noise = [units["NOISE"].data[name] for name in _COVARIANCE]
    survey = Survey.from_pixels(
        grid,
        columns["PIXEL"],
        noise,
        fwhm=header["FWHM"],
        pixel_window=header["PIXWIN"],
        beam=beam,
        lmax=beam.size - 1,
        frame=header.get("COORDSYS"),
        aliasing=header.get("ALIASING"),
    )
    if "REDNOISE" in units:
        survey = altered(
            survey, noise_spectrum=np.array(units["REDNOISE"].data["SPECTRUM"], float)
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
