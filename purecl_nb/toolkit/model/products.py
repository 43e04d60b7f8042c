"""Products ``u.C.v`` of many fields through the covariance of the maps."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.errors import Tier, random_tiers
from purecl_nb.toolkit.maths.patch import Patch
from purecl_nb.toolkit.maths.sketch import Sketch
from purecl_nb.toolkit.model.data_model import DataModel
from purecl_nb.toolkit.running.parallel import run_tasks

_BATCH = 2**20  # pixels and harmonics of the fields that are transformed together
_WEAK_RED = 0.05  # of the white level: red noise under this is summed over few orders
_FAINT_RED = 1e-3  # and under this, error bars leave it out
_RED_THINNING = 8


def products_through(
    model: DataModel,
    fields: Sequence[Real],
    tiers: list[Tier[Patch]],
    rng: np.random.Generator,
) -> Real:
    """Return ``u_ia . C_ij . u_jb``, with the axes (map i, map j, field a, field b).

    C_ij is the covariance between two maps. ``fields[i]`` holds the fields u_ia that
    act on map i, with the axes (field, Q or U, pixel). Maps that share a filter must
    share their fields.

    The sky's part comes from sketches on `tiers`, so it is right on average. So is the
    faint end of the red noise, for which `rng` picks the orders.
    """
    maps, count = len(model.surveys), len(fields[0])
    total = np.zeros((maps, maps, count, count))
    _add_sky(total, model, fields, tiers)
    for first in sorted(set(model.families)):
        family = [i for i, x in enumerate(model.families) if x == first]
        white = model.noises[first].products(fields[first])
        for i in family:
            white_level, _ = model.levels(i)
            total[i, i] += white_level * white
        if reds := [i for i in family if model.noises[i].red is not None]:
            total[reds, reds] += _through_red_noise(model, fields[first], reds, rng)
    return total


def _add_sky(
    total: Real, model: DataModel, fields: Sequence[Real], tiers: list[Tier[Patch]]
) -> None:
    """Add ``(F_i^T u).S_ij.(F_j^T v)``, with one sketch for each group of maps."""
    if model.signal is None:
        return
    sketches = [_sketch(model, i, fields[i], tiers) for i in model.leaders]
    groups = np.array(model.groups)
    for one, other in combinations_with_replacement(range(len(sketches)), 2):
        i, j = np.nonzero(np.outer(groups == one, groups == other))
        block = sketches[one].products(sketches[other], model.signal[i, j])
        total[i, j] = block
        if one != other:
            total[j, i] = block.swapaxes(1, 2)


def _through_red_noise(
    model: DataModel, fields: Real, maps: list[int], rng: np.random.Generator
) -> Real:
    """Return the products through the red noise of some maps of one family."""
    noises = [model.noises[i] for i in maps]
    weakens = max(3, *(noise.red_end(_WEAK_RED) for noise in noises))
    ends = max(3, *(noise.red_end(_FAINT_RED) for noise in noises))
    tiers = random_tiers(model.patch, [0, weakens, ends], [1, _RED_THINNING], rng)
    sketch = _sketch(model, model.families[maps[0]], fields, tiers, red=True)

    spectra = np.zeros((len(maps), 2, ends))  # the same in E and B
    for row, i, noise in zip(spectra, maps, noises, strict=True):
        assert noise.red is not None
        _, red_level = model.levels(i)
        row[:, : noise.red.size] = red_level * noise.red[:ends]
    return sketch.products(sketch, spectra)


def _sketch(
    model: DataModel,
    index: int,
    fields: Real,
    tiers: list[Tier[Patch]],
    *,
    red: bool = False,
) -> Sketch:
    """Return the sketch of fields, once they are taken back through a map's filter."""
    sketch = Sketch(tiers, len(fields))
    numbers = model.patch.pixels.size + sketch.ell.size
    step = max(_BATCH // numbers, 1)
    batches = [slice(start, start + step) for start in range(0, len(fields), step)]

    def values(fields: Real, batch: slice) -> Real:
        return sketch.of(model.adjoint(index, fields[batch], red=red))

    size = 100 * step * numbers
    for i, found in run_tasks(values, fields, batches, task_bytes=size):
        sketch.values[:, batches[i]] = found
    return sketch
