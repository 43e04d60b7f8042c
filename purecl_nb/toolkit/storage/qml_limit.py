"""How far up QML should reach, judged by where the information on r lies."""

from collections.abc import Sequence

import numpy as np

from purecl_nb.core.arrays import Real
from purecl_nb.core.bands import Bands
from purecl_nb.core.forecasts import amplitude_templates, mode_information
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.theory import Theory

_WANTED, _LEAST, _TOO_LITTLE = 0.95, 0.9, 0.8  # shares of the information


def chosen_limit(surveys: Sequence[Survey], theory: Theory, bands: Bands) -> int:
    """Return the edge with nearest to 95% of the information below, and 90% or more."""
    shares = _shares(surveys, theory, bands)
    distance = np.where(shares >= _LEAST, np.abs(shares - _WANTED), np.inf)
    return int(bands.edges[1:][distance.argmin()])


def check_limit(
    limit: int, surveys: Sequence[Survey], theory: Theory, bands: Bands
) -> None:
    """Refuse a limit that covers no band, and warn of one that covers too few."""
    covered = bands.edges[1:] <= limit
    if not covered.any():
        raise ValueError(
            f"--qml {limit} covers no band: the first ends at {bands.edges[1]}"
        )
    if (share := _shares(surveys, theory, bands)[covered][-1]) < _TOO_LITTLE:
        warn(
            f"--qml {limit} leaves out bands that hold {1 - share:.0%} of the "
            f"information on r: use --qml {chosen_limit(surveys, theory, bands)} to "
            "cover them"
        )


def _shares(surveys: Sequence[Survey], theory: Theory, bands: Bands) -> Real:
    """Return the share of the information on r below each band's end, by mode counting.

    The surveys' information is added up, so the deepest ones count the most.
    """
    in_band = np.zeros(len(bands))
    for survey in surveys:
        tensor, _lensing = amplitude_templates(survey, theory) * survey.transfer**2
        at_ell = tensor**2 * mode_information(survey, theory)
        in_band += [at_ell[lo:hi].sum() for lo, hi in bands]
    return np.cumsum(in_band) / in_band.sum()
