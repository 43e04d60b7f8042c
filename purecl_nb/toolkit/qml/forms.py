"""QML's kind of quadratic form: sums of products of a few filtered amplitudes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import Band
from purecl_nb.core.multipoles import BB, EB, EE, FROM_PRODUCTS, ODD, E
from purecl_nb.toolkit.engine.forms import Image
from purecl_nb.toolkit.model.data_model import DataModel
from purecl_nb.toolkit.model.response import Response, summed_response
from purecl_nb.toolkit.qml.cells import Cells

_BLOCK = 2**21  # numbers of the filters that are raised to double precision at once


@dataclass(frozen=True, eq=False)
class QMLForms:
    """The `Forms` of one band that has filters for B, or for E and B.

    `filters` is in single precision, with the axes (group, mode, measurement, Q or U,
    cell), and `measured` says whether each measurement is of E or of B.
    """

    bands: list[Band]
    measured: list[int]
    filters: Real
    cells: Cells

    @property
    def kinds(self) -> Sequence[int]:
        """The spectra that these measurements give."""
        return (EE, BB, EB, ODD) if E in self.measured else (BB,)

    def evaluate(self, maps: Sequence[Real], groups: Sequence[int]) -> Real:
        """Return the values between each two maps: (map, map, spectrum, band)."""
        amplitudes = self._amplitudes(np.asarray(maps), groups)
        products = np.einsum("ima,jmb->ijab", amplitudes, amplitudes)
        return np.einsum("kab,ijab->ijk", self._spectra, products)[..., None]

    def images(
        self, maps: Real, groups: Sequence[int], below: int, kinds: int
    ) -> Iterator[Image]:
        """Yield ``A.d``, which is each group's filters times the map's amplitudes."""
        wanted = [spectrum for spectrum in self.kinds if spectrum < kinds]
        amplitudes = self._amplitudes(maps, groups)
        shares = np.einsum("kab,jmb->jkma", self._spectra[wanted], amplitudes)
        on_cells = np.zeros((len(self.filters), *shares.shape[:2], 2, len(self.cells)))
        for group in set(groups):
            for modes, block in self._blocks(group):
                on_cells[group] += np.tensordot(shares[:, :, modes], block)
        fields = self.cells.spread(on_cells)
        for source in range(len(maps)):
            for place, spectrum in enumerate(wanted):
                yield Image(source, self.bands[0], spectrum, fields[:, source, place])

    def response(self, model: DataModel, probes: int, seed: int) -> Response:
        """Return the response, always as an exact sum over the filters."""
        by_group = [self._blocks(group) for group in range(len(self.filters))]
        responses = (
            summed_response(
                model, [self.cells.spread(x) for _, x in blocks], self.measured
            )
            for blocks in zip(*by_group, strict=True)
        )
        return reduce(add, responses)

    @property
    def _spectra(self) -> Real:
        return FROM_PRODUCTS[np.ix_(range(4), self.measured, self.measured)]

    def _amplitudes(self, maps: Real, groups: Sequence[int]) -> Real:
        """Return ``v . d`` with each map's own filters: (map, mode, measurement)."""
        amplitudes = np.empty((len(maps), *self.filters.shape[1:3]))
        values = self.cells.gather(maps)
        for group in set(groups):
            own = np.equal(groups, group)
            for modes, block in self._blocks(group):
                found = np.tensordot(values[own], block, axes=([1, 2], [2, 3]))
                amplitudes[own, modes] = found
        return amplitudes

    def _blocks(self, group: int) -> Iterator[tuple[slice, Real]]:
        """Yield a group's filters in double precision, a few modes at a time."""
        filters = self.filters[group]
        on_pixels = 2 * len(self.measured) * self.cells.matrix.shape[1]
        step = max(_BLOCK // on_pixels, 1)
        for start in range(0, len(filters), step):
            modes = slice(start, start + step)
            yield modes, filters[modes].astype(float)
