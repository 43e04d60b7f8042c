"""Bandpowers as quadratic forms between two maps, and the paper's kind of form."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import islice
from operator import add
from typing import NamedTuple, Protocol

import numpy as np

from purecl_nb.core import estimator
from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import Band, band_weighting
from purecl_nb.core.coupling import noise_factors, pseudo_windows, within_patch
from purecl_nb.core.multipoles import (
    BB,
    EB,
    EE,
    FROM_PRODUCTS,
    ODD,
    adjoints,
    sum_of_terms,
    weighted_fields,
)
from purecl_nb.core.weights import Weights
from purecl_nb.toolkit.maths.modes import Modes, mode_count
from purecl_nb.toolkit.maths.patch import Patch, spectra_from_few_orders
from purecl_nb.toolkit.model.data_model import DataModel
from purecl_nb.toolkit.model.noise import Noise
from purecl_nb.toolkit.model.response import Response, noise_response, summed_response
from purecl_nb.toolkit.running.parallel import run_tasks
from purecl_nb.toolkit.survey.survey import Survey

PROBES = 400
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


class PseudoForms(estimator.PseudoForms):
    """The core's pseudo-bandpowers, as `Forms` that know of filters and red noise."""

    survey: Survey
    patch: Patch

    kinds = (EE, BB, EB, ODD)

    def spectra(self, maps: Sequence[Real]) -> Real:
        """Return EE, BB and EB of one map, or between two, summed over m at each l."""
        between = self.products(maps)[0, :, -1]
        return np.tensordot(FROM_PRODUCTS[:3], between)

    def evaluate(self, maps: Sequence[Real], groups: Sequence[int] = ()) -> Real:
        """Return the values between each two maps, whatever their filters."""
        return super().evaluate(maps)

    def products(self, maps: Sequence[Real]) -> Real:
        """Return the core's sums over m, from few orders where that is quicker.

        Few orders give the spectra between the weighted fields, and not their
        harmonics. The work then grows as the square of the maps, so it pays for two.
        """
        lmax, count = self.bands[-1][1] - 1, len(maps)
        if count > 2 or (pairs := within_patch(self.patch, lmax))[0].stride == 1:
            return super().products(maps)
        spins, fields = zip(
            *(weighted_fields(self.e, self.b, x) for x in maps), strict=True
        )
        spectra = spectra_from_few_orders(
            pairs, np.vstack(fields), sum(spins, []), lmax
        )

        # Maps i and j have the rows r and s. Summing the terms of Eq. 14 over r gives
        # the E or B of i, called a. Summing over s then gives that of j, called b.
        rows = len(fields[0])
        by_row = np.einsum(
            "irjsl->rijsl", spectra.reshape(count, rows, count, rows, -1)
        )
        first_summed = np.einsum("aijsl->saijl", sum_of_terms(by_row, self.e, self.b))
        return np.einsum("baijl->iajbl", sum_of_terms(first_summed, self.e, self.b))

    def images(
        self, maps: Real, groups: Sequence[int], below: int, kinds: int
    ) -> Iterator[Image]:
        """Yield ``A.d`` for each map, band and spectrum."""
        bands = [x for x in self.bands if x[1] <= below]
        size = maps[0].nbytes * (10 + kinds * len(bands))
        for source, by_band in run_tasks(
            lambda _, qu: self.applied(qu, bands, kinds),
            None,
            list(maps),
            task_bytes=size,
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

    def noise(self) -> Real:
        """Return the mean EE, BB and EB of the survey's own noise, if unfiltered."""
        noise = Noise(self.survey)
        total = self._from_white(noise)
        if noise.red is not None:
            total += self._from_red(noise, noise.red.size - 1) @ noise.red
        return total[:3]

    def _from_white(self, noise: Noise) -> Real:
        """Return the mean of unfiltered white noise: (spectrum, band).

        Summed over m, only the term in W2 feels a difference between Q and U.
        """
        qq, qu, uu = noise.white
        mean = self.white_noise((qq + uu) / 2)
        if len(self.b) > 1:
            real, imaginary = self.survey.pixel_area * self.b[3:]
            uneven = (uu - qq) / 2 * (
                real**2 - imaginary**2
            ) - 2 * qu * real * imaginary
            of_w2 = np.array([noise_factors(*band)[-1] for band in self.bands])
            mean[BB] += of_w2 * uneven.sum()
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
    return estimator.forms_of(weights, PseudoForms)
