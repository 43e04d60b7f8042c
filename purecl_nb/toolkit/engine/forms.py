"""Bandpowers as quadratic forms between two maps, and the paper's kind of form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import islice
from operator import add
from typing import NamedTuple, Protocol

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import measured_bands
from purecl_nb.core.coupling import band_weighting, noise_factors, pseudo_windows
from purecl_nb.core.multipoles import adjoints, pseudo_multipoles, pseudo_products
from purecl_nb.core.weights import Weights
from purecl_nb.toolkit.maths.modes import Modes, mode_count
from purecl_nb.toolkit.maths.patch import Patch
from purecl_nb.toolkit.model.data_model import DataModel
from purecl_nb.toolkit.model.noise import Noise
from purecl_nb.toolkit.model.response import (
    BB,
    EB,
    EE,
    FROM_PRODUCTS,
    ODD,
    B,
    Response,
    noise_response,
    summed_response,
)
from purecl_nb.toolkit.running.parallel import run_tasks
from purecl_nb.toolkit.survey.survey import Survey

Band = tuple[int, int]

PROBES = 400
RINGING = 40.0
"""A band's correlations have faded this many radians away, over its width in l."""
_REMAINDER = 32  # random fields for what the summed modes leave out
_BATCH = 2**20  # pixels of the whole sky, over all the fields that are made at once


class Image(NamedTuple):
    """The field ``A.d`` that one form A makes of the map d numbered `source`.

    `fields` has the axes (group, Q or U, pixel), for the group of the map that it is
    to be multiplied with. A form that treats every group alike has only one.
    """

    source: int
    band: Band
    spectrum: int
    fields: Real


class Forms(Protocol):
    """The forms ``d_i.A.d_j`` of some spectra in some bands.

    Maps here hold the observed pixels only. `groups` numbers each map's filter.
    """

    @property
    def bands(self) -> list[Band]:
        """The bands that these forms serve, in increasing order."""

    @property
    def kinds(self) -> Sequence[int]:
        """Which of EE, BB, EB and ODD they measure."""

    def evaluate(self, maps: Sequence[Real], groups: Sequence[int]) -> Real:
        """Return their values between each two maps: (map, map, spectrum, band)."""

    def images(
        self, maps: Real, groups: Sequence[int], below: int, kinds: int
    ) -> Iterator[Image]:
        """Apply the first `kinds` spectra of the bands that end by `below`."""

    def response(self, model: DataModel, probes: int, seed: int) -> Response:
        """Return what the model's sky and noise put into them, on average."""


@dataclass(frozen=True, eq=False)
class PseudoForms:
    """The `Forms` of the pseudo-bandpowers, for bands that share their weights.

    `e` and `b` are the weights times their pixels' relative areas.
    """

    survey: Survey
    patch: Patch
    bands: list[Band]
    e: Real
    b: Real

    kinds = (EE, BB, EB, ODD)

    def spectra(self, maps: Sequence[Real]) -> Real:
        """Return EE, BB and EB of one map, or between two, summed over m at each l."""
        return self._by_multipole(maps)[0, -1, :3]

    def evaluate(self, maps: Sequence[Real], groups: Sequence[int] = ()) -> Real:
        """Return the values between each two maps. Each map is transformed once."""
        spectra = self._by_multipole(maps)
        sums = [spectra[..., :hi] @ band_weighting(lo, hi) for lo, hi in self.bands]
        return np.stack(sums, axis=-1)

    def images(
        self, maps: Real, groups: Sequence[int], below: int, kinds: int
    ) -> Iterator[Image]:
        """Yield ``A.d``. Thinned orders move a covariance by a few parts in 1000."""
        bands = [x for x in self.bands if x[1] <= below]
        size = maps[0].nbytes * (10 + kinds * len(bands))
        for source, by_band in run_tasks(
            self._images_of, (bands, kinds), list(maps), task_bytes=size
        ):
            for band, fields in zip(bands, by_band, strict=True):
                for spectrum in range(kinds):
                    yield Image(source, band, spectrum, fields[spectrum][None])

    def response(self, model: DataModel, probes: int, seed: int) -> Response:
        """Return the response: exactly, or through a filter by a sum over modes."""
        if model.has_matrix:
            return self._probed(model, probes, seed)
        white, red = noise_response(
            model,
            len(self.bands),
            lambda i: self._from_white(model.noises[i]),
            lambda i, lmax: self._from_red(model.noises[i], lmax),
        )
        return Response(self.windows(4)[None, None], white, red)

    def windows(self, kinds: int = 3) -> Real:
        """Return the response to unfiltered, smoothed spectra, as `pseudo_windows`."""
        lmax = self.survey.lmax
        return pseudo_windows(self.patch, self.e, self.b, self.bands, lmax, kinds)

    def noise(self) -> Real:
        """Return the mean EE, BB and EB of the survey's own noise, if unfiltered."""
        noise = Noise(self.survey)
        total = self._from_white(noise)
        if noise.red is not None:
            total += self._from_red(noise, noise.red.size - 1) @ noise.red
        return total[:3]

    def modes(self) -> Real:
        """Return roughly how many independent modes each band's BB rests on."""
        areas = self.survey.relative_areas
        squared = (self.b[0] / areas / np.abs(self.b[0]).max()) ** 2
        w2, w4 = (np.average(x, weights=areas) for x in (squared, squared**2))
        fsky = self.survey.fsky * w2**2 / w4
        return fsky * np.array([hi**2 - lo**2 for lo, hi in self.bands])

    @cached_property
    def _thinned(self) -> Patch:
        return self.patch.thinned(RINGING / min(hi - lo for lo, hi in self.bands))

    def _images_of(self, wanted: tuple[list[Band], int], qu: Real) -> list[list[Real]]:
        """Return one map's images in some bands, for the first few spectra."""
        (bands, kinds), patch, images = wanted, self._thinned, []
        alm = pseudo_multipoles(patch, self.e, self.b, qu, bands[-1][1] - 1)
        for lo, hi in bands:
            in_band = alm[:, : patch.orders(hi - 1).size, :hi] * band_weighting(lo, hi)
            if kinds > EB:
                (ee, eb), (be, bb) = adjoints(patch, self.e, self.b, in_band)
                images.append([ee, bb, (eb + be) / 2, (eb - be) / 2])
            else:
                (ee, _), (bb,) = adjoints(patch, self.e, self.b, in_band, first_b=B)
                images.append([ee, bb])
        return images

    def _by_multipole(self, maps: Sequence[Real]) -> Real:
        """Return the spectra, summed over m, with the axes (map, map, spectrum, l)."""
        lmax = self.bands[-1][1] - 1
        by_map = pseudo_products(self.patch, self.e, self.b, maps, lmax)
        return np.einsum("kab,iajbl->ijkl", FROM_PRODUCTS, by_map)

    def _from_white(self, noise: Noise) -> Real:
        """Return the mean of unfiltered white noise: (spectrum, band).

        Summed over m, only the term in W2 feels a difference between Q and U.
        """
        qq, qu, uu = self.survey.pixel_area**2 * noise.white
        mean_variance = (qq + uu) / 2
        e_power = np.sum(mean_variance * self.e**2)
        b_power = np.sum(mean_variance * self.b**2, axis=1)
        if len(self.b) > 1:
            real, imaginary = self.b[3:]
            of_w2 = uu * real**2 + qq * imaginary**2 - 2 * qu * real * imaginary
            b_power[3:] = np.sum(of_w2) / 2
        factors = np.array([noise_factors(*band) for band in self.bands])
        mean = np.zeros((4, len(self.bands)))
        mean[EE] = factors[:, 0] * e_power
        mean[BB] = factors[:, : len(self.b)] @ b_power
        return mean

    def _from_red(self, noise: Noise, lmax: int) -> Real:
        """Return the response to red noise, which is a sky times each pixel's RMS."""
        e, b = self.e * noise.sigma, self.b * noise.sigma
        windows = pseudo_windows(self.patch, e, b, self.bands, lmax, kinds=4)
        return windows[:, :, EE] + windows[:, :, BB]

    def _probed(self, model: DataModel, probes: int, seed: int) -> Response:
        """Return the response of a single band, through the maps' filters.

        A filter is no convolution, so `pseudo_windows` does not apply. A band with up
        to `probes` modes on the patch has them all summed. Any other is sampled by that
        many random fields.
        """
        ((lo, hi),) = self.bands
        modes = Modes(self.patch, np.outer([1, 0], band_weighting(lo, hi)))
        on_patch = mode_count(self.survey.fsky, self.patch.grid, lo, hi)
        if modes.size <= probes:
            summed, drawn = modes.size, 0
        elif on_patch <= probes:
            summed, drawn = on_patch, _REMAINDER
        else:
            summed, drawn = 0, probes
        vectors = modes.probes(summed, drawn, np.random.default_rng([seed, lo]))
        harmonics = (
            modes.harmonics(vector)[0] / np.sqrt(1 if number < summed else drawn)
            for number, vector in enumerate(vectors)
        )

        def responses() -> Iterator[Response]:
            at_once = max(_BATCH // self.patch.grid.npix, 1)
            while batch := list(islice(harmonics, at_once)):
                e_and_b = adjoints(self.patch, self.e, self.b, np.array(batch))
                fields = np.stack(e_and_b, axis=1)
                yield summed_response(model, len(model.leaders) * [fields])

        return reduce(add, responses())


def pseudo_forms(weights: Weights) -> list[PseudoForms]:
    """Return the forms of every band, guards included, in order."""
    survey = weights.survey
    patch = Patch(survey.grid, survey.pixels)
    guarded = measured_bands(survey, weights.bands)
    served = [(s, [x for x in guarded if s.lo <= x[0] < s.hi]) for s in weights.sets]
    summed = partial(survey.grid.times_areas, pixels=survey.pixels)
    return [
        PseudoForms(survey, patch, bands, summed(s.e), summed(s.b))
        for s, bands in served
        if bands
    ]
