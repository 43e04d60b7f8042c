"""A user's map on a survey's pixels, with the checks that it belongs there."""

import warnings
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from purecl_nb.core.arrays import Real
from purecl_nb.toolkit.files import sky
from purecl_nb.toolkit.files.files import is_file
from purecl_nb.toolkit.survey.map_values import (
    SAMPLE,
    UNNAMED,
    ExpectedVariance,
    check_distinct,
    read_values,
)
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.theory import Theory

__all__ = ["check_distinct", "observed"]

_EDGES: WeakKeyDictionary[Survey, NDArray[np.intp]] = WeakKeyDictionary()


def observed(
    survey: Survey,
    qu: Any,
    unit: str | None = None,
    *,
    splits: int = 1,
    theory: Theory | None = None,
) -> Real:
    """Return one map's (Q, U) in uK on the observed pixels, shape (2, n).

    Another frame, grid or shape, and missing data, are errors. Pixels with Q = U = 0,
    an implausible variance and a taper draw warnings. An array may be a simulation of
    any part of the sky or noise, so only a file's variance is held to the survey's.

    Parameters
    ----------
    qu
        A path, an array of whole maps, a pixell enmap or an astropy quantity.
    unit
        As in `read_qu`. An array is in uK by default.
    splits
        The map is one of this many, so it has as many times the survey's variance.
    theory
        The sky to expect in the variance, by default Planck 2018.
    """
    name, values = read_values(survey, qu, unit)
    sky.check_present(values, name)
    zeros = np.count_nonzero((values[0] == 0) & (values[1] == 0))
    if zeros and (zeros < values.shape[1] or name != UNNAMED):
        warnings.warn(
            f"{name}: {zeros} of the footprint's {values.shape[1]} pixels have "
            "Q = U = 0, as a map-maker leaves those it cannot solve. Used as data they "
            "turn E into B: leave them out with Survey.covering",
            stacklevel=3,
        )
    expected = ExpectedVariance(
        survey.noise,
        survey.noise_spectrum,
        survey.transfer,
        theory or Theory.planck2018(),
    )
    prefix = "" if name == UNNAMED else f"{name}: "
    for doubt in (
        expected.doubt(values, splits, strict=is_file(qu)),
        _doubt_about_taper(survey, values, expected.sky),
    ):
        if doubt:
            warnings.warn(prefix + doubt, stacklevel=3)
    return values


def _doubt_about_taper(survey: Survey, values: Real, sky_variance: float) -> str | None:
    """Say if the map's power at the footprint's edge is far too low.

    It must be under a tenth of that elsewhere, which clears a faint simulation, and of
    noise plus signal, which clears a patch that has bright dust in the middle.
    """
    edge = _edge(survey)
    if edge.size < 30:
        return None
    power = np.mean(values[:, edge] ** 2, axis=0)
    typical = np.median(np.mean(sky.thinned(values, SAMPLE) ** 2, axis=0))
    if not 0 < np.median(power) < 0.1 * typical:
        return None
    if np.median(power / (survey.noise[edge] ** 2 + sky_variance)) > 0.1:
        return None
    ratio = np.sqrt(np.median(power) / typical)
    return (
        f"the map's RMS at the footprint's edge is {ratio:.2g} of that inside, as if "
        "it were already multiplied by an apodised mask or by its weights. "
        "That biases every bandpower: divide the taper out"
    )


def _edge(survey: Survey) -> NDArray[np.intp]:
    """Return a sample of the observed pixels that touch an unobserved one."""
    if survey not in _EDGES:
        pixels = survey.pixels
        sample = np.arange(0, pixels.size, pixels.size // 200_000 + 1)
        around = survey.grid.neighbours(pixels[sample])[::2]  # the sides
        outside = pixels.take(np.searchsorted(pixels, around), mode="clip") != around
        _EDGES[survey] = sky.thinned(sample[outside.any(axis=0)], SAMPLE)
    return _EDGES[survey]
