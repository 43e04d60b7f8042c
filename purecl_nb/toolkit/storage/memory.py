"""The memory that a whole analysis takes: weights, any QML, and the covariance."""

import numpy as np

from purecl_nb.core.bands import with_guards
from purecl_nb.core.objective import CORRELATION_LENGTH
from purecl_nb.toolkit.engine.covariance import draws_needed
from purecl_nb.toolkit.maths.patch import Patch
from purecl_nb.toolkit.model.data_model import filter_groups
from purecl_nb.toolkit.qml.filters import make_plan
from purecl_nb.toolkit.qml.inverse import factorising_bytes
from purecl_nb.toolkit.running.limits import require_memory
from purecl_nb.toolkit.storage.loading import Inputs
from purecl_nb.toolkit.storage.settings import Settings

_IDLE_BYTES = 250e6  # of a process that has imported everything


def memory_needed(settings: Settings, inputs: Inputs, workers: int = 0) -> float:
    """Return the peak bytes of a run, counted from its largest arrays."""
    surveys, bands = inputs.every_survey, inputs.bands
    survey, maps = surveys[0], sum(map(len, inputs.maps.values()))
    channels, groups = len(inputs.surveys), max(filter_groups(surveys)) + 1
    count, patch = (
        len(with_guards(survey, bands)[0]),
        Patch(survey.grid, survey.pixels),
    )
    size, lmax = survey.pixels.size, survey.lmax
    top = max(lmax + int(bands.edges[-1]), survey.grid.lmax + 1)
    longest_ring = int(survey.grid.rings().nphi.max())
    orders, ring_pixels = patch.orders(lmax).size, patch.theta.size * longest_ring

    # Six rows for each set: ours, the copy being saved, and the rival estimator's.
    held = 8 * size * (6 + 6 + 2) * (len(bands) + 1) + 8 * 3 * 9 * count * lmax
    held += 8 * size * 6 * 6  # and six tapers
    if not survey.grid.uniform:  # the weights times the areas, and as whole images
        held += 8 * 6 * (size + 2 * survey.grid.size) * (len(bands) + 1)
    factor = 0.0
    if limit := settings.qml_limit(inputs):
        plan = make_plan(surveys, inputs.theory, bands, limit)
        held += groups * plan.filter_bytes
        if plan.factorised:
            factor = max(factorising_bytes(one, plan.cells) for one in surveys)
    # Six rows of whole rings, two copies of their Fourier series, and the harmonics.
    transform = 6 * 8 * ring_pixels + 16 * 6 * orders * lmax
    transform += 2 * 6 * 16 * patch.theta.size * patch.orders(top).size
    # One draw of the covariance keeps a float32 vector for each band and spectrum.
    harmonics = orders * (lmax + 1 - orders / 2) / patch.stride_for(CORRELATION_LENGTH)
    # It has harmonics for the sky and any red noise, and their products at each l.
    red = any(one.noise_spectrum is not None for one in surveys)
    vectors = min(2 + len(surveys), 4) * len(surveys) * count
    draw = groups * vectors * 4 * (2 * size + 4 * harmonics * (1 + red))
    draw += 2 * 8 * lmax * vectors**2 * (len(surveys) > 1)
    draw += 3 * 8 * (len(surveys) * vectors) ** 2
    # The covariance is kept without each draw in turn, before and after decoupling.
    fewest = survey.fsky * np.diff(bands.edges**2.0).min()
    rows = count * channels * (2 * channels + 1)
    replicas = 3 * 8 * rows**2 * draws_needed(fewest, settings.accuracy)
    solve = 12 * 5 * 8 * size  # the solver's vectors, of five rows each
    full_sky = 8 * survey.grid.size * (3 + 2 * maps)  # the maps, and a taper
    process = _IDLE_BYTES + held + transform + max(draw, solve, factor)
    return float(full_sky + replicas + (1 + workers) * process)


def check_memory(settings: Settings, inputs: Inputs, workers: int = 0) -> None:
    """Refuse a run that would not fit on this machine, with `workers` processes."""
    needed = memory_needed(settings, inputs, workers)
    remedy = "use fewer bands, coarser pixels or a lower --lmax"
    remedy += ", or a lower --qml" * bool(settings.qml)
    require_memory(needed, "this run", remedy + ", or fewer workers" * bool(workers))
