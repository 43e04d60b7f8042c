"""The values of a user's maps on a footprint, and whether they are plausible."""

import os
from itertools import combinations
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from purecl_nb.core.arrays import Real
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.files import sky
from purecl_nb.toolkit.files.files import is_file, label
from purecl_nb.toolkit.files.layout import check_grid, stated_grid
from purecl_nb.toolkit.files.map_header import check_frame, read_header
from purecl_nb.toolkit.files.maps import origin, read_qu
from purecl_nb.toolkit.files.sky import thinned
from purecl_nb.toolkit.files.units import microkelvins
from purecl_nb.toolkit.maths.grid import Grid
from purecl_nb.toolkit.survey.filters import Filter
from purecl_nb.toolkit.survey.theory import Theory

UNNAMED = "the map"  # in messages, for one that has no file


class Footprint(Protocol):
    """What this module needs to know of a survey."""

    @property
    def grid(self) -> Grid: ...
    @property
    def pixels(self) -> NDArray[np.int64]: ...
    @property
    def frame(self) -> str | None: ...
    @property
    def filter(self) -> Filter | None: ...
    @property
    def noise(self) -> Real: ...
    @property
    def noise_spectrum(self) -> Real | None: ...
    @property
    def transfer(self) -> Real: ...


def read_values(survey: Footprint, qu: Any, unit: str | None) -> tuple[str, Real]:
    """Return a map's name and its observed pixels, once its frame and shape fit."""
    factor = 1.0
    if is_file(qu):
        name, header = label(qu), read_header(qu)
        check_frame(name, header.frame, survey.frame)
        check_grid(header.grid, survey.grid, name)
        qu = read_qu(qu, unit=unit)
    else:
        source, frame = origin(qu)
        name = source or UNNAMED
        check_frame(name, frame, survey.frame)
        # What read_qu returns is in uK, and a quantity has its own unit.
        first = qu[0] if isinstance(qu, list | tuple) and qu else qu
        if unit is not None and not (source or hasattr(first, "unit")):
            factor = microkelvins(unit)
    values = sky.on_pixels(qu, survey.grid, survey.pixels, name)
    if own := stated_grid(qu, name):
        check_frame(name, own.frame, survey.frame)
        if survey.filter and survey.filter.known and own != survey.grid:
            warn(
                f"{name} is cut or flipped differently from the survey's noise, whose "
                "shape and order the filter is taken to have: if it has this map's, "
                "cut the noise like the map"
            )
    is_image = len(survey.grid.shape) == 2
    if is_image and values.shape[:-1] == (3,):  # I, Q and U, as pixell holds them
        values = values[1:]
    if values.shape[:-1] != (2,):
        wanted = "(2, ny, nx)" if is_image else "(2, npix)"
        shape = (*values.shape[:-1], *(own or survey.grid).shape)
        raise ValueError(f"a map must be (Q, U), of shape {wanted}, not {shape}")
    if factor != 1:
        values = np.where(sky.is_missing(values), np.nan, factor * values)
    return name, values


def check_distinct(*maps: Any) -> None:
    """Refuse a file that is given twice, under any name. Arrays are passed over."""
    paths = [os.path.expanduser(path) for path in maps if is_file(path)]
    for one, other in combinations(filter(os.path.exists, paths), 2):
        if os.path.samefile(one, other):
            raise ValueError(_same(label(one), label(other)))


def covered(survey: Footprint, maps: tuple[Any, ...], unit: str | None) -> NDArray[Any]:
    """Return which observed pixels have data in every map, and warn of the rest."""
    check_distinct(*maps)
    read = [read_values(survey, qu, unit) for qu in maps]
    keep = np.ones(survey.pixels.size, bool)
    for name, values in read:
        present = ~sky.is_missing(values).any(axis=0) & values.any(axis=0)
        keep &= present
        if not keep.any():
            raise ValueError(f"{name} has no data inside the footprint")
        if missing := np.count_nonzero(~present):
            warn(
                f"{name}: {missing} of the footprint's {keep.size} pixels have no data "
                "(NaN, UNSEEN, or Q = U = 0), and are cut from the footprint"
            )
    for (name, values), (other, others) in combinations(read, 2):
        if np.all(values == others, where=keep):
            raise ValueError(_same(name, other))
    return keep


def check_two_files(one: Any, other: Any, values: list[Real]) -> None:
    """Refuse two maps that come from files, and have the same `values`.

    One array may be given twice, as a noiseless sky is.
    """
    names = [label(x) if is_file(x) else origin(x)[0] for x in (one, other)]
    one_array = one is other and not is_file(one)
    if names[0] and names[1] and not one_array and np.all(values[0] == values[1]):
        raise ValueError(_same(names[0], names[1]))


def _same(one: str, other: str) -> str:
    names = "the two maps" if one == other == UNNAMED else f"the maps {one} and {other}"
    return f"{names} are the same, so their noise is not independent: give one"


SAMPLE = 4000  # pixels, which give a median to a few per cent
_MEDIAN_SQUARE = 0.455  # of a unit Gaussian


class ExpectedVariance:
    """The variance of Q or U in the pixels of a survey, by default for Planck's sky.

    Attributes
    ----------
    sky
        The CMB's share, in uK^2.
    """

    def __init__(self, survey: Footprint, theory: Theory | None = None) -> None:
        transfer, theory = survey.transfer, theory or Theory.planck2018()
        ell = np.arange(2, min(transfer.size - 1, theory.lmax) + 1)
        power = (theory.ee[ell] + theory.bb[ell]) * transfer[ell] ** 2
        self.sky = float((2 * ell + 1) @ power / (8 * np.pi))
        self._white = thinned(survey.noise, SAMPLE) ** 2
        self._filtered = survey.filter is not None
        self._redness = 1.0  # the noise's variance over that of its white part
        if (noise_spectrum := survey.noise_spectrum) is not None:
            modes = 2 * np.arange(noise_spectrum.shape[-1]) + 1
            self._redness = float(np.mean(noise_spectrum @ modes) / modes.sum())

    def doubt(self, values: Real, splits: int = 1, *, strict: bool) -> str | None:
        """Say if Q and U on the observed pixels are implausibly large or small.

        Any map is doubted for an error in its RMS of about 1000, as from a unit. A
        `strict` test also doubts a variance under a tenth of the noise, or ten times
        too large in a way that no foreground explains.

        Notes
        -----
        Dust or synchrotron can have a hundred times the RMS of CMB and noise, but they
        are smooth. Half the squared step from a pixel to the next on its ring holds
        all the variance of white noise, and little of theirs. Medians keep bright
        sources, a few noisy pixels and the ends of rings from deciding. A filter takes
        the large scales away, so in a filtered map they can be as rough as noise.
        """
        sample = thinned(values, SAMPLE)
        step = sample - thinned(np.roll(values, 1, axis=-1), SAMPLE)
        variance = sample**2 / _MEDIAN_SQUARE
        roughness = step**2 / (2 * _MEDIAN_SQUARE)
        white = splits * self._white
        excess = np.median(variance / (self._redness * white + self.sky))
        if strict:
            rough_excess = np.median(roughness / (white + self.sky))
            is_rough = np.median(roughness) > 0.8 * np.median(variance)
            like_noise = is_rough and not self._filtered
            large = excess > 10 and (like_noise or rough_excess > 1e4)
            # A bright foreground, scaled down, can still outweigh the true noise.
            under_sky = np.median(variance) < 0.1 * self.sky
            small = np.median((roughness if under_sky else variance) / white) < 0.1
        else:
            large = False
            small = 0 < excess < 1e-5 and np.median(variance) < 1e-4 * self.sky
        if not (large or small or excess > 2e5):
            return None
        return (
            f"the map's RMS is {np.sqrt(excess):.2g} times what the noise model and "
            "theory predict: check the map's unit and the survey's depth"
        )
