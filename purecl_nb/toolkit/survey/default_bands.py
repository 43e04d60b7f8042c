"""The bands that suit a survey, for a user who names none."""

import math

import numpy as np

from purecl_nb.core.bands import Bands, narrowest_band
from purecl_nb.toolkit.survey.beam import folding_multipole
from purecl_nb.toolkit.survey.survey import Survey

_FAINTEST_BEAM = 0.2  # b_l at the last edge: noise is raised 25 times there
_GROWTH = 0.35  # a band is at least this fraction of its lower edge wide


def default_bands(survey: Survey, edge: int | None = None) -> Bands:
    """Return bands up to 2 nside, or to where the beam has fallen to a fifth.

    The first are twice the least width of the well-observed area, so that neighbours
    are only weakly anticorrelated. Later ones widen, which keeps them few. If
    `edge` lies among them, a band ends there.

    Where the pixels alias the sky, the last band ends sooner if the guard above it,
    which is as wide, would reach multipoles whose aliases are poorly known.
    """
    noise, areas = survey.nominal_noise, survey.relative_areas
    hits = (noise.min() / noise) ** 2
    mean, mean_square = (np.average(x, weights=areas) for x in (hits, hits**2))
    least = narrowest_band(survey) * math.sqrt(mean_square) / mean
    bright = np.flatnonzero(survey.beam >= _FAINTEST_BEAM * survey.beam[2:].max())
    top = min(2 * survey.grid.equivalent_nside, int(bright[-1]) + 1)

    def rounded(ell: float) -> int:
        return 5 * math.ceil(ell / 5)

    def width(lo: int) -> int:
        return rounded(max(10, 2 * least, _GROWTH * lo))

    edges = [rounded(max(10, least + 2))]
    while edges[-1] + 1.7 * width(edges[-1]) <= top and top - edges[-1] >= 3 * least:
        edges.append(edges[-1] + width(edges[-1]))
    if survey.aliasing and survey.lmax >= survey.grid.lmax:
        halfway = (edges[-1] + folding_multipole(survey.grid)) // 2
        top = min(top, max(halfway, edges[-1] + rounded(2 * least)))
    if top - edges[-1] >= narrowest_band(survey):
        return _with_edge(Bands([*edges, top]), edge, narrowest_band(survey))
    if top - 2 >= narrowest_band(survey):
        return _with_edge(Bands([2, top]), edge, narrowest_band(survey))
    raise ValueError(
        f"no band fits: a footprint of {survey.fsky:.2%} of the sky needs bands at "
        f"least {narrowest_band(survey)} wide, but the beam and pixels end by l = {top}"
    )


def _with_edge(bands: Bands, edge: int | None, narrowest: int) -> Bands:
    """Return the bands with this edge in place of any that is close to it."""
    first, *inner, last = bands.edges.tolist()
    if edge is None or not first + narrowest <= edge < last:
        return bands
    width = next(hi - lo for lo, hi in bands if lo <= edge < hi)
    kept = [old for old in inner if abs(old - edge) >= max(narrowest, width / 2)]
    if last - edge >= narrowest:
        kept.append(last)
    return Bands(sorted([first, edge, *kept]))
