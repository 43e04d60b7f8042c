"""Readers of theories, noise spectra and beams. Physics tells their conventions."""

import re
from contextlib import suppress
from itertools import product

import numpy as np
from numpy.typing import NDArray

from purecl_nb.core.warning import warn
from purecl_nb.toolkit.files import files
from purecl_nb.toolkit.files.files import File, label, named_in_errors
from purecl_nb.toolkit.files.table import EllTable, read_table
from purecl_nb.toolkit.files.units import microkelvins, refuse_rayleigh_jeans

T_CMB = 2.7255e6  # uK
UNITS = {"uK^2": 1.0, "mK^2": 1e6, "K^2": 1e12, "dimensionless": T_CMB**2}
KINDS = ("Cl", "Dl")

# Between reionisation and the damping tail, plausible cosmologies agree on EE.
_COMPARED = slice(30, 2001)
_FEWEST_COMPARED = 20

Columns = tuple[int | str, int | str]
Array = NDArray[np.float64]


def read_spectra(
    path: File,
    reference: Array,
    *,
    columns: Columns | None = None,
    kind: str | None = None,
    unit: str | None = None,
) -> Array:
    """Return a file's EE and BB as C_l in uK^2 from l = 0, shape (2, lmax + 1).

    `reference` is a standard cosmology's EE and lensing BB in the same form. It serves
    only to recognise columns and units. `Theory.read` describes the keywords.
    """
    if kind not in (None, *KINDS):
        raise ValueError(f"kind must be one of {list(KINDS)}, not {kind!r}")
    if unit not in (None, *UNITS):
        raise ValueError(f"unit must be one of {list(UNITS)}, not {unit!r}")
    with named_in_errors(path):
        table = read_table(path)
        values = _from_ell_zero(table)
        ee, bb = _named_columns(table, columns)
        candidates = table.value_columns if ee is None else [ee]
        if unit is None and (shared := _stated_unit(table, candidates)):
            for index in table.value_columns:
                values[index] *= _stated_unit(table, [index]) or shared
            unit = "uK^2"
        if ee is None or kind is None or unit is None:
            ee, kind, unit = _recognise_ee(values, candidates, reference[0], kind, unit)
        values = _to_cl(values, kind, unit)
        if bb is None:
            bb = _recognise_bb(values, table.value_columns, ee, reference[1])
        spectra = _checked(values[[ee, bb]], trusted=columns is not None)
    if doubt := _doubt_about_lensing(spectra[1], reference[1]):
        warn(f"{label(path)}: {doubt}")
    return spectra


def read_noise_spectrum(path: File) -> Array:
    """Read N_l over the white level from text or FITS, and return it from l = 0.

    Of several columns, the one named BB is taken, with a warning if EE differs.

    A unit of temperature is an error, and so are values nowhere near 1. Text with no
    column of l must open with placeholders for l = 0 and 1: a zero, an infinity, or two
    equal values. A spectrum that levels off outside 0.8 to 1.25, or still rises at its
    end as D_l does, gives a warning.
    """
    with named_in_errors(path):
        table = read_table(path)
        columns = table.value_columns
        if (index := columns[0] if len(columns) == 1 else table.find("BB")) is None:
            raise ValueError("cannot tell which column is N_l; keep only l and N_l")
        if _stated_unit(table, [index]) or "arcmin" in table.units[index].lower():
            raise ValueError(
                f"N_l is in {table.units[index]}, but must be a pure number: divide it "
                "by the white level"
            )
        first, second = table.values[index, :2]
        # Rows for l = 0 and 1 show themselves by being placeholders.
        if table.first_ell is None and 0 < first < np.inf and first != second:
            raise ValueError(
                "there is no column of multipoles, so the first row may be l = 0 or "
                "l = 2: add a column of l"
            )
        values = np.pad(table.values, ((0, 0), (table.first_ell or 0, 0)))
        values[:, :2] = values[:, [2]]
        spectrum = values[index]
        if (bad := np.flatnonzero(~(np.isfinite(spectrum) & (spectrum > 0)))).size:
            raise ValueError(f"N_l is not a positive number at l = {max(bad[0], 2)}")
    if (ee := table.find("EE")) is not None:
        octaves = 2 ** np.arange(1, int(np.log2(spectrum.size - 1)) + 1)
        ratios = np.add.reduceat(values[ee], octaves) / np.add.reduceat(
            spectrum, octaves
        )
        if (difference := np.abs(ratios - 1).max()) > 0.05:
            warn(
                f"{label(path)}: the noise in EE differs from that in BB by up to "
                f"{difference:.0%}. BB's is used for both, so EE's errors, and its "
                "noise bias in a single map, are off by as much"
            )
    return spectrum


def _stated_unit(table: EllTable, columns: list[int]) -> float | None:
    """Return the uK^2 in the first squared temperature that these columns state."""
    for index in columns:
        unit = table.units[index]
        refuse_rayleigh_jeans(unit)
        with suppress(ValueError):
            return microkelvins(unit, power=2)
    return None


def _from_ell_zero(table: EllTable) -> Array:
    if table.first_ell is None and table.values[table.value_columns, :2].any():
        raise ValueError(
            "there is no column of multipoles, and the first two rows are not the "
            "zeros of l = 0 and 1; add a column of l"
        )
    values = np.pad(table.values, ((0, 0), (table.first_ell or 0, 0)))
    values[:, :2] = 0
    return values


def _named_columns(
    table: EllTable, columns: Columns | None
) -> tuple[int | None, int | None]:
    """Return the EE and BB columns that the caller or the file's heading names."""
    if columns is not None:
        found = [table.find(c) if isinstance(c, str) else c for c in columns]
        if (
            len(found) != 2
            or found[0] == found[1]
            or not set(found) <= set(table.value_columns)
        ):
            raise ValueError(
                "columns must give EE and BB out of "
                f"{table.names or table.value_columns}, not {columns!r}"
            )
        return found[0], found[1]
    ee, bb = table.find("EE"), table.find("BB")
    if ee is not None and bb is None:
        raise ValueError(
            f"there is no single BB column among {table.names}; use lensed spectra"
        )
    return ee, bb


def _to_cl(values: Array, kind: str, unit: str) -> Array:
    ell = np.maximum(np.arange(values.shape[-1]), 1)
    return values * UNITS[unit] * (2 * np.pi / (ell * (ell + 1)) if kind == "Dl" else 1)


def _ratio(spectrum: Array, reference: Array) -> Array:
    """Return spectrum / reference over the compared multipoles, without any padding."""
    compared = np.trim_zeros(spectrum, "b")[_COMPARED]
    return compared / reference[_COMPARED][: compared.size]


def _recognise_ee(
    values: Array,
    candidates: list[int],
    reference: Array,
    kind: str | None,
    unit: str | None,
) -> tuple[int, str, str]:
    """Return the one column, kind and unit that make an EE close to the reference.

    The median ratio must be within a factor of 2, and its 5th and 95th percentiles
    within 4. Of several such readings, those with a spread of under 2 are preferred.
    """
    advice = "give columns=, kind= and unit= to Theory.read"
    if values.shape[1] < _COMPARED.start + _FEWEST_COMPARED:
        raise ValueError(
            f"the spectra are too short to tell their conventions; {advice}"
        )
    spreads = {}
    for reading in product(
        candidates, [kind] if kind else KINDS, [unit] if unit else UNITS
    ):
        column, its_kind, its_unit = reading
        ratio = _ratio(_to_cl(values[column], its_kind, its_unit), reference)
        finite = ratio[np.isfinite(ratio)]
        if ratio.size < _FEWEST_COMPARED or np.any(ratio < 0) or not finite.size:
            continue
        low, middle, high = np.percentile(finite, [5, 50, 95])
        # The nearest two units, K^2 and dimensionless, are a factor of 7.4 apart.
        if 1 / 2 < middle < 2 and low > 1 / 4 and high < 4:
            spreads[reading] = high / low
    # TT in one convention can pass for EE in another, but follows its peaks less well.
    readings = [r for r, spread in spreads.items() if spread < 2] or list(spreads)
    if not readings:
        raise ValueError(
            "no column has the sign, shape and size of the CMB's EE"
            f"{' in the stated unit' if unit else ''}; {advice}"
        )
    if len(readings) > 1:
        raise ValueError(
            f"columns {[r[0] for r in readings]} could each be EE; {advice}"
        )
    return readings[0]


def _recognise_bb(
    spectra: Array, candidates: list[int], ee: int, lensing: Array
) -> int:
    """Return the one column that is well below EE but not far below lensing."""
    found = []
    for index in candidates:
        ratio = _ratio(spectra[index], lensing)
        if ratio.size >= _FEWEST_COMPARED and not np.any(ratio < 0):
            if np.nanmedian(ratio) > 0.02 and _is_below(spectra[index], spectra[ee]):
                found.append(index)
    if len(found) != 1:
        problem = (
            f"columns {found} could each be BB"
            if found
            else "no column looks like lensed BB"
        )
        raise ValueError(
            f"{problem}; use lensed spectra, or give columns= to Theory.read"
        )
    return found[0]


def _is_below(bb: Array, ee: Array) -> bool:
    above = bb[_COMPARED] > ee[_COMPARED] / 2
    return bool(above.sum() <= above.size / 10)


def _checked(spectra: Array, *, trusted: bool) -> Array:
    """Refuse impossible spectra, and cut both where either is padded with zeros."""
    for name, spectrum in zip(("EE", "BB"), spectra, strict=True):
        bad = np.flatnonzero(~np.isfinite(spectrum) | (spectrum < 0))
        if bad.size:
            raise ValueError(f"{name} is negative or not a number at l = {bad[0]}")
    ends = [np.flatnonzero(spectrum)[-1] + 1 for spectrum in spectra if spectrum.any()]
    spectra = spectra[:, : min(ends, default=None)]
    if not trusted and not _is_below(spectra[1], spectra[0]):
        raise ValueError(
            "the column named BB is not well below EE; give columns= if it is right"
        )
    return spectra


def _doubt_about_lensing(bb: Array, lensing: Array) -> str | None:
    """Say why a BB spectrum is not lensing alone, if it is not."""
    if not bb.any():
        return "BB is zero, so these spectra have no lensing"
    size = min(bb.size, lensing.size, _COMPARED.stop)
    ratio = bb[2:size] / lensing[2:size]
    if ratio[:100].mean() > 1.5 * np.median(ratio[ratio.size // 2 :]):
        return (
            "BB rises above the shape of lensing at low l, as tensors do; they cannot "
            "be split off, so all of it is treated as lensing"
        )
    return None


def read_beam(path: files.File) -> NDArray[np.float64]:
    """Read b_l, not its square, from text or FITS, and return it from l = 0.

    A table with no column of multipoles starts at l = 0. Of several columns, the one
    named E or GRADIENT is taken, or else the first, if all that look like a beam agree
    to 1%. Planck's Wl matrices give the root of their EE_2_EE, and so does a column
    that is named as b_l^2.

    A column in per cent is converted. One in decibels, or a profile in angle, is
    refused. A beam that peaks outside 0.5 to 2 is divided by its peak, with a warning,
    if it is flat at low l, and is otherwise refused.
    """
    with files.named_in_errors(path):
        table = read_table(path)
        if any("_2_" in name for name in table.names):
            return checked_beam(np.sqrt(_planck_window(path).clip(min=0)))
        beam = _as_stated(table, _beam_column(table))
        return checked_beam(np.pad(beam, (table.first_ell or 0, 0), mode="edge"))


def _planck_window(path: files.File) -> NDArray[np.float64]:
    """Return what a Wl file multiplies EE by, from whichever of its tables has it."""
    for table, keywords in enumerate(files.tables(path)):
        if "EE_2_EE" in (names := files.column_names(keywords)):
            return files.table_columns(path, [names.index("EE_2_EE")], table)[0]
    raise ValueError("this is a Wl matrix of squared beams, but it has no EE_2_EE")


def _beam_column(table: EllTable) -> int:
    """Return the index of the column that holds the beam."""
    values, columns = table.values, table.value_columns
    if len(columns) == 1:
        return columns[0]
    if (named := table.find("E")) is not None:
        return named
    scale = 1.0
    if columns and _is_falling(first := values[columns[0]]):
        scale = 1.0 if _is_normalised(first) else first.max()
    beams = [i for i in columns if _is_normalised(values[i] / scale)]
    if not beams or np.ptp(values[beams, 2:], axis=0).max() > 0.01 * scale:
        raise ValueError("cannot tell which column is the beam; keep only l and b_l")
    return beams[0]


def _as_stated(table: EllTable, column: int) -> NDArray[np.float64]:
    """Return b_l from a column, allowing for what its name and its unit say.

    Any other unit, such as sr, is a normalisation, and is left to `checked_beam`.
    """
    name = table.names[column] if table.names else ""
    unit, values = table.units[column].lower(), table.values[column]
    if unit == "db" or name.lower().endswith("_db"):
        raise ValueError(
            "a beam in decibels may be b_l or its square: give b_l as a plain number"
        )
    if unit in ("%", "percent"):
        values = values / 100
    if re.fullmatch(r"(b_?(l|ell)|beam)(\^?2|\*\*2|²|_?sq\w*)", name.lower()):
        return np.sqrt(values.clip(min=0))
    return values


def _is_normalised(beam: NDArray[np.float64]) -> bool:
    return bool(0.5 <= beam[2:].max() <= 2)


def _is_falling(beam: NDArray[np.float64]) -> bool:
    """Tell a beam's shape, flat at first and then falling, from a power spectrum's."""
    peak = beam.max()
    return bool(peak > 0 and beam[2] > 0.9 * peak and beam[2:11].min() > 0.5 * peak)


def checked_beam(beam: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return a valid beam, divided by its peak if that is far from 1."""
    if beam.ndim != 1 or beam.size < 3 or not np.isfinite(beam).all():
        raise ValueError("the beam must be a flat list of finite b_l, from l = 0")
    if _is_normalised(beam):
        return beam
    if not _is_falling(beam):
        raise ValueError(
            f"the beam peaks at {beam[2:].max():.3g}, and is not flat at low l: "
            "normalise b_l to about 1"
        )
    warn(
        f"the beam peaks at {beam.max():.3g}, and is divided by that. Normalise it "
        "yourself if the maps are calibrated at a higher multipole"
    )
    return beam / beam.max()
