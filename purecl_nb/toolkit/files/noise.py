"""Noise as it is delivered: an RMS, a variance, a covariance, or their inverse."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from purecl_nb.core.warning import warn
from purecl_nb.toolkit.files.files import File, label, named_in_errors
from purecl_nb.toolkit.files.layout import shaped
from purecl_nb.toolkit.files.map_columns import Column, choose, read_columns
from purecl_nb.toolkit.files.map_header import MapHeader, read_header
from purecl_nb.toolkit.files.sky import is_missing, thinned
from purecl_nb.toolkit.files.units import Unit, parse_unit, warn_of_override
from purecl_nb.toolkit.maths.grid import Grid

Array = NDArray[np.float64]

# The kinds of noise, as powers of temperature, and the words that name each.
RMS, VARIANCE, INVERSE = 1, 2, -2
_WORDS = {
    INVERSE: "INV(ERSE)?|IVAR|ICOV|NINV|WEIGHTS?|WGT",
    VARIANCE: "(CO)?VAR(IANCE)?|W?COV(?!ER)",
    RMS: "SIGMA|RMS|NOISE|STD|SERROR",
}
_ANY_WORD = "|".join(_WORDS.values())
_KINDS = {RMS: "an RMS", VARIANCE: "a variance", INVERSE: "an inverse variance"}
_POSSIBLE_DEPTHS = 0.01, 1e5  # uK-arcmin
_LIKELY_DEPTHS = 0.5, 1000
_USUAL_UNITS = [f"{x}K{power}" for power in ("^-2", "^2", "") for x in ("", "m", "u")]
_ASSUMED = ", so it is taken for an inverse variance in uK^-2; give the unit if not"
_ARBITRARY = "Weights in arbitrary units are hits, and need a depth"
_PLANES = (
    ", but noise has one, or one for each Stokes parameter, or a matrix of 2 by 2 or "
    "3 by 3"
)
LEAST_CONDITION = 1e-6
"""A pixel is unobserved if its Q-U matrix has eigenvalues in a smaller ratio."""


class _Level(NamedTuple):
    """A noise map's median value as it is stored, and its pixels' side in arcmin."""

    median: float
    side: float

    @classmethod
    def of(cls, planes: Array, grid: Grid) -> "_Level":
        """Return that of the last plane, which is the noise of U."""
        observed = planes[-1][planes[-1] > 0]
        median = np.median(thinned(observed, 10**5)) if observed.size else np.nan
        return cls(float(median), 60 * np.degrees(np.sqrt(grid.pixel_area)))

    def depth(self, unit: Unit) -> float:
        """Return the noise in uK-arcmin, if the values are in this unit."""
        return unit.microkelvins * self.median ** (1 / unit.power) * self.side

    def within(self, depths: tuple[float, float], unit: Unit) -> bool:
        """Tell whether this unit puts the depth between two limits."""
        return depths[0] < self.depth(unit) < depths[1]

    def check(self, unit: Unit) -> None:
        """Refuse a unit that gives a depth which no survey has, and suggest others."""
        if np.isnan(self.median) or self.within(_POSSIBLE_DEPTHS, unit):
            return
        likely = [
            f"{text!r} would give {self.depth(other):.3g}"
            for text in _USUAL_UNITS
            if self.within(_LIKELY_DEPTHS, other := parse_unit(text))
        ]
        raise ValueError(
            f"as {_KINDS[unit.power]} in its stated or assumed unit, the noise is "
            f"{self.depth(unit):.2g} uK-arcmin, which no survey has: give the right "
            f"unit with unit= or --noise-unit. {', and '.join(likely) or _ARBITRARY}"
        )


def read_noise(path: File, *, unit: str | None = None, column: Column = None) -> Array:
    """Read the noise in each pixel, with NaN where unobserved.

    Parameters
    ----------
    unit
        Such as "K", "mK^2" or "K^-2". It overrides the header. A plain temperature sets
        only the scale, so with "K" a variance is in K^2.
    column
        A name, or an index from 0.

    Returns
    -------
    The RMS in uK on each of Q and U, shape (npix,). From a file that tells Q from U,
    it is QQ, QU and UU in uK^2 and the COSMO convention, shape (3, npix). A CAR image
    gives (ny, nx) in place of npix.
    """
    header, name = read_header(path), label(path)
    with named_in_errors(path):
        if header.is_image:
            return shaped(_from_image(path, header, unit, column), header.grid)
        matrix = _matrix(header)
        if column is None and matrix and not header.named(_WORDS[RMS]):
            columns = matrix
        else:
            words = _WORDS[RMS] if header.named(_WORDS[RMS]) else _ANY_WORD
            columns = choose(header, column, words, "the noise")
        values = read_columns(path, header, columns)
        level = _Level.of(values, header.grid)
        found = _units(name, header, columns, unit, level)
        values *= np.array([[x.microkelvins**x.power] for x in found])
        power = found[0].power
        if column is None and columns == header.signal():
            values = _from_stokes_names(path, header, values, found[0])
        level.check(found[-1])
        qq_and_uu = matrix[-3::2]
        if power == INVERSE and column is not None and columns[0] in qq_and_uu:
            # One element of an inverse matrix is not the inverse of a variance.
            values = read_columns(path, header, matrix) * found[0].microkelvins ** power
            return np.sqrt(as_noise(values, power)[matrix[-3:].index(columns[0])])
        noise = as_noise(values, power)
        if len(values) > 2 and header.is_iau():
            noise[1] *= -1  # QU
        return noise


def noise_from_array(values: Any, unit: str | None) -> Array:
    """Return what `read_noise` would, for an array in `unit` or an astropy quantity."""
    scale, power = parse_unit(unit or str(values.unit))
    if unit and (own := getattr(values, "unit", None)) is not None:
        raise ValueError(f"the noise is already in {own}: leave out unit=")
    values = np.ma.filled(np.ma.array(getattr(values, "value", values), float), np.nan)
    if values.ndim == 2 and power == RMS:
        power = VARIANCE
    if power not in _KINDS or values.shape[:-1] not in ((), (3,)):
        raise ValueError(
            "the noise must be one map of an RMS, a variance or its inverse, or three "
            f"of QQ, QU and UU, not shape {values.shape} in temperature^{power}"
        )
    values = np.where(is_missing(values), np.nan, values) * scale**power
    return as_noise(np.atleast_2d(values), power)


def noise_from_enmap(planes: Array, grid: Grid, unit: str | None) -> Array:
    """Return what `read_noise` would for an enmap, given with each plane flat.

    With no unit it is an inverse variance, as an image is. A plain temperature makes
    it an RMS, as it does any array, unless it is a matrix.
    """
    if unit is None:
        warn(f"the noise is an enmap with no unit{_ASSUMED}")
    scale, power = parse_unit(unit or "uK^-2")
    if planes.shape[:-1] in ((2, 2), (3, 3)):
        rows = planes[np.triu_indices(len(planes))]
        power = INVERSE if power == RMS else power
    elif planes.shape[:-1] in ((), (1,), (2,), (3,)):
        rows = _without_temperature(np.atleast_2d(planes), power)
    else:
        raise ValueError(f"the noise has planes of shape {planes.shape[:-1]}{_PLANES}")
    values = np.where(is_missing(rows), np.nan, rows.astype(float))
    noise = _scaled_noise(values, Unit(scale, power), unit)
    if (scale, power) != (1, RMS):  # an RMS in uK may be that of an ideal survey
        _Level.of(values, grid).check(Unit(scale, power))
    return noise


def _from_image(
    path: File, header: MapHeader, unit: str | None, column: Column
) -> Array:
    """Return the noise in an image: an inverse variance, unless its unit says not."""
    name, matrix = label(path), _matrix(header)
    if matrix and column is not None:
        raise ValueError("the image is a matrix, which is read whole: give no column=")
    planes = matrix or (
        header.value_columns if column is None else [header.chosen(column)]
    )
    if len(planes) > 3 and not matrix:
        raise ValueError(f"the image has {len(planes)} planes{_PLANES}")
    if not (unit or header.unit):
        warn(f"{name}: the header gives no unit{_ASSUMED}")
    power = _stated_power(name, "", unit, header.unit)
    if power is None:  # no unit, or a plain temperature
        power = RMS if header.unit and not matrix else INVERSE
    values = read_columns(path, header, planes)
    if not matrix:
        values = _without_temperature(values, power)
    scale = parse_unit(unit or header.unit or "uK").microkelvins
    noise = _scaled_noise(values, Unit(scale, power), unit or header.unit)
    _Level.of(values, header.grid).check(Unit(scale, power))
    if len(values) > 2 and header.is_iau():
        noise[1] *= -1  # QU
    return noise


def _without_temperature(planes: Array, power: int) -> Array:
    """Drop the first of three planes, unless they are QQ, QU and UU and not I, Q, U."""
    if len(planes) < 3 or (power != RMS and _are_qu_and_uu(*planes[1:])):
        return planes
    return planes[1:]


def _are_qu_and_uu(second: Array, third: Array) -> bool:
    """Tell the last two of QQ, QU and UU from the last two of II, QQ and UU.

    QQ is about as large as UU, whereas QU is mostly far smaller, or often negative.
    """
    both = (third > 0) & np.isfinite(second)
    ratio = second[both] / third[both]
    return bool(ratio.size and (np.median(ratio) < 0.25 or np.mean(ratio < 0) > 0.05))


def _scaled_noise(values: Array, unit: Unit, written: str | None) -> Array:
    if unit.power not in _KINDS:
        raise ValueError(
            f"{written} is not the unit of an RMS, a variance or its inverse"
        )
    return as_noise(values * unit.microkelvins**unit.power, unit.power)


def as_noise(values: Array, power: int) -> Array:
    """Return what `read_noise` does, given maps in uK^power.

    They are one for both Q and U; or Q and U; or QQ, QU, UU; or II, IQ, IU, QQ, QU, UU.
    """
    diagonal = values[[-3, -1]] if len(values) > 2 else values
    if negative := np.count_nonzero((diagonal < 0).any(axis=0)):
        raise ValueError(
            f"{negative} pixels are negative, so this is not {_KINDS[power]}: if it "
            "was reprojected, do that by linear interpolation, with order=1"
        )
    seen = np.flatnonzero((diagonal > 0).all(axis=0))
    observed = values[:, seen]
    noise = np.full((1 if len(values) == 1 else 3, values.shape[1]), np.nan)
    if len(values) == 1:
        noise[:, seen] = observed ** (1 / power)
        return noise[0]
    if len(values) == 2:
        qq, uu = observed ** (2 / power)
        noise[:, seen] = qq, np.zeros(seen.size), uu
    else:
        noise[:, seen] = _covariance(observed, power)
    return noise


def _covariance(matrix: Array, power: int) -> Array:
    """Return QQ, QU and UU from a matrix or its inverse, with NaN if singular."""
    qq, qu, uu = matrix[-3:]
    trace = qq + uu
    if power == INVERSE and len(matrix) == 6:  # solving for I too costs Q and U weight
        ii, iq, iu = matrix[:3]
        weight = np.where(ii > 0, ii, np.inf)
        qq, qu, uu = qq - iq**2 / weight, qu - iq * iu / weight, uu - iu**2 / weight
    determinant = qq * uu - qu**2
    solved = (determinant > LEAST_CONDITION * trace**2) & (qq > 0)
    if 2 * solved.sum() < solved.size:
        raise ValueError("the matrix is not positive definite in most pixels")
    if not solved.all():
        warn(
            f"the noise matrix is singular in {np.sum(~solved)} pixels, which count as "
            "unobserved"
        )
    if power == INVERSE:
        return np.array([uu, -qu, qq]) / np.where(solved, determinant, np.nan)
    return np.where(solved, [qq, qu, uu], np.nan)


def _matrix(header: MapHeader) -> list[int]:
    """Return the columns of the largest matrix that is named, in `as_noise`'s order."""
    for names in "II|TT IQ|TQ IU|TU QQ QU UU", "QQ QU UU", "QQ UU":
        found = [header.stokes(f"({name})", _ANY_WORD) for name in names.split()]
        if None not in found:
            return [i for i in found if i is not None]
    return []


def _units(
    name: str, header: MapHeader, columns: list[int], unit: str | None, level: _Level
) -> list[Unit]:
    """Return the columns' units, from `unit`, the header and the columns' names.

    The scale is the user's, or else the header's. The power says what kind of noise
    this is. It comes from the first of these that tells: the user's unit, the header's
    unit, the name of the last column, and the `level` of its values.
    """
    title = re.sub(r"[\W_]", "", header.columns[columns[-1]])
    stated = _stated_units(name, header, columns, unit, title)
    found = [parse_unit(unit or own or "uK") for own in stated]
    power = _stated_power(name, title, unit, stated[-1])
    if power is None:
        power = _implied_power(title, level, found[-1].microkelvins)
    if power not in _KINDS or len({x.power for x in found}) > 1:
        raise ValueError(
            f"{unit or stated} is not the unit of an RMS, a variance or its inverse"
        )
    return [Unit(x.microkelvins, power) for x in found]


def _stated_units(
    name: str, header: MapHeader, columns: list[int], unit: str | None, title: str
) -> list[str | None]:
    """Return the header's unit for each column, and warn if nothing gives one."""
    stated = header.stated_units(columns)
    if unit is not None:
        return stated
    if _is_bare_matrix(title) and not any(stated):
        if header.unit is None:
            raise ValueError(_ambiguous(title))
        return [header.unit for _ in columns]  # that of the sky, in the same file
    if None in stated:
        warn(
            f"{name}: the header gives no unit, so uK is assumed; give the unit if not"
        )
    return stated


def _stated_power(
    name: str, title: str, unit: str | None, in_header: str | None
) -> int | None:
    """Return the power in the user's unit or the header's, or None for a plain "K"."""
    users = parse_unit(unit).power if unit else RMS
    headers = RMS
    if in_header and not unit:
        headers = parse_unit(in_header).power
    elif in_header and unit:
        headers = _overridden_power(name, in_header, unit)
    if users != RMS:
        return users
    if headers == RMS:
        return None
    if _named_power(title) == -headers:
        raise ValueError(
            f"the column {title} is named as {_KINDS[-headers]}, but its unit is "
            f"{in_header!r}: say which is right with unit="
        )
    return headers


def _overridden_power(name: str, in_header: str, unit: str) -> int:
    """Return the power in the header's unit, and warn if the user's contradicts it."""
    headers, users = None, parse_unit(unit).power
    with suppress(ValueError):
        headers = parse_unit(in_header).power
    # A plain temperature, on either side, gives only a scale and contradicts nothing.
    if headers in _KINDS and (headers == users or RMS in (headers, users)):
        return headers
    warn_of_override(name, in_header, unit)
    return RMS


def _implied_power(title: str, level: _Level, microkelvins: float) -> int:
    """Return the power that a column's name implies, when its unit is a plain "K"."""
    named = _named_power(title)
    if named == INVERSE and re.search("SIGMA|RMS|STD", title):
        raise ValueError(
            f"{title} may be one over an RMS or over a variance: give a unit= such as "
            "'K^-2' if it is the latter"
        )
    if _is_bare_matrix(title):
        return _plausible_power(level, microkelvins, title)
    return named or RMS


def _named_power(title: str) -> int | None:
    return next((p for p, words in _WORDS.items() if re.search(words, title)), None)


def _is_bare_matrix(title: str) -> bool:
    """Tell a name such as QQ, which may belong to a covariance or to its inverse."""
    says_which = _named_power(title) in (VARIANCE, INVERSE)
    return bool(re.search("QQ|UU|^II$", title)) and not says_which


def _plausible_power(level: _Level, microkelvins: float, title: str) -> int:
    """Tell a variance from its inverse, if only one of them gives a possible noise."""
    powers = [
        power
        for power in (VARIANCE, INVERSE)
        if level.within(_POSSIBLE_DEPTHS, Unit(microkelvins, power))
    ]
    if len(powers) != 1:
        raise ValueError(_ambiguous(title))
    return powers[0]


def _ambiguous(title: str) -> str:
    return (
        f"nothing says whether {title} belongs to a covariance or to its inverse: give "
        "a unit= such as 'K^2' or 'K^-2'"
    )


def _from_stokes_names(path: File, header: MapHeader, qu: Array, unit: Unit) -> Array:
    """Return the noise in a file whose columns have healpy's default names.

    Three variances may be QQ, QU and UU, as TOAST writes them, and then the second is
    small. Otherwise the last two columns belong to Q and U.
    """
    if unit.power == RMS and (negative := np.count_nonzero((qu < 0).any(axis=0))):
        raise ValueError(
            f"Q and U are a map of the sky and not of its noise, since {negative} "
            "pixels are negative, and no other column holds the noise"
        )
    three = len(header.value_columns) == 3
    if three and unit.power != RMS and _are_qu_and_uu(*qu):
        first = read_columns(path, header, header.value_columns[:1])
        return np.vstack([first * unit.microkelvins**unit.power, qu])
    if three or unit.power == RMS:
        warn(
            f"{label(path)}: no column is named as noise, so Q and U are each taken to "
            f"be {_KINDS[unit.power]}; give column= to choose"
        )
    return qu
