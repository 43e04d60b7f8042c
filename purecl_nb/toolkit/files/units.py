"""Units of temperature, as headers, users and astropy write them."""

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
from astropy import units

from purecl_nb.core.warning import warn

# FITS headers are ASCII, so a micro sign in one arrives as question marks.
_PREFIXES = {"": 1e6, "m|milli": 1e3, r"u|mu|micro|μ|\?\??": 1.0, "n|nano": 1e-3}
_RAYLEIGH_JEANS = "rj|rayleigh|antenna|brightness"
# "1.0 1 / K2" is a scale, a "one over", and the rest.
_SCALE_AND_REST = re.compile(
    r"^\s*(?:([1-9][\d.]*(?:e[-+]?\d\d?)?)\s+)?(1?\s*/)?(.*)", re.DOTALL
)
_DECORATION = re.compile(r"[\s_,.\-()\[\]{}$\\^*]|mathrm|rm\b")  # punctuation and TeX


class Unit(NamedTuple):
    """A temperature of `microkelvins` uK_CMB, raised to `power`."""

    microkelvins: float
    power: int


def parse_unit(unit: str) -> Unit:
    """Read a unit such as "mK_CMB", "(K_CMB)^2", "uK-2" or TOAST's "1.0 1 / K2"."""
    refuse_rayleigh_jeans(unit)
    text = unicodedata.normalize("NFKC", str(unit)).casefold().replace("−", "-")
    ((scale, one_over, rest),) = _SCALE_AND_REST.findall(text)
    exponent = re.search("-?[12]", rest)
    power = int(exponent[0]) if exponent else 1
    if one_over:
        power = -power
    letters = _DECORATION.sub("", re.sub("[12]", "", rest, count=1))
    for prefix, factor in _PREFIXES.items():
        if re.fullmatch(f"({prefix})(k|kelvins?)(t?cmb|thermo(dynamic)?)*", letters):
            return Unit(factor * float(scale or 1) ** (1 / power), power)
    raise ValueError(f"the unit {unit!r} is not K, mK or uK of CMB temperature")


def refuse_rayleigh_jeans(unit: str) -> None:
    """Refuse a temperature that only a bandpass could convert to the CMB's."""
    if re.search(_RAYLEIGH_JEANS, str(unit).casefold()):
        raise ValueError(
            f"{unit!r} is a Rayleigh-Jeans unit: convert the values to CMB "
            "temperature, which depends on their frequency"
        )


def microkelvins(unit: str, power: int = 1) -> float:
    """Return the number of uK_CMB, to a power, in a unit such as "K" or "muK"."""
    found = parse_unit(unit)
    if found.power != power:
        raise ValueError(
            f"the unit {unit!r} is not K, mK or uK of CMB temperature"
            + f", to the power {power}" * (power != 1)
        )
    return found.microkelvins**power


def warn_of_override(name: str, stated: str, unit: str) -> None:
    """Warn that the user's `unit` replaces one of another kind."""
    warn(
        f"{name}: its own unit, {stated!r}, is another kind of unit than {unit!r}, "
        "but the values are taken to be in the latter, with no conversion"
    )


def in_microkelvin(value: Any, name: str, power: int = 1, arcmin: int = 0) -> Any:
    """Return an astropy quantity in uK^power arcmin^arcmin, and all else as it is."""
    if not isinstance(value, units.Quantity):
        return value
    # Temperatures go by name, since PySM's K_CMB and K_RJ do not convert to K.
    angle = units.dimensionless_unscaled
    for base, exponent in zip(value.unit.bases, value.unit.powers, strict=True):
        if base.is_equivalent(units.arcmin):
            angle *= base**exponent
    rest = value.unit / angle
    try:
        factor = angle.to(units.arcmin**arcmin)
        factor *= microkelvins(str(rest), power) if power else rest.to("")
    except units.UnitsError:
        wanted = units.uK**power * units.arcmin**arcmin
        raise ValueError(f"{name} is in '{value.unit}', not in '{wanted}'") from None
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    if hasattr(value, "mask"):
        value = value.filled(np.nan * value.unit)
    return value.value * factor
