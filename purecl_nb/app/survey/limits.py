"""The bands that suit a survey, and the memory that analysing it will take."""

import math
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from purecl_nb.inputs.bands import Bands
from purecl_nb.inputs.binning import narrowest_band, with_guards
from purecl_nb.inputs.files import label
from purecl_nb.inputs.map_header import read_header
from purecl_nb.inputs.survey import Survey
from purecl_nb.maths.transforms import Patch
from purecl_nb.method.objective import CORRELATION_LENGTH
from purecl_nb.optimal.qml import filter_count

MAX_NSIDE = 2048
_FAINTEST_BEAM = 0.2  # b_l at the last default edge: noise is raised 25 times there
_GROWTH = 0.35  # a default band is at least this fraction of its lower edge wide
_IDLE_BYTES = 250e6  # of a process that has imported everything


def default_bands(survey: Survey) -> Bands:
    """Return bands up to 2 nside, or to where the beam has fallen to a fifth.

    The first are twice the least width of the well-observed area, so that neighbours
    are only weakly anticorrelated. Later ones widen, which keeps them few.
    """
    hits = (survey.noise.min() / survey.noise) ** 2
    least = narrowest_band(survey) * math.sqrt(np.mean(hits**2)) / np.mean(hits)
    bright = np.flatnonzero(survey.beam >= _FAINTEST_BEAM * survey.beam[2:].max())
    top = min(2 * survey.nside, int(bright[-1]) + 1)

    def rounded(ell: float) -> int:
        return 5 * math.ceil(ell / 5)

    def width(lo: int) -> int:
        return rounded(max(10, 2 * least, _GROWTH * lo))

    edges = [rounded(max(10, least + 2))]
    while edges[-1] + 1.7 * width(edges[-1]) <= top and top - edges[-1] >= 3 * least:
        edges.append(edges[-1] + width(edges[-1]))
    if top - edges[-1] >= narrowest_band(survey):
        return Bands([*edges, top])
    if top - 2 >= narrowest_band(survey):
        return Bands([2, top])
    raise ValueError(
        f"no band fits: a footprint of {survey.fsky:.2%} of the sky needs bands at "
        f"least {narrowest_band(survey)} wide, but the beam and pixels end by l = {top}"
    )


def available_memory() -> float:
    """Return the bytes free on this machine, or our control group's limit if less."""
    limits = [psutil.virtual_memory().available]
    with suppress(OSError):  # containers and batch queues on Linux
        own = Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip()
        for group in (Path(own), *Path(own).parents):
            with suppress(OSError, ValueError):
                limits.append(
                    int(Path(f"/sys/fs/cgroup{group}/memory.max").read_text())
                )
    return min(limits)


def check_files(noise: str, mask: str | None, maps: list[str]) -> None:
    """Refuse, from their headers alone, maps that differ in nside or are too large."""
    nside = read_header(noise).nside
    if nside > MAX_NSIDE:
        raise ValueError(
            f"{label(noise)} has nside {nside}, over this command's limit of "
            f"{MAX_NSIDE}: average it down"
        )
    for path in maps:
        if (found := read_header(path).nside) != nside:
            raise ValueError(
                f"{label(path)} has nside {found} but {label(noise)} has nside {nside}"
            )
    finest = max(nside, read_header(mask).nside if mask else 0)
    # A reader holds two columns as read, the pixel indices, and two maps.
    _require(6 * 8 * 12 * finest**2, f"reading nside {finest}", "average the maps down")


def memory_needed(
    survey: Survey, bands: Bands, *, maps: int, qml: int | None, workers: int
) -> float:
    """Return the peak bytes of a run, counted from its largest arrays."""
    count, patch = (
        len(with_guards(survey, bands)[0]),
        Patch(survey.nside, survey.pixels),
    )
    size, lmax = survey.pixels.size, survey.lmax
    top = max(lmax + int(bands.edges[-1]), 3 * survey.nside)
    orders, ring_pixels = patch.orders(lmax).size, patch.theta.size * 4 * survey.nside

    # Six rows for each set: ours, the copy being saved, and the rival estimator's.
    held = 8 * size * (6 + 6 + 2) * (len(bands) + 1) + 8 * 3 * 9 * count * lmax
    if qml is not None:
        held += 4 * 2 * size * filter_count(survey, bands, qml)
    # Six rows of whole rings, two copies of their Fourier series, and the harmonics.
    transform = 6 * 8 * ring_pixels + 16 * 6 * orders * lmax
    transform += 2 * 6 * 16 * patch.theta.size * patch.orders(top).size
    # One draw of the covariance keeps a float32 vector for each band and spectrum.
    harmonics = orders * (lmax + 1 - orders / 2) / patch.stride_for(CORRELATION_LENGTH)
    draw = 3 * count * 4 * (2 * size + 4 * harmonics)
    solve = 12 * 5 * 8 * size  # the solver's vectors, of five rows each
    full_sky = 8 * 12 * survey.nside**2 * (3 + 2 * maps)  # the maps, and a taper
    process = _IDLE_BYTES + held + transform + max(draw, solve)
    return full_sky + (1 + workers) * process


def check_memory(
    survey: Survey, bands: Bands, *, maps: int, qml: int | None, workers: int
) -> None:
    """Refuse a run that would not fit on this machine, with `workers` processes."""
    needed = memory_needed(survey, bands, maps=maps, qml=qml, workers=workers)
    remedy = "use fewer bands, a lower nside or a lower --lmax"
    remedy += ", or a lower --qml" * bool(qml) + ", or fewer workers" * bool(workers)
    _require(needed, "this run", remedy)


def _require(needed: float, task: str, remedy: str) -> None:
    if needed > (available := available_memory()):
        raise ValueError(
            f"{task} needs about {needed / 1e9:.3g} GB of memory, but "
            f"{available / 1e9:.3g} GB is available: {remedy}"
        )
