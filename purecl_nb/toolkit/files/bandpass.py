"""A channel's bandpass: read as it comes, and tabulated as likelihoods will sum it."""

import re
import unicodedata
from contextlib import suppress
from itertools import islice, pairwise
from typing import Any

import numpy as np
from astropy import units

from purecl_nb.core.arrays import Real
from purecl_nb.toolkit.files import files
from purecl_nb.toolkit.files.table import Table, read_any_table

_INVERSE = r"(?:1\s*)?/\s*{0}|{0}\s*(?:\^|\*\*)?[{{(]?-1|inv(?:erse)?[ _]?{0}|i{0}"
# The inverse lengths come first, since their spellings hold those of the lengths.
_SPELLINGS = {
    units.cm**-1: _INVERSE.format("cm") + "|kaysers?",
    units.mm**-1: _INVERSE.format("mm"),
    units.Hz: "hz|hertz",
    units.kHz: "khz",
    units.MHz: "mhz",
    units.GHz: "ghz",
    units.THz: "thz",
    units.cm: "cm",
    units.mm: "mm|millimet(?:er|re)s?",
    units.um: "[uμ]m|microns?|micromet(?:er|re)s?",
    units.nm: "nm",
    units.AA: "angstroms?",
}
_QUANTITIES = {
    "frequency": r"freq[a-z]*|nu|ν",
    "wavenumber": r"wave[ _]?numbers?",
    "length": r"wave[ _]?lengths?|lambda|λ",
}


def axis_unit(table: Table, column: int) -> Any:
    """Return the astropy unit that a table states for a column, by default GHz.

    It may stand beside the column's name, in the name, or in a line above such as
    "frequency in MHz". A wavenumber with no unit is in 1/cm.
    """
    entries = [heading[column] for heading in table.headings]
    for name, unit in entries:
        if unit and (not table.titles or _quantities(name) or _unit_of(unit)):
            return _required(unit)
    names = [name for name, _ in entries]
    remarks = [x for x in table.titles if _quantities(x) or _has_word("units?", x)]
    found = _units_in(names) or _units_in(remarks)
    quantities = _quantities(" ".join(names)) or _quantities(" ".join(remarks))
    fitting = (
        {x for x in found if x.physical_type in quantities} if quantities else found
    )
    if len(fitting) == 1:
        return fitting.pop()
    if not found and quantities == ["wavenumber"]:
        return units.cm**-1
    if not found and (not quantities or "frequency" in quantities):
        return units.GHz
    raise ValueError(
        "cannot tell the unit of the first column: head it as in "
        "'frequency [GHz] response' or 'wavelength [mm] response'"
    )


def _required(text: str) -> Any:
    if (unit := _unit_of(text)) is None:
        raise ValueError(
            f"the first column is in {text!r}, which is no unit of frequency, "
            "wavenumber or wavelength"
        )
    return unit


def _unit_of(text: str) -> Any:
    """Return the spectral unit that is all of the text, or None."""
    for unit, spelling in _SPELLINGS.items():
        if re.fullmatch(f"(?:{spelling})[}})]?", _plain(text)):
            return unit
    with suppress(ValueError):
        if (unit := units.Unit(text)).is_equivalent(units.GHz, units.spectral()):
            return unit
    return None


def _units_in(lines: list[str]) -> set[Any]:
    """Return the units that are mentioned, other than in a value such as "353 GHz"."""
    found, text = set(), _plain("\n".join(lines))
    for unit, spelling in _SPELLINGS.items():
        word = rf"(?<![^\W\d_])(?:{spelling})(?![^\W_]|-[a-z])"
        without_values = re.sub(rf"\d ?(?!/){word}", " ", text)
        text, count = re.subn(word, " ", without_values)
        if count:
            found.add(unit)
    return found


def _quantities(text: str) -> list[str]:
    return [name for name, words in _QUANTITIES.items() if _has_word(words, text)]


def _has_word(words: str, text: str) -> bool:
    return bool(re.search(rf"(?<![^\W_])(?:{words})(?![^\W_])", _plain(text)))


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().replace("−", "-")


RESPONSES = ("intensity", "antenna")
"""What a bandpass may be the response to: specific intensity or antenna temperature."""

_WIDEST_STEP = 0.01  # of the frequency: the trapezium rule then has dust right to 0.05%
_EDGE = 1e-6  # of the frequency: the width of a sharp edge
_LARGEST_ERROR = 0.25  # of the response's peak, in a column that is not named as errors


def read_bandpass(
    path: files.File, response_to: str = "intensity"
) -> tuple[Real, Real]:
    """Read text or FITS: rising frequencies in GHz, and the response to intensity.

    The table may state another unit of frequency, wavenumber or wavelength, and may
    have further columns of errors. A measured response may dip below zero by 5% of its
    peak, and is zero there. `response_to` says which of `RESPONSES` the file holds.

    A bare wavelength, an unknown unit, two conflicting ones, and a centre outside 1 to
    3000 GHz are refused. A response in dB is converted. A row at zero frequency is
    dropped, and so are further columns that are named as errors or flags, or stay under
    a quarter of the peak.
    """
    with files.named_in_errors(path):
        return _checked(*_columns(path), response_to)


def as_bandpass(given: Any, response_to: str = "intensity") -> tuple[Real, Real]:
    """Return the (GHz, response) to store, for a file, two arrays or one frequency.

    A frequency gets a response of zero on each side, since readers need an interval.
    """
    if files.is_file(given):
        return _finely_sampled(*read_bandpass(given, response_to))
    if not isinstance(given, list | tuple) and np.ndim(given) == 0:
        nu = _in_ghz(given) * np.array([0.99, 1, 1.01])
        return _checked(nu, np.array([0.0, 1.0, 0.0]), "intensity")
    if len(given) != 2 or not np.ndim(given[0]) == np.ndim(given[1]) == 1:
        raise ValueError(
            "a bandpass is a frequency in GHz, a file, or the arrays (GHz, response)"
        )
    axis, response = given
    linear = _linear(np.array(response, float), str(getattr(response, "unit", "")))
    return _finely_sampled(*_checked(_in_ghz(axis), linear, response_to))


def _in_ghz(axis: Any) -> Real:
    """Convert frequencies, wavenumbers or wavelengths. Plain numbers are in GHz."""
    try:
        quantity = units.Quantity(axis, dtype=float)
        if quantity.unit == units.dimensionless_unscaled:
            return np.array(quantity.value)
        with np.errstate(divide="ignore"):
            return np.array(quantity.to_value(units.GHz, units.spectral()))
    except (units.UnitsError, TypeError):
        raise ValueError(
            "a bandpass needs frequencies, wavenumbers or wavelengths, not values in "
            f"'{getattr(axis, 'unit', type(axis).__name__)}'"
        ) from None


def _linear(response: Real, unit: str) -> Real:
    return 10 ** (response / 10) if unit.lower() == "db" else response


def _checked(nu: Real, response: Real, response_to: str) -> tuple[Real, Real]:
    """Return a valid table in rising order, as the response to specific intensity."""
    if response_to not in RESPONSES:
        raise ValueError(
            f"bandpass_response must be one of {list(RESPONSES)}, not {response_to!r}"
        )
    if nu.size != response.size:
        raise ValueError("a bandpass needs one response for each frequency")
    nu, response = nu[nu != 0], response[nu != 0]  # no spectrum has a value at zero
    if nu.size < 2 or not np.isfinite([nu, response]).all():
        raise ValueError("a bandpass needs two rows or more, all of finite numbers")
    if nu[0] > nu[-1]:
        nu, response = nu[::-1], response[::-1]
    if nu[0] < 0 or np.any(np.diff(nu) <= 0):
        raise ValueError(
            "the first column must hold frequencies, in order and each once"
        )
    if not response.max() > 0 or response.min() < -0.05 * response.max():
        raise ValueError("the response must be positive, or be marked as in decibels")
    response = response.clip(min=0)
    centre = np.trapezoid(nu * response, nu) / np.trapezoid(response, nu)
    if not 1 <= centre <= 3000:
        raise ValueError(
            f"the band is centred on {centre:.3g} GHz: the first column must hold "
            "frequencies in GHz, or state its unit"
        )
    if response_to == "antenna":  # a temperature is an intensity over nu^2
        nu, response = _finely_sampled(nu, response)
        return nu, response * (centre / nu) ** 2
    return nu, response


def _finely_sampled(nu: Real, response: Real) -> tuple[Real, Real]:
    """Return the same curve, straight between its rows, on rows that can be summed.

    A likelihood code adds up the rows, each times the local step. So wide steps are
    divided, and a band that is cut off sharply gets a zero just outside.
    """
    rows = [nu[:1]]
    for (low, high), ends in zip(pairwise(nu), pairwise(response), strict=True):
        steps = int(np.ceil(np.log(high / low) / _WIDEST_STEP)) if any(ends) else 1
        rows.append(np.geomspace(low, high, steps + 1)[1:] if steps > 1 else high[None])
    if response[0]:
        rows.insert(0, nu[:1] * (1 - _EDGE))
    if response[-1]:
        rows.append(nu[-1:] * (1 + _EDGE))
    fine = np.concatenate(rows)
    return fine, np.interp(fine, nu, response, left=0, right=0)


def _columns(path: files.File) -> tuple[Real, Real]:
    """Return a file's frequencies in GHz, and its response."""
    if files.is_fits(path) and any(islice(files.tables(path), 1, 2)):
        raise ValueError("the file holds several tables: save one channel's alone")
    table = read_any_table(path)
    others = table.numeric[2:]
    if len(table.numeric) < 2 or not all(_is_error(table, i) for i in others):
        raise ValueError(
            "a bandpass has two columns of numbers, frequency and response, and then "
            f"only errors, but this has {len(table.numeric)}"
        )
    axis, response = table.numeric[:2]
    words = " ".join(" ".join(heading[response]) for heading in table.headings)
    unit = "dB" if re.search(r"(\b|_)dB\b", words, re.IGNORECASE) else ""
    nu = _in_ghz(table.values[axis] * axis_unit(table, axis))
    return nu, _linear(table.values[response], unit)


def _is_error(table: Table, column: int) -> bool:
    """Tell a column of errors or flags from the response of another channel."""
    names = " ".join(heading[column][0] for heading in table.headings)
    if re.search("err|unc|sig|std|flag", names, re.IGNORECASE):
        return True
    values, response = table.values[column], table.values[table.numeric[1]]
    return bool(values.min() >= 0 and values.max() < _LARGEST_ERROR * response.max())
