"""A filter that is known only from skies before and after the map-maker."""

import copy
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.files import sky
from purecl_nb.toolkit.files.files import File
from purecl_nb.toolkit.files.templates import paired_files
from purecl_nb.toolkit.running.parallel import warnings_about
from purecl_nb.toolkit.survey.filters import Filter
from purecl_nb.toolkit.survey.map_values import (
    UNNAMED,
    ExpectedVariance,
    Footprint,
    read_values,
)

BEFORE, AFTER = 0, 1
FEWEST_PAIRS = 8  # half of which may shape QML, while the rest still have a scatter
_ENOUGH_TO_MEASURE = 50  # pairs, which add at most 1% to an error bar
_SAMPLE = 2000  # pixels, on which two skies are compared
UNKNOWN_NOISE = (
    "the noise bias of one map is unknown when its filter is simulated: give a second "
    "split, or maps of the noise alone, as the noise of SimulatedFilter or as "
    "noise_maps in the settings"
)


class SimulatedFilter:
    """The `filter` of a `Survey`, for a map-maker that delivers no matrix.

    Parameters
    ----------
    e, b
        Pairs (before, after) of noiseless pure-E and pure-B skies, as they went into
        the map-maker and came out. Each map is a path or an array, as for `Estimator`.
        Their amplitude and unit do not matter, but their spectra should have the shape
        of the real sky's, as those of `write_input_skies` have.
    noise
        Maps of the survey's noise alone, as they came out. One map needs them for its
        noise bias, and a cross-spectrum does not.
    unit
        That of the `noise`, as in `read_qu`.

    Notes
    -----
    A survey reads the maps one at a time, and keeps its own pixels in single precision.
    Each pair then takes 16 bytes for each pixel. A pair of different skies or units, a
    repeated seed, and E given as B are refused. Pixels that a filtered sky lacks are
    cut, with a warning.

    The errors hold the variance of the leaked E and the uncertainty of the pairs.
    Without `noise`, the survey's noise is reduced as the sky is. EB is taken to be
    reduced by the geometric mean of EE's and BB's factors, which pure skies cannot
    test. What E and B leak into it is measured.
    """

    def __init__(
        self,
        e: Iterable[Sequence[Any]],
        b: Iterable[Sequence[Any]],
        *,
        noise: Iterable[Any] = (),
        unit: str | None = None,
    ) -> None:
        self.unit = unit
        self.e, self.b, self.noise = (
            x if isinstance(x, Sequence) else list(x) for x in (e, b, noise)
        )
        for name, pairs in ("pure-E", self.e), ("pure-B", self.b):
            if len(pairs) < FEWEST_PAIRS:
                raise ValueError(
                    f"a simulated filter needs at least {FEWEST_PAIRS} pairs of {name} "
                    f"skies, and better 100, but has {len(pairs)}"
                )
        if 0 < len(self.noise) < FEWEST_PAIRS:
            raise ValueError(
                f"a noise bias needs at least {FEWEST_PAIRS} maps of noise, and better "
                f"100, but there are {len(self.noise)}"
            )

    @staticmethod
    def from_files(
        before: File, after: File, *, noise: Iterable[Any] = (), unit: str | None = None
    ) -> "SimulatedFilter":
        """Find the pairs from two templates of file names, as SOOPERCOOL writes them.

        In ``"sims/{pure_type}_{id_sim:04d}.fits"``, the type is "pureE" or "pureB" and
        the other field is the seed. Every seed that `after` has is used.
        """
        e, b = (paired_files(before, after, kind) for kind in ("pureE", "pureB"))
        return SimulatedFilter(e, b, noise=noise, unit=unit)

    def __repr__(self) -> str:
        return f"SimulatedFilter({len(self.e)} pure-E and {len(self.b)} pure-B pairs)"


class FilterPairs(Filter):
    """A `SimulatedFilter` on a footprint.

    As an operator it is the identity, which stands in for the unknown F in the model
    of the data. `Transfer` then corrects what that model predicts.

    Attributes
    ----------
    e, b
        The skies, with the axes (pair, BEFORE or AFTER, Q or U, pixel).
    noise_maps
        The maps of noise alone, if any: (map, Q or U, pixel).
    """

    known = False
    e: Real
    b: Real
    noise_maps: Real

    def __init__(
        self,
        source: "SimulatedFilter | FilterPairs",
        footprint: Footprint,
        covariance: Real,
    ) -> None:
        self.noise, self.covariance = "simulated", covariance
        self.pixels = self.sky = footprint.pixels
        if isinstance(source, FilterPairs):
            if not np.isin(self.pixels, source.pixels).all():
                raise ValueError(
                    "another survey's filter has no skies on some of these pixels: "
                    "give the SimulatedFilter itself"
                )
            part = source.restrict(self.pixels)
            self.e, self.b, self.noise_maps = part.e, part.b, part.noise_maps
        else:
            self._read(source, footprint)
        self._cut()

    @property
    def shaping(self) -> int:
        """How many pure-E pairs, from the first, shape QML and so cannot measure it.

        A sixth are kept to measure it, but at least 50, or half if there are under 100.
        """
        count = len(self.e)
        return count - min(count // 2, max(_ENOUGH_TO_MEASURE, count // 6))

    def restrict(self, pixels: Integer) -> "FilterPairs":
        """Return the same skies on fewer pixels."""
        part = copy.copy(self)
        part._keep(np.isin(self.pixels, pixels))
        part._cut()
        return part

    def _product(self, qu: Real, adjoint: bool) -> Real:
        return qu

    def _cut(self) -> None:
        """Name the filter by its first sky, so that more pairs leave it the same."""
        first = self.e[0, AFTER].ravel().astype(float)
        self.fingerprint = np.cos(np.outer([1, 2, 3, 4], np.arange(first.size))) @ first

    def _keep(self, kept: Any) -> None:
        if not kept.all():
            self.pixels = self.sky = self.pixels[kept]
            self.covariance, self.e, self.b, self.noise_maps = (
                x[..., kept] for x in (self.covariance, self.e, self.b, self.noise_maps)
            )

    def _read(self, source: SimulatedFilter, footprint: Footprint) -> None:
        self.e, e_names = _read_pairs(source.e, footprint, "e")
        self.b, b_names = _read_pairs(source.b, footprint, "b")
        self.noise_maps = np.empty((len(source.noise), *self.e.shape[2:]), np.float32)
        noise_names = []
        with warnings_about("in the noise maps"):
            for number, qu in enumerate(source.noise):
                name, values = _read(qu, footprint, f"noise[{number}]", source.unit)
                if doubt := ExpectedVariance(footprint).doubt(values, strict=True):
                    warn(f"{name}: {doubt}")
                self.noise_maps[number] = values
                noise_names.append(name)

        every = [*self.e[:, AFTER], *self.b[:, AFTER], *self.noise_maps]
        kept = np.ones(self.pixels.size, bool)
        for qu in every:
            kept &= qu.any(axis=0)
        if (lost := np.count_nonzero(~kept)) > kept.size / 2:
            raise ValueError(
                f"the filtered skies have no data in {lost} of the footprint's "
                f"{kept.size} pixels: check that they belong to this map"
            )
        if lost:
            warn(
                f"the filtered skies have no data in {lost} of the footprint's "
                f"{kept.size} pixels, which are cut from the footprint"
            )
        self._keep(kept)
        for pair, name in zip([*self.e, *self.b], e_names + b_names, strict=True):
            _check_match(pair, name)
        _check_independent([*self.e[:, BEFORE], *self.b[:, BEFORE]], e_names + b_names)
        _check_independent(list(self.noise_maps), noise_names)

    def __repr__(self) -> str:
        return (
            f"FilterPairs({len(self.e)} pure-E and {len(self.b)} pure-B pairs, on "
            f"{self.pixels.size} pixels)"
        )


def is_simulated(filter: Any) -> bool:
    """Tell whether a filter, as given or as a survey holds it, is known from skies."""
    return isinstance(filter, SimulatedFilter | FilterPairs)


def _read_pairs(
    pairs: Sequence[Sequence[Any]], footprint: Footprint, kind: str
) -> tuple[Real, list[str]]:
    """Return pairs on the footprint, and a name for each."""
    skies, names = np.empty((len(pairs), 2, 2, footprint.pixels.size), np.float32), []
    for number, pair in enumerate(pairs):
        place = f"{kind}[{number}]"
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"{place} must be a pair of maps, (before, after)")
        with warnings.catch_warnings():  # a unit that both maps share cancels
            warnings.filterwarnings("ignore", ".* the header gives no unit")
            _, skies[number, BEFORE] = _read(pair[BEFORE], footprint, place)
            name, skies[number, AFTER] = _read(pair[AFTER], footprint, place)
        names.append(name)
    return skies, names


def _read(
    qu: Any, footprint: Footprint, place: str, unit: str | None = None
) -> tuple[str, Real]:
    """Return a map's file or else its `place`, and its values with 0 for no data."""
    name, values = read_values(footprint, qu, unit)
    missing = sky.is_missing(values).any(axis=0)
    return place if name == UNNAMED else name, np.where(missing, 0, values)


def _check_match(pair: Real, name: str) -> None:
    """Refuse a pair whose maps are not one sky, in one unit.

    They are compared by their steps from pixel to pixel, since a filter may well take
    most of the large scales.
    """
    before, after = np.diff(pair.astype(float)).reshape(2, -1)
    if not before @ after > 0.3 * np.sqrt((before @ before) * (after @ after)):
        raise ValueError(
            f"{name}: the sky after the filter is not the sky before it. Check that "
            "the two have the same seed and type, and the same sign of U"
        )
    if not 0.05 < (gain := before @ after / (before @ before)) < 2:
        raise ValueError(
            f"{name}: the sky after the filter is {gain:.2g} times the sky before it, "
            "so they are not in the same unit"
        )


def _check_independent(maps: list[Real], names: list[str]) -> None:
    """Refuse two maps that are the same, at any amplitude."""
    if not maps:
        return
    steps = np.array([sky.thinned(np.diff(qu), _SAMPLE).ravel() for qu in maps], float)
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    if (same := np.argwhere(np.triu(np.abs(steps @ steps.T), 1) > 0.99)).size:
        one, other = same[0]
        raise ValueError(
            f"{names[one]} and {names[other]} are the same simulation: each needs a "
            "seed of its own"
        )
