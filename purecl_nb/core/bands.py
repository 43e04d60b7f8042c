"""Multipole bands, the guard bands round them, and the spectrum within each."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from purecl_nb.core.arrays import Real
from purecl_nb.core.survey import Survey

Band = tuple[int, int]

_BUMP_END = 10  # of the reionisation bump in EE


@dataclass(frozen=True, init=False, eq=False)
class Bands:
    """Adjacent multipole bands, each including its lower edge and excluding its upper.

    Parameters
    ----------
    edges
        Two or more increasing whole numbers, the first at least 2.
        ``Bands([30, 70, 110])`` has the bands 30-69 and 70-109.
    """

    edges: NDArray[np.int64]

    def __init__(self, edges: ArrayLike) -> None:
        try:
            values = np.array(edges, dtype=float)
        except (TypeError, ValueError):
            raise ValueError("band edges must be a list of whole numbers") from None
        if values.ndim != 1 or values.size < 2:
            raise ValueError("bands need a flat list of at least two edges")
        whole = (np.abs(values) < 2**31) & (values == np.round(values))
        if not whole.all():
            raise ValueError(
                f"band edges must be whole multipoles, not {values[~whole][0]:g}"
            )
        for lo, hi in pairwise(values):
            if hi <= lo:
                raise ValueError(f"band edges must increase, but {hi:g} follows {lo:g}")
        if values[0] < 2:
            raise ValueError(
                f"polarisation starts at l = 2, but the first edge is {values[0]:g}"
            )
        integers = values.astype(np.int64)
        integers.flags.writeable = False
        object.__setattr__(self, "edges", integers)

    @property
    def ell(self) -> NDArray[np.float64]:
        """The mean multipole of each band."""
        return (self.edges[:-1] + self.edges[1:] - 1) / 2

    @property
    def widths(self) -> NDArray[np.int64]:
        """The number of multipoles in each band."""
        return np.diff(self.edges)

    def __len__(self) -> int:
        return self.edges.size - 1

    def __iter__(self) -> Iterator[Band]:
        return pairwise(self.edges.tolist())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bands) and np.array_equal(self.edges, other.edges)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        return f"Bands({self.edges.tolist()})"


def narrowest_band(survey: Survey) -> int:
    """Return the least band width: pi over the radius of a cap of the same area.

    A cap's modes of one order are that far apart in multipole, so a narrower band
    is not independent of its neighbours.
    """
    return int(np.ceil(np.pi / np.arccos(1 - 2 * survey.fsky) - 1e-9))


def with_guards(survey: Survey, bands: Bands) -> tuple[Bands, slice]:
    """Return bands from l = 2 to the band limit, and where the requested ones lie.

    One guard lies below them. The first above is as wide as the last band, as one more
    band would be, and the rest double in width.
    """
    top, least = int(bands.edges[-1]), narrowest_band(survey)
    if top > survey.lmax + 1:
        raise ValueError(
            f"the bands end at l = {top}, but the beam and the grid support edges "
            f"only up to {survey.lmax + 1} in {survey}"
        )
    for lo, hi in bands:
        if hi - lo < least:
            raise ValueError(
                f"the band {lo}-{hi} is too narrow for a footprint of "
                f"{survey.fsky:.2%} of the sky: bands must be at least {least} wide"
            )
    edges, width = bands.edges.tolist(), int(bands.widths[-1])
    while edges[-1] <= survey.lmax:
        room = survey.lmax + 1 - edges[-1]
        spare = max(least, width // 4) if edges[-1] == top else 2 * width
        edges.append(edges[-1] + (width if room >= width + spare else room))
        width *= 2
    below = [2] if edges[0] > 2 else []
    return Bands(below + edges), slice(len(below), len(below) + len(bands))


def is_guard(bands: Bands, lo: int, hi: int) -> bool:
    """Tell whether a range of multipoles lies wholly outside the requested bands."""
    return bool(hi <= bands.edges[0] or lo >= bands.edges[-1])


def measured_bands(survey: Survey, bands: Bands) -> Bands:
    """Return the ranges over which the pseudo-spectra of `with_guards` are summed.

    The top guard stands for all the power up to the band limit, but is measured over
    no more than its neighbour's width. That is the part which leaks downwards. The
    rest may be all noise and aliases, which the decoupling would spread to every band.
    """
    guarded, requested = with_guards(survey, bands)
    if requested.stop == len(guarded):
        return guarded
    return Bands([*guarded.edges[:-1], guarded.edges[-2] + guarded.widths[-2:].min()])


def band_weighting(lo: int, hi: int) -> Real:
    """Return W_l of Eq. 12 for l < hi: l(l + 1) / 2 pi from `lo`, and zero below."""
    ell = np.arange(hi)
    return np.where(ell >= lo, ell * (ell + 1) / (2 * np.pi), 0.0)


def flat_spectra(bands: Bands, lmax: int) -> Real:
    """Return the C_l for which one bandpower is 1, for each: (bands, lmax + 1)."""
    spectra = np.zeros((len(bands), lmax + 1))
    for spectrum, (lo, hi) in zip(spectra, bands, strict=True):
        ell = np.arange(lo, hi)
        spectrum[lo:hi] = 2 * np.pi / (ell * (ell + 1))
    return spectra


def shaped_spectra(bands: Bands, lmax: int, ee: Real | None) -> Real:
    """Return a spectrum `ee` cut into bands, each with a mean D_l of 1.

    With no spectrum the bands are flat, as in the paper. Otherwise the layout is that
    of `flat_spectra`, but the last band runs on to `lmax`. D_l is held flat through the
    reionisation bump. A patch sees too few of those modes, so removing them would add
    more to the errors than it took from the bias.
    """
    flat = flat_spectra(bands, lmax)
    if ee is None:
        return flat
    shape = np.pad(ee, (0, lmax), mode="edge")
    level = flat_spectra(Bands([2, _BUMP_END + 1]), _BUMP_END)[0]
    shape[: _BUMP_END + 1] = shape[_BUMP_END] * level / level[-1]
    spectra = (flat > 0) * shape[: lmax + 1]
    spectra[-1, bands.edges[-1] :] = shape[bands.edges[-1] : lmax + 1]
    for spectrum, unit, (lo, hi) in zip(spectra, flat, bands, strict=True):
        spectrum /= np.mean(spectrum[lo:hi] / unit[lo:hi])
    return spectra
