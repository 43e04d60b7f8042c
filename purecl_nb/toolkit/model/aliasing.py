"""What averaging over pixels does to a spectrum, beyond an isotropic window.

Around any point the pixel centres form a lattice, with reciprocal vectors G about
6 nside long. A wave k + G past the band limit is recorded as the wave k, reduced by
the pixel's own anisotropic window. Its polarisation is unchanged but its direction is
not, so about half of the aliased E becomes B. Near a pole there is a second effect:
Q and U are averaged over a pixel across which their axes turn. The third arises
where HEALPix's lattice changes abruptly, and `seams` describes it.
"""

from itertools import product

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.beam import BEAM_POWER_FLOOR
from purecl_nb.toolkit.model.seams import seam_table
from purecl_nb.toolkit.survey.survey import Survey, window_of
from purecl_nb.toolkit.survey.theory import Theory

_REACH = 12  # times nside: past this the pixel window passes next to nothing
_SHAPES, _DIRECTIONS, _NODES, _BINS = 32, 12, 25, 72


class Aliasing:
    """The linear map from the sky's spectra to those of a survey's maps.

    Without `Survey.aliasing` it is the squared `Survey.transfer` alone. With it, the
    beam is continued past the band limit as a Gaussian, and three effects are added:

    - Waves shorter than the pixels are recorded as longer ones. This is the main one,
      and is up to 40 times stronger in parts of the polar caps than on the equator.
    - Near a pole, the axes of Q and U turn across a pixel.
    - The shape of HEALPix's pixels jumps at latitudes +-41.8 degrees, and across four
      meridians in each cap. With `seams` false, this is left out. CAR has no seams.

    Given an `other` survey on the same pixels, it is for their cross-spectra.

    Attributes
    ----------
    reach
        The last multipole of the sky that contributes.
    """

    def __init__(
        self, survey: Survey, other: Survey | None = None, *, seams: bool = True
    ) -> None:
        other, lmax = other or survey, survey.lmax
        self.survey, self._smoothing = survey, survey.transfer * other.transfer
        averaged = survey.aliasing and other.aliasing
        self._far_beam = _far_beam(survey, other) if averaged else np.zeros(0)
        self.reach = lmax + self._far_beam.size
        ell, weights = np.arange(lmax + 1), (survey.noise.min() / survey.noise) ** 2
        turning = survey.grid.turning(survey.pixels, weights)
        self._turned = (
            averaged * turning * ((ell * survey.transfer) * (ell * other.transfer))
        )
        # What is added is smooth in the map's multipole, so it is found at a few nodes.
        nodes = np.linspace(0, lmax, _NODES)
        self._spread = np.array([np.interp(ell, nodes, one) for one in np.eye(_NODES)])
        self._spread[:, :2] = self._turned[:2] = 0
        self._table = np.zeros((2, _NODES, 0))
        if self.reach > lmax:
            edges = np.unique(
                np.linspace(lmax + 1, self.reach + 1, _BINS + 1, dtype=int)
            )
            table = _alias_table(survey, weights, nodes, edges) / np.diff(edges)
            self._table = np.repeat(table, np.diff(edges), axis=-1) * self._far_beam
        self._seams = np.zeros((_NODES, self.reach + 1))
        if averaged and seams and survey.grid.has_seams:
            near_beam = self._smoothing / window_of(survey, lmax) ** 2
            beam = np.concatenate([[0, 0], near_beam[2:], self._far_beam])
            self._seams = beam * seam_table(
                survey.grid.equivalent_nside, survey.pixels, weights, nodes, self.reach
            )

    def sky(self, theory: Theory) -> Real:
        """Return (EE, BB) up to `reach`. Past the theory's end they count as zero."""
        self.survey.signal(theory)  # refuses a theory that ends before the band limit
        spectra = np.array([theory.ee, theory.bb])[:, : self.reach + 1]
        return np.pad(spectra, ((0, 0), (0, self.reach + 1 - spectra.shape[1])))

    def signal(self, theory: Theory) -> Real:
        """Return the (EE, BB) that the maps appear to have, up to the band limit."""
        sky = self.sky(theory)
        near, far = np.split(sky, [self.survey.lmax + 1], axis=1)
        kept, swapped = far @ self._table.swapaxes(1, 2) @ self._spread
        added = kept + swapped[::-1] + self._turned * near[::-1]
        added += sky[::-1] @ self._seams.T @ self._spread
        return self._smoothing * near * (np.arange(near.shape[1]) >= 2) + added

    def added(self, theory: Theory) -> Real:
        """Return the BB that the averaging adds to the maps."""
        return self.signal(theory)[1] - self.survey.signal(theory)[1]

    def doubt(self, theory: Theory) -> Real:
        """Return how far the BB of `signal` may be from that of real pixel averages.

        What is added counts for 15%. The turning of the axes is dominated by the few
        pixels nearest a pole, and simulations there show several times more than the
        model has.
        """
        turned = self._turned * self.sky(theory)[0, : self.survey.lmax + 1]
        return 0.15 * self.added(theory) + 10 * turned

    def to_sky(self, windows: Real) -> Real:
        """Turn a response to the maps' (EE, BB, ...) into one to the sky's.

        The last axis goes from lmax + 1 to reach + 1 multipoles.
        """
        autos, near = windows[..., :2, :], self.survey.lmax + 1
        kept, swapped = (autos @ self._spread.T @ table for table in self._table)
        result = np.zeros((*windows.shape[:-1], self.reach + 1))
        result[..., :near] = windows * self._smoothing
        result[..., :2, :near] += self._turned * autos[..., ::-1, :]
        result[..., :2, near:] = kept + swapped[..., ::-1, :]
        result[..., :2, :] += autos[..., ::-1, :] @ self._spread.T @ self._seams
        return result

    def unresolved(self, theory: Theory) -> float:
        """Return the power past the band limit as a white-noise level, in uK^2 sr."""
        far = np.arange(self.survey.lmax + 1, self.reach + 1)
        smoothing = self._far_beam * window_of(self.survey, self.reach)[far] ** 2
        area = self.survey.pixel_area * np.mean(self.survey.relative_areas)
        modes = (2 * far + 1) / (8 * np.pi) * area
        return float(np.sum(modes * smoothing * self.sky(theory)[:, far]))


def _far_beam(survey: Survey, other: Survey) -> Real:
    """Return the product of two beams past the band limit, until it is negligible."""
    if survey.lmax < survey.grid.lmax:
        return np.zeros(0)
    far = np.arange(survey.lmax + 1, _REACH * survey.grid.equivalent_nside)
    last = abs(_last_beam(survey) * _last_beam(other))
    power = min(last, 1.0) ** ((far / survey.lmax) ** 2)
    return power[power >= BEAM_POWER_FLOOR]


def _last_beam(survey: Survey) -> float:
    """Return b_l at the band limit, without any pixel window that the beam holds."""
    if survey.pixel_window:
        return survey.beam[-1]
    return survey.beam[-1] / window_of(survey, survey.lmax)[-1]


def _alias_table(survey: Survey, weights: Real, nodes: Real, edges: Real) -> Real:
    """Return the power that each bin of the sky gives each node: kept, and swapped.

    It is averaged over directions and a sample of pixels. Vectors are complex numbers.
    """
    share, count = np.cumsum(weights) / np.sum(weights), np.arange(_SHAPES)
    quantiles = (count + 0.5) / _SHAPES - 1e-11  # or equal weights would tie with them
    sample = survey.pixels[np.searchsorted(share, quantiles)]
    # The axes are (pixel, direction of k, reciprocal vector).
    a, b = np.array(survey.grid.sides(sample))[..., None, None]
    i, j = np.transpose([x for x in product(range(-2, 3), repeat=2) if any(x)])
    reciprocal = 2j * np.pi * (j * a - i * b) / (a.conj() * b).imag
    # Each pixel's fan of directions is turned by the golden ratio, to fill the gaps.
    turns = np.arange(_DIRECTIONS) + 0.618 * count[:, None]
    direction = np.exp(1j * np.pi * turns / _DIRECTIONS)[..., None]
    table = []
    for k in nodes:
        wave = k * direction + reciprocal
        along_a, along_b = ((wave * side.conj()).real / (2 * np.pi) for side in (a, b))
        shortest = k <= np.abs(wave).min(axis=-1, keepdims=True)  # counts a wave once
        power = shortest * (np.sinc(along_a) * np.sinc(along_b)) ** 2 / turns.size
        mixed = np.sin(2 * np.angle(wave / direction)) ** 2
        parts = power * (1 - mixed), power * mixed
        table.append([np.histogram(np.abs(wave), edges, weights=x)[0] for x in parts])
    return np.swapaxes(table, 0, 1)
