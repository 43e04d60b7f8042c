"""A user's map on a survey's pixels, with the checks that it belongs there."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from purecl_nb.core.arrays import Real
from purecl_nb.core.warning import warn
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

__all__ = ["check_distinct", "check_like_data", "observed"]

_RIMS: WeakKeyDictionary[Survey, NDArray[np.intp]] = WeakKeyDictionary()


def observed(
    survey: Survey,
    qu: Any,
    unit: str | None = None,
    *,
    splits: int = 1,
    theory: Theory | None = None,
    is_noise: bool = False,
) -> Real:
    """Return one map's (Q, U) in uK on the observed pixels, shape (2, n).

    Another frame, grid or shape, and missing data, are errors. Pixels with Q = U = 0,
    an implausible variance, a taper and a faint rim draw warnings.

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
    is_noise
        The map is known to be of noise alone. Any other array may be a simulation of
        any part of the data, so only a file's variance is held to the survey's.
    """
    name, values = read_values(survey, qu, unit)
    sky.check_present(values, name)
    zeros = np.count_nonzero((values[0] == 0) & (values[1] == 0))
    if zeros and (zeros < values.shape[1] or name != UNNAMED):
        warn(
            f"{name}: {zeros} of the footprint's {values.shape[1]} pixels have "
            "Q = U = 0, as a map-maker leaves those it cannot solve. Used as data they "
            "turn E into B: leave them out with Survey.covering"
        )
    expected = ExpectedVariance(survey, theory)
    prefix = "" if name == UNNAMED else f"{name}: "
    for doubt in (
        expected.doubt(values, splits, strict=is_noise or is_file(qu)),
        _doubt_about_taper(survey, values, expected.sky)
        or _doubt_about_rim(survey, values, expected.sky),
    ):
        if doubt:
            warn(prefix + doubt)
    return values


def check_like_data(simulated: list[Real], data: list[Real], name: str) -> None:
    """Warn if a simulation's splits, on the footprint, are not as noisy as the data's.

    The steps from pixel to pixel hold little of the sky, and a difference less still.
    """

    def roughness(splits: list[Real]) -> Any:
        values = splits[0] - splits[1] if len(splits) > 1 else splits[0]
        return np.median(np.diff(values) ** 2)

    ratio, chance = roughness(simulated) / roughness(data), 2.5 / np.sqrt(data[0].size)
    allowed = 1.3 * np.exp(4 * chance)
    if not 1 / allowed < ratio < allowed:
        warn(
            f"{name}: the simulation's small scales hold {ratio:.2g} times the data's "
            "power, so the errors are wrong: check its unit and its noise"
        )


def _doubt_about_taper(survey: Survey, values: Real, sky_variance: float) -> str | None:
    """Say if the map's power at the footprint's edge is far too low.

    It must be under a tenth of that elsewhere, which clears a faint simulation, and of
    noise plus signal, which clears a patch that has bright dust in the middle.
    """
    edge = _inwards(survey)[0]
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


def _doubt_about_rim(survey: Survey, values: Real, sky_variance: float) -> str | None:
    """Say if the footprint's outermost pixels hold only part of the sky.

    A pixel on the rim has the same sky as its neighbour inside, and seldom less noise,
    so it should have no less power. A sky that brightens inwards does so steadily, so
    the step from the rim must also be larger than the next.
    """
    lines = _inwards(survey)
    rim, inner, _ = lines
    if survey.filter or rim.size < 30:  # a filter may well treat the rim differently
        return None
    # A pixel that is partly observed has less weight than its neighbour.
    suspicion = np.maximum(1.05 - (survey.noise[inner] / survey.noise[rim]) ** 2, 0)
    weights = suspicion / (survey.noise[inner] ** 2 + sky_variance)
    first, second, third = weights * np.sum(values[:, lines] ** 2, axis=0)
    step, next_step = np.mean(second - first), np.mean(third - second)
    chance = np.std(second - first) / np.sqrt(rim.size)
    if not (step > 5 * chance and step - max(next_step, 0) > 0.3 * second.mean()):
        return None
    return (
        f"the footprint's rim has {first.sum() / second.sum():.0%} of its neighbours' "
        "power, as when a finer map is averaged down with its unobserved zeros. That "
        "turns E into B: keep only the pixels that are wholly observed, with a mask "
        "such as enmap.downgrade(ivar, n, op=np.all)"
    )


def _inwards(survey: Survey) -> NDArray[np.intp]:
    """Return a sample of lines of three observed pixels that start beside a gap.

    The shape is (3, lines), and the values are indices into the survey's pixels.
    """
    if survey not in _RIMS:
        pixels = survey.pixels

        def beside(indices: NDArray[np.intp], side: int) -> NDArray[np.intp]:
            """Return the pixels across one of the four sides, or -1 if unobserved."""
            wanted = survey.grid.neighbours(pixels[indices])[2 * (side % 4)]
            found = np.searchsorted(pixels, wanted).clip(max=pixels.size - 1)
            return np.where((pixels[found] == wanted) & (indices >= 0), found, -1)

        sample, lines = sky.thinned(np.arange(pixels.size), 100_000), []
        for side in range(4):
            rim = sample[beside(sample, side) < 0]
            inner = beside(rim, side + 2)
            lines.append([rim, inner, beside(inner, side + 2)])
        every = np.hstack(lines)
        whole = every[:, np.all(every >= 0, axis=0)]
        _, once = np.unique(whole[0], return_index=True)
        _RIMS[survey] = sky.thinned(whole[:, once], SAMPLE)
    return _RIMS[survey]
