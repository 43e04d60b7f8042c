"""Channels and their splits, brought to one footprint and band limit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.warning import warn
from purecl_nb.core.weights import Weights
from purecl_nb.toolkit.checks.observed import observed
from purecl_nb.toolkit.files.files import is_file
from purecl_nb.toolkit.files.layout import check_grid
from purecl_nb.toolkit.survey.beam import limited_beam
from purecl_nb.toolkit.survey.map_values import check_distinct
from purecl_nb.toolkit.survey.survey import Survey, altered, part_of, with_transfer

Described = Survey | Sequence[Survey]
"""A channel: the mean of its equal splits, or each of its splits in turn."""

_FAINTEST_BEAM = 1e-30  # keeps the square of a variance inside double precision


def as_list(channel: Described) -> list[Survey]:
    """Return the surveys that describe a channel."""
    return [channel] if isinstance(channel, Survey) else list(channel)


def coadd(splits: Described) -> Survey:
    """Return the survey of the splits' mean, on the pixels that they all have.

    It is the survey to optimise weights for, when each split has its own. Each split is
    weighted by one number, the inverse square of its depth, so a pixel is deep only if
    it is deep in all of them. The beam and any red noise are the first split's, and
    there is no filter. A single survey is returned as it is.
    """
    if isinstance(splits, Survey):
        return splits
    if len({survey.grid.tiling for survey in splits}) != 1:
        raise ValueError("give one split or more, all at one nside or on one CAR grid")
    common = reduce(np.intersect1d, [survey.pixels for survey in splits])
    parts = [
        part_of(altered(x, filter=None), np.isin(x.pixels, common)) for x in splits
    ]
    shares = np.array([part.depth**-2 for part in parts])
    variances = np.array([part.noise**2 for part in parts])
    noise = np.sqrt((shares / shares.sum()) ** 2 @ variances)
    return altered(parts[0], noise=noise, noise_covariance=None)


def aligned(
    weights: Weights, channels: Mapping[str, Described]
) -> tuple[Weights, dict[str, Described]]:
    """Return the weights and the channels on one footprint and band limit."""
    _check_channels(weights.survey, channels)
    if weights.survey.filter and not any(
        survey.filter for channel in channels.values() for survey in as_list(channel)
    ):
        warn("the weights were made for filtered maps, but no channel has a filter")
    every = [survey for channel in channels.values() for survey in as_list(channel)]
    weights = _where_observed(weights, every)
    base, lmax = weights.survey, max(x.lmax for x in [weights.survey, *every])

    def fitted(survey: Survey) -> Survey:
        return extended(part_of(survey, np.isin(survey.pixels, base.pixels)), lmax)

    sets = *weights.sets[:-1], replace(weights.sets[-1], hi=lmax + 1)
    return Weights(extended(base, lmax), weights.bands, sets), {
        name: fitted(x) if isinstance(x, Survey) else [fitted(split) for split in x]
        for name, x in channels.items()
    }


def named(values: Mapping[str, Any], names: Sequence[str], what: str) -> list[Any]:
    """Return one value for each channel, in order, refusing any other set of names."""
    if not isinstance(values, Mapping) or set(values) != set(names):
        given = list(values) if isinstance(values, Mapping) else type(values).__name__
        raise ValueError(f"{what} must name the channels {list(names)}, not {given}")
    return [values[name] for name in names]


def listed_maps(
    channels: Mapping[str, Described], maps: Mapping[str, Any]
) -> dict[str, list[Any]]:
    """Return each channel's list of splits, as given. One map may stand alone."""
    found = {}
    for name, given in zip(channels, named(maps, [*channels], "the maps"), strict=True):
        axes = len(as_list(channels[name])[0].grid.shape)
        alone = is_file(given) or (len(given) and np.ndim(given[0]) == axes)
        found[name] = splits = [given] if alone else list(given)
        if not splits:
            raise ValueError(f"the channel {name!r} has no maps")
        described = channels[name]
        if not isinstance(described, Survey) and len(described) != len(splits):
            raise ValueError(
                f"the channel {name!r} has a survey for each of {len(described)} "
                f"splits, so it needs as many maps, not {len(splits)}"
            )
    check_distinct(*(qu for splits in found.values() for qu in splits))
    return found


def observed_splits(name: str, channel: Described, maps: list[Any]) -> list[Real]:
    """Return one channel's checked splits on the footprint."""
    if isinstance(channel, Survey):
        found = [observed(channel, qu, splits=len(maps)) for qu in maps]
    else:
        found = [observed(*pair) for pair in zip(channel, maps, strict=True)]
    for (i, one), (j, other) in combinations(enumerate(found), 2):
        if np.array_equal(one, other):
            raise ValueError(
                f"the splits {i} and {j} of {name!r} are the same, so their noise "
                "is not independent"
            )
    return found


def _check_channels(base: Survey, channels: Mapping[str, Described]) -> None:
    if not (isinstance(channels, Mapping) and channels):
        raise ValueError('give the channels by name, as in {"f090": survey}')
    frames = {"the weights": base.frame}
    for name, channel in channels.items():
        splits: Any = channel if isinstance(channel, list | tuple) else [channel]
        if not (splits and all(isinstance(survey, Survey) for survey in splits)):
            raise ValueError(
                f"the channel {name!r} must be a Survey, or a list with one for each "
                "split"
            )
        for number, survey in enumerate(splits):
            frames[name if len(splits) == 1 else f"{name}[{number}]"] = survey.frame
            check_grid(
                survey.grid, base.grid, f"the channel {name!r}", "the weights' survey"
            )
    known = {name: frame for name, frame in frames.items() if frame}
    if len(set(known.values())) > 1:
        raise ValueError(f"the channels must be in one frame, not {known}")
    for name, channel in channels.items():
        if isinstance(channel, Survey):
            if missing := np.setdiff1d(base.pixels, channel.pixels).size:
                raise ValueError(
                    f"the channel {name!r} lacks {missing} of the weights' pixels: "
                    "make the weights for the footprint that every channel shares"
                )


def _where_observed(weights: Weights, surveys: list[Survey]) -> Weights:
    """Return the weights without the pixels that some split lacks."""
    pixels = weights.survey.pixels
    kept = np.all([np.isin(pixels, survey.pixels) for survey in surveys], axis=0)
    if kept.all():
        return weights
    base = part_of(weights.survey, kept)
    warn(
        f"{np.count_nonzero(~kept)} of the weights' {pixels.size} pixels are missing "
        "from some split, and are cut. That brings no bias, but the sharp edge raises "
        "the errors: make the weights for coadd(splits)"
    )
    sets = [replace(one, e=one.e[kept], b=one.b[:, kept]) for one in weights.sets]
    return Weights(base, weights.bands, tuple(sets))


def extended(survey: Survey, lmax: int) -> Survey:
    """Return the survey with its beam continued as a Gaussian to a new band limit."""
    if survey.lmax == lmax:
        return survey
    beam = limited_beam(survey.grid, survey.fwhm, None, lmax)
    if not np.allclose(beam[: survey.lmax + 1], survey.beam):  # a measured beam
        beyond = np.arange(survey.lmax + 1, lmax + 1) / survey.lmax
        beam = np.r_[survey.beam, min(abs(survey.beam[-1]), 1.0) ** beyond**2]
    beam[survey.lmax + 1 :] = beam[survey.lmax + 1 :].clip(min=_FAINTEST_BEAM)
    red = survey.noise_spectrum
    red = None if red is None else np.pad(red, (0, max(lmax + 1 - red.size, 0)), "edge")
    return with_transfer(altered(survey, lmax=lmax, beam=beam, noise_spectrum=red))
