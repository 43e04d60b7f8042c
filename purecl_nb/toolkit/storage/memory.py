"""The memory that a whole analysis takes: weights, any QML, and the covariance."""

import math
from collections.abc import Sequence

import numpy as np

from purecl_nb.core.bands import Bands, with_guards
from purecl_nb.core.errors import draws_needed
from purecl_nb.core.objective import CORRELATION_LENGTH
from purecl_nb.toolkit.channels.inputs import as_list
from purecl_nb.toolkit.engine.covariance import JACKKNIFE_GROUPS, most_draws
from purecl_nb.toolkit.maths.patch import Patch
from purecl_nb.toolkit.model.data_model import filter_groups
from purecl_nb.toolkit.qml.filters import make_plan
from purecl_nb.toolkit.qml.inverse import factorising_bytes
from purecl_nb.toolkit.running.limits import require_memory
from purecl_nb.toolkit.storage.loading import Inputs
from purecl_nb.toolkit.storage.settings import Settings
from purecl_nb.toolkit.survey.survey import Survey

_IDLE_BYTES = 250e6  # of a process that has imported everything
_SINGLE, _DOUBLE, _COMPLEX = 4, 8, 16  # the bytes of one number
_WEIGHT_ROWS = 6  # of one set of weights: one for E, and five for B


def memory_needed(settings: Settings, inputs: Inputs, workers: int = 0) -> float:
    """Return the peak bytes of a run, counted from its largest arrays.

    Every process holds the weights and QML's filters, and has room for a transform.
    On top of that it solves, factorises or draws, but only one of these at a time.
    """
    survey, bands = inputs.every_survey[0], inputs.bands
    patch = Patch(survey.grid, survey.pixels)
    band_count = len(with_guards(survey, bands)[0])
    filters, factorising = _qml_bytes(settings, inputs)

    held = _weights_bytes(survey, bands) + _windows_bytes(survey, band_count) + filters
    largest_step = max(
        _solver_bytes(survey), factorising, _draw_bytes(inputs, patch, band_count)
    )
    process = _IDLE_BYTES + held + _transform_bytes(survey, bands, patch) + largest_step
    once = _maps_bytes(inputs) + _replicas_bytes(settings, inputs, band_count)
    return float(once + (1 + workers) * process)


def check_memory(settings: Settings, inputs: Inputs, workers: int = 0) -> None:
    """Refuse a run that would not fit on this machine, with `workers` processes."""
    needed = memory_needed(settings, inputs, workers)
    remedy = "use fewer bands, coarser pixels or a lower --lmax"
    remedy += ", or a lower --qml" * bool(settings.qml)
    require_memory(needed, "this run", remedy + ", or fewer workers" * bool(workers))


def _weights_bytes(survey: Survey, bands: Bands) -> int:
    """Count the sets of weights, and the tapers that they are compared with."""
    sets, pixels = len(bands) + 1, survey.pixels.size
    ours, being_saved, rival = _WEIGHT_ROWS, _WEIGHT_ROWS, 2
    tapers = 6
    numbers = pixels * (sets * (ours + being_saved + rival) + tapers * _WEIGHT_ROWS)
    if not survey.grid.uniform:
        times_areas, as_images = pixels, 2 * survey.grid.size
        numbers += sets * _WEIGHT_ROWS * (times_areas + as_images)
    return _DOUBLE * numbers


def _windows_bytes(survey: Survey, band_count: int) -> int:
    """Count the response of each band's EE, BB and EB to those at each multipole."""
    copies, spectra = 3, 3
    return _DOUBLE * copies * spectra**2 * band_count * survey.lmax


def _qml_bytes(settings: Settings, inputs: Inputs) -> tuple[float, float]:
    """Count QML's filters, and the largest factorisation that they are solved with."""
    surveys, limit = inputs.every_survey, settings.qml_limit(inputs)
    if not limit:
        return 0, 0
    plan = make_plan(surveys, inputs.theory, inputs.bands, limit)
    filters = _distinct_filters(surveys) * plan.filter_bytes
    if not plan.factorised:
        return filters, 0
    return filters, max(factorising_bytes(one, plan.cells) for one in surveys)


def _transform_bytes(survey: Survey, bands: Bands, patch: Patch) -> int:
    """Count a transform of one set of weights, at each of its three stages."""
    rings, lmax = patch.theta.size, survey.lmax
    highest_l = max(lmax + int(bands.edges[-1]), survey.grid.lmax + 1)
    whole_rings = _DOUBLE * rings * int(survey.grid.rings().nphi.max())
    fourier_series = _COMPLEX * rings * patch.orders(highest_l).size
    harmonics = _COMPLEX * patch.orders(lmax).size * lmax
    return _WEIGHT_ROWS * (whole_rings + 2 * fourier_series + harmonics)


def _solver_bytes(survey: Survey) -> int:
    """Count the vectors of the solver for B's weights."""
    vectors, rows = 12, _WEIGHT_ROWS - 1
    return _DOUBLE * vectors * rows * survey.pixels.size


def _draw_bytes(inputs: Inputs, patch: Patch, band_count: int) -> float:
    """Count one draw of the covariance: its fields, and the products between them.

    A draw has a field for each map, band and spectrum. Each distinct filter keeps them
    in pixels, and as harmonics for the sky and for any red noise.
    """
    surveys = inputs.every_survey
    maps, lmax, pixels = len(surveys), surveys[0].lmax, surveys[0].pixels.size
    spectra = 3 if maps == 1 else 4  # two maps tell EB from BE
    fields = maps * band_count * spectra

    orders = patch.orders(lmax).size
    harmonics = orders * (lmax + 1 - orders / 2) / patch.stride_for(CORRELATION_LENGTH)
    if any(one.noise_spectrum is not None for one in surveys):
        harmonics *= 2
    q_and_u, complex_e_and_b = 2 * pixels, 4 * harmonics
    kept = _SINGLE * _distinct_filters(surveys) * fields * (q_and_u + complex_e_and_b)

    e_and_b_at_each_l = 2 * lmax * fields**2 if maps > 1 else 0
    copies = 3
    between_maps = copies * (maps * fields) ** 2
    return kept + _DOUBLE * (e_and_b_at_each_l + between_maps)


def _replicas_bytes(settings: Settings, inputs: Inputs, band_count: int) -> int:
    """Count the covariances' draws and replicas, for the spectra and the null tests."""
    fewest_modes = inputs.every_survey[0].fsky * np.diff(inputs.bands.edges**2.0).min()
    replicas = max(int(draws_needed(fewest_modes, settings.accuracy)), JACKKNIFE_GROUPS)

    def while_drawn(spectra: int) -> int:
        rows, copies = spectra * band_count, 3
        draws = int(most_draws(settings.accuracy, rows))
        return (draws + copies * replicas) * rows**2

    channels = len(inputs.surveys)
    numbers = while_drawn(3 * channels + 4 * math.comb(channels, 2))
    splits = [len(maps) for maps in inputs.maps.values()] if settings.joint else []
    tests = sum(math.comb(count, 2) + 3 * (count // 4) for count in splits)
    before_and_after_decoupling = 2
    numbers += tests * before_and_after_decoupling * replicas * (3 * band_count) ** 2
    listed = max(len(as_list(channel)) for channel in inputs.surveys.values())
    if tests and listed > 1:  # each two of up to four splits, or one with itself
        numbers += while_drawn(3 * math.comb(min(listed, 4) + 1, 2))
    return _DOUBLE * numbers


def _maps_bytes(inputs: Inputs) -> int:
    """Count the arrays that cover the whole grid: each map's Q and U, and a taper."""
    maps, of_taper = sum(len(splits) for splits in inputs.maps.values()), 3
    return _DOUBLE * inputs.every_survey[0].grid.size * (2 * maps + of_taper)


def _distinct_filters(surveys: Sequence[Survey]) -> int:
    return len(set(filter_groups(surveys)))
