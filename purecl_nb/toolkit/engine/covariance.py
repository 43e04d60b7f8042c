"""The core's random draws, for several maps at once and made quicker.

Here a draw is a set of random maps. Its products through the covariance come from
sketches, in single precision.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.bands import Band
from purecl_nb.core.conjugate import dot
from purecl_nb.core.errors import (
    Draw,
    bands_served,
    draws_needed,
    pooled,
    sky_tiers,
)
from purecl_nb.core.multipoles import EB, ODD
from purecl_nb.core.objective import CORRELATION_LENGTH
from purecl_nb.toolkit.engine.forms import Forms
from purecl_nb.toolkit.model.data_model import DataModel
from purecl_nb.toolkit.model.products import products_through
from purecl_nb.toolkit.running.limits import require_memory
from purecl_nb.toolkit.running.parallel import Work, run_tasks


@dataclass(frozen=True)
class Sampling:
    """How a covariance is sampled. The fields are the keywords of `covariance`."""

    seed: int | Sequence[int] = 0
    accuracy: float = 0.02
    eb: bool = True
    work: Work = Work()

    def kinds(self, mixture: Real) -> int:
        """Return how many of EE, BB, EB and ODD a mixture of maps' products has."""
        if not self.eb:
            return 2
        return 3 if np.array_equal(mixture, mixture.T) else 4


@dataclass(frozen=True)
class Quantities:
    """The numbers whose covariance is wanted, and the model of the maps behind them.

    Attributes
    ----------
    mixtures
        Each is a matrix M between the maps, and stands for ``sum_ij M_ij d_i.A.d_j``
        in every band. `kinds` says how many spectra A it has.
    groups
        The group that each of the model's maps is in, as the `forms` number them.
    """

    model: DataModel
    forms: Sequence[Forms]
    bands: list[Band]
    groups: list[int]
    mixtures: Sequence[Real]
    kinds: list[int]


def sample_covariance(
    quantities: Quantities,
    modes: Real,
    first_requested: int,
    means: Real | None,
    sampling: Sampling,
) -> Real:
    """Return the covariance, followed by its value without each draw in turn.

    Each matrix is ordered by mixture, then by spectrum, and then by band.

    Parameters
    ----------
    modes
        The number in each band. From `first_requested` up, they set the draws.
    means
        For one map, its mean EE and BB with the axes (band, spectrum), which
        `pooled` uses. For several it is None, because scaling them apart would
        spoil the cancellation of the sky that they share.
    """
    needed = draws_needed(modes, sampling.accuracy, scaled=means is not None)
    draws = _run_draws(quantities, bands_served(needed, first_requested), sampling)
    return pooled(draws, means, modes)


def _run_draws(
    quantities: Quantities, reach: list[int], sampling: Sampling
) -> list[Draw]:
    """Return the draws, each for as many bands as its `reach`."""
    maps, pixels = len(quantities.groups), quantities.model.patch.pixels.size
    images = maps * reach[0] * max(quantities.kinds)
    size = 24 * pixels * images + 24 * (maps * images) ** 2
    remedy = "use fewer bands, eb=False, or fewer splits that have their own surveys"
    require_memory(size, f"the covariance of {maps} maps", remedy)
    shared, tasks = (quantities, sampling.seed), list(enumerate(reach))
    done = dict(
        run_tasks(_draw, shared, tasks, sampling.work, label="errors", task_bytes=size)
    )
    return [done[number] for number, _ in tasks]


def _draw(
    shared: tuple[Quantities, int | Sequence[int]], task: tuple[int, int]
) -> Draw:
    """Return one draw, given its number and how many bands it serves.

    C enters twice, in the random maps and in the product. Each time the sky keeps only
    the orders of a sketch, and fewer still far above the bands.
    """
    (quantities, seed), (number, band_count) = shared, task
    model, bands = quantities.model, quantities.bands[:band_count]
    rng = np.random.default_rng(np.append(seed, number))

    top, lmax = bands[-1][1], model.surveys[0].lmax
    for_maps = sky_tiers(model.patch, top, lmax, CORRELATION_LENGTH, rng)
    for_product = sky_tiers(model.patch, top, lmax, CORRELATION_LENGTH, rng)

    images, sizes, power = _images(quantities, model.draw(rng, for_maps), bands)
    products = products_through(model, images, for_product, rng)
    products *= np.outer(sizes, sizes)
    stacked = np.einsum("ijab->iajb", products).reshape(len(images) * sizes.size, -1)
    gradients = _gradients(quantities, band_count)
    return Draw(gradients @ (gradients @ stacked).T / 2, power)


def _images(
    quantities: Quantities, maps: Real, bands: list[Band]
) -> tuple[list[Real], Real, Real]:
    """Apply every form to every map.

    Returns
    -------
    images
        For each map, the fields ``A.d`` that act on it, ordered by source, band and
        spectrum. They are in single precision, so each is divided by its size.
    sizes
        Those sizes.
    power
        The first map's own EE and BB in each band.
    """
    groups, kinds = quantities.groups, max(quantities.kinds)
    shape = len(maps), len(bands), kinds
    held = {group: np.empty((*shape, *maps.shape[1:]), np.float32) for group in groups}
    sizes, power = np.empty(shape), np.empty((len(bands), 2))
    for forms in quantities.forms:
        if forms.bands[0] not in bands:
            continue
        for image in forms.images(maps, groups, bands[-1][1], kinds):
            band = bands.index(image.band)
            place = image.source, band, image.spectrum
            sizes[place] = np.abs(image.fields).max() or 1.0
            for group, fields in held.items():
                field = image.fields[group if len(image.fields) > 1 else 0]
                fields[place] = field / sizes[place]
                if image.source == 0 and image.spectrum < EB and group == groups[0]:
                    power[band, image.spectrum] = dot(maps[0], field)
    images = [held[group].reshape(-1, *maps.shape[1:]) for group in groups]
    return images, sizes.ravel(), power


def _gradients(quantities: Quantities, bands: int) -> sparse.csr_array:
    """Return the matrix that makes each quantity's gradient out of the images.

    The gradient of ``sum_ij M_ij d_i.A.d_j`` with respect to d_i is
    ``sum_j (M_ij + M_ji) A.d_j``, with a minus sign for ODD, whose A is antisymmetric.
    Rows are ordered by band, mixture and spectrum, and columns by i and then as the
    images are.
    """
    maps = len(quantities.groups)
    shape = maps, maps, bands, max(quantities.kinds)
    rows: list[Integer] = []
    columns, values = [], []
    for band in range(bands):
        for mixture, kinds in zip(quantities.mixtures, quantities.kinds, strict=True):
            for spectrum in range(kinds):
                both = mixture - mixture.T if spectrum == ODD else mixture + mixture.T
                i, j = np.nonzero(both)
                rows.append(np.full(i.size, len(rows)))
                columns.append(np.ravel_multi_index((i, j, band, spectrum), shape))
                values.append(both[i, j])
    places = np.concatenate(rows), np.concatenate(columns)
    size = len(rows), int(np.prod(shape))
    return sparse.csr_array((np.concatenate(values), places), shape=size)
