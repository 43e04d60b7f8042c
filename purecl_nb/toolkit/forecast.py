"""The core's forecasts, with several channels and foregrounds."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import asdict
from typing import Any, Protocol

import numpy as np

from purecl_nb import core
from purecl_nb.core.arrays import Real
from purecl_nb.core.forecasts import (
    MeasuresBB,
    amplitude_templates,
    bands_between,
    bb_fisher,
    forecast_from_fisher,
)
from purecl_nb.core.results import Forecast, ForegroundForecast
from purecl_nb.toolkit.survey.theory import Theory


class Forecastable(MeasuresBB, Protocol):
    """What `forecast` needs of an `Estimator` or a `JointEstimator`."""

    @property
    def covariance(self) -> Any:
        """The method that computes a covariance."""


def forecast(
    estimator: Forecastable,
    theory: Theory,
    *,
    covariance: Any = None,
    lmin: int = 2,
    lmax: int | None = None,
    foregrounds: Sequence[tuple[Real, float]] = (),
    seed: int = 0,
    executor: Executor | None = None,
) -> Forecast:
    """Return the errors on r and A_lens from a fit to the BB bandpowers.

    The tensor and lensing spectra pass through the bandpower windows. With a
    `JointEstimator`, the BB of every pair of channels is fitted at once.

    Parameters
    ----------
    covariance
        The estimator's covariance. If it is not given, it is computed for the theory,
        with `seed` and `executor`.
    lmin, lmax
        Fit only the bands whose edges lie in this range.
    foregrounds
        Other parameters to fit, each as (slope, prior). The slope is that of C_l^BB
        with the parameter, from l = 0, with a row for each of `JointEstimator.pairs`.
        The prior is a Gaussian's width, and may be infinite. With these, r and A_lens
        are fitted together too. Without them, the errors leave out foregrounds.
    """
    used = bands_between(estimator.bands, lmin, lmax)
    amplitudes = amplitude_templates(estimator.survey, theory)
    if covariance is None:
        covariance = estimator.covariance(
            theory, seed=seed, eb=False, executor=executor
        )
    if not foregrounds:
        return core.forecast(estimator, theory, covariance, lmin=lmin, lmax=lmax)

    slopes = [slope for slope, _ in foregrounds]
    _check_slopes(slopes, estimator.bb_layout(covariance)[0])
    fisher = bb_fisher(estimator, covariance, [*amplitudes, *slopes], used)
    if not amplitudes.any(axis=1).all():
        raise ValueError("a fit with foregrounds needs a theory with bb and bb_tensor")
    priors = np.array([np.inf, np.inf, *(prior for _, prior in foregrounds)])
    variances = np.einsum("rpp->rp", np.linalg.inv(fisher + np.diag(priors**-2)))
    errors = forecast_from_fisher(theory, 1 / variances[:, :2])
    return ForegroundForecast(**asdict(errors))


def _check_slopes(slopes: Sequence[Real], windows: Real) -> None:
    """Require each to be one BB spectrum, or one for each pair of channels."""
    pairs, _, size = windows.shape
    for shape in map(np.shape, slopes):
        if shape[:-1] not in ((), (pairs,)) or shape[-1] < size:
            raise ValueError(
                f"a foreground's slope needs {pairs} rows that reach l = {size - 1}, "
                f"not the shape {shape}"
            )
