"""The core's random draws, for several maps at once and made quicker.

Here a draw is a set of random maps. Its products through the covariance come from
sketches, in single precision.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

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
from purecl_nb.core.results import jackknife_error
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.engine.forms import Forms
from purecl_nb.toolkit.model.data_model import DataModel
from purecl_nb.toolkit.model.products import products_through
from purecl_nb.toolkit.running.limits import require_memory
from purecl_nb.toolkit.running.parallel import Work, run_tasks

JACKKNIFE_GROUPS = 32  # of the draws, unless more than this were counted from the modes
_MOST_BYTES = 10**9  # of all the draws that are kept
_FALSE_ALARMS = 0.01  # the share of covariances that get more draws by chance
_LEAST_TOLERANCE = 1.5  # counting modes is no better than this
_WORTH_SAYING = 1.1  # times the aim: the uncertainty is itself known no better
_GROWTH = 1.2, 4.0  # the least and the most that a round multiplies the draws by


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


def most_draws(accuracy: float, rows: int | Integer) -> Integer:
    """Return the limit on the draws of a covariance with this many rows.

    It is what a band of only two modes would need, if so many fit in a gigabyte.
    """
    for_two_modes = np.ceil(1 / (4 * accuracy**2))
    return np.minimum(for_two_modes, _MOST_BYTES // (8 * rows**2)).astype(int)


def sample_covariance(
    quantities: Quantities,
    modes: Real,
    requested: slice,
    means: Real | None,
    sampling: Sampling,
) -> Real:
    """Return the covariance, followed by its value without each draw in turn.

    Each matrix is ordered by mixture, then by spectrum, and then by band.

    The first draws are counted from the modes. But a band's variance can rest on far
    fewer, as when stripes carry red noise into it. So a `requested` band that plainly
    misses the accuracy gets more draws, until it meets it or has the `most_draws`.

    Parameters
    ----------
    modes
        The number in each band.
    means
        For one map, its mean EE and BB with the axes (band, spectrum), which
        `pooled` uses. For several it is None, because scaling them apart would
        spoil the cancellation of the sky that they share.
    """
    aim, spectra = sampling.accuracy, sum(quantities.kinds)
    bands = np.arange(modes.size)
    counted = draws_needed(modes, aim, scaled=means is not None)
    most = most_draws(aim, spectra * (bands + 1))
    draws = _run_draws(quantities, bands_served(counted, requested.start), 0, sampling)
    groups = max(len(draws), JACKKNIFE_GROUPS)  # later draws join those of the first

    short = np.zeros(modes.size, bool)
    while True:
        result = pooled(draws, means, modes, groups)
        had = np.sum([bands < len(draw.power) for draw in draws], axis=0)
        miss = _worst_uncertainty(result, spectra) / aim
        plain = miss > _tolerance(had, spectra * modes[requested].size)
        short[requested] = ((short | plain) & (miss > 1))[requested]
        wanted = np.minimum(np.ceil(had * np.clip(miss**2, *_GROWTH)), most)
        more = np.where(short, wanted - had, 0).astype(int)
        if more.max() <= 0:
            break
        draws += _run_draws(quantities, bands_served(more, 0), len(draws), sampling)
    if np.max(miss * short) > _WORTH_SAYING:
        worst = np.argmax(miss * short)
        lo, hi = quantities.bands[worst]
        warn(
            f"error bars at l = {lo}-{hi} are good to only {miss[worst] * aim:.1%}, "
            f"and not {aim:.1%}, after the limit of {had[worst]} draws: their "
            "variance rests on very few modes. See the covariance's uncertainty"
        )
    return result


def _worst_uncertainty(covariances: Real, spectra: int) -> Real:
    """Return the largest fractional uncertainty of an error bar in each band."""
    errors = np.sqrt(np.einsum("rii->ri", covariances))
    fractions = jackknife_error(errors) / np.where(errors[0] > 0, errors[0], 1.0)
    return fractions.reshape(spectra, -1).max(axis=0)


def _tolerance(draws: Integer, error_bars: int) -> Real:
    """Return how many times the aim an uncertainty may be before it is plainly more.

    It is itself measured from the `draws`, and is the worst of many `error_bars`.
    """
    by_chance = special.chdtri(draws - 1, _FALSE_ALARMS / error_bars) / (draws - 1)
    return np.maximum(np.sqrt(by_chance), _LEAST_TOLERANCE)


def _run_draws(
    quantities: Quantities, reach: list[int], first: int, sampling: Sampling
) -> list[Draw]:
    """Return draws numbered from `first`, each for as many bands as its `reach`."""
    maps, pixels = len(quantities.groups), quantities.model.patch.pixels.size
    images = maps * reach[0] * max(quantities.kinds)
    size = 24 * pixels * images + 24 * (maps * images) ** 2
    remedy = "use fewer bands, eb=False, or fewer splits that have their own surveys"
    require_memory(size, f"the covariance of {maps} maps", remedy)
    shared, tasks = (quantities, sampling.seed), list(enumerate(reach, first))
    done = dict(
        run_tasks(_draw, shared, tasks, sampling.work, label="errors", task_bytes=size)
    )
    return [done[place] for place in range(len(tasks))]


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
