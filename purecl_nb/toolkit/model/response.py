"""What the sky and the noise put into products of linear measurements of the maps.

A field v measures the number ``v.d`` of a map. Since ``v.d = (F^T v).s + v.n``, the
mean product of two such numbers follows from the harmonics of ``F^T v`` and from the
noise. Every bandpower is a sum of such products, with one field for E and one for B in
each mode of its band.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.multipoles import FROM_PRODUCTS, B, E
from purecl_nb.toolkit.model.data_model import DataModel

_TO_PRODUCTS = np.sign(FROM_PRODUCTS)  # how each product is made of the spectra


@dataclass(frozen=True)
class Response:
    """The mean of the pseudo-bandpowers, for any sky and any spectrum of red noise.

    Attributes
    ----------
    sky
        Per unit of the smoothed spectra, with the axes (group, group, spectrum, band,
        the sky's spectrum, l). The groups are those of `DataModel`.
    white
        From each map's white noise: (map, spectrum, band).
    red
        Per unit of each map's `Noise.red`: (map, spectrum, band, l). It is zero for a
        map that has none.
    """

    sky: Real
    white: Real
    red: Real

    def __add__(self, other: "Response") -> "Response":
        return Response(
            self.sky + other.sky, self.white + other.white, self.red + other.red
        )


def summed_response(
    model: DataModel, fields: Sequence[Real], measured: Sequence[int] = (E, B)
) -> Response:
    """Return the response of one band, as a sum over its modes.

    ``fields[group]`` has the axes (mode, measurement, Q or U, pixel), and `measured`
    says whether each measurement is of E or of B.
    """
    spectra = FROM_PRODUCTS[np.ix_(range(4), measured, measured)]
    seen = [model.adjoint(i, fields[model.groups[i]]) for i in model.leaders]
    power = _summed_power(model, np.stack(seen, axis=1), model.surveys[0].lmax)
    # Groups g and h, measurements a and b, and the sky's fields s and t.
    sky = np.einsum(
        "kab,gashbtl,qst->ghkql", spectra, power, _TO_PRODUCTS, optimize=True
    )

    def from_white(i: int) -> Real:
        own, back = fields[model.groups[i]], seen[model.groups[i]][..., model.seen[i]]
        before, after = model.noises[i].around_filter(own, back)
        all_but_measurement = [0, 2, 3], [0, 2, 3]
        products = np.tensordot(back, before, all_but_measurement)
        products += np.tensordot(own, after, all_but_measurement)
        return np.tensordot(spectra, products)[:, None]

    def from_red(i: int, lmax: int) -> Real:
        scaled = model.adjoint(i, fields[model.groups[i]], red=True)
        power = _summed_power(model, scaled, lmax)
        return np.einsum("kab,asbsl->kl", spectra, power)[:, None]

    return Response(sky[:, :, :, None], *noise_response(model, 1, from_white, from_red))


def noise_response(
    model: DataModel,
    bands: int,
    from_white: Callable[[int], Real],
    from_red: Callable[[int, int], Real],
) -> tuple[Real, Real]:
    """Return `Response.white` and `Response.red`, computed once for each family.

    ``from_white(map)`` and ``from_red(map, lmax)`` give those of one map.
    """
    sizes = [0 if noise.red is None else noise.red.size for noise in model.noises]
    white = np.zeros((len(sizes), 4, bands))
    red = np.zeros((*white.shape, max(sizes, default=0)))
    for first in set(model.families):
        family = [i for i, x in enumerate(model.families) if x == first]
        white_levels, red_levels = np.transpose([model.levels(i) for i in family])
        white[family] = np.multiply.outer(white_levels, from_white(first))
        if any(sizes[i] for i in family):
            of_first = from_red(first, max(sizes) - 1)
            red[family] = np.multiply.outer(red_levels, of_first)
    return white, red


def _summed_power(model: DataModel, fields: Real, lmax: int) -> Real:
    """Return the cross-spectra of each mode's fields, summed over the modes.

    `fields` has the axes (mode, ..., Q or U, pixel). The result has the axes
    (..., E or B) twice, and then l.
    """
    rows = fields.reshape(len(fields), -1, fields.shape[-1]) / model.patch.pixel_area
    spins = rows.shape[1] // 2 * (2,)
    total = np.sum([model.patch.spectra(mode, spins, lmax) for mode in rows], axis=0)
    return total.reshape(*fields.shape[1:-1], *fields.shape[1:-1], lmax + 1)
