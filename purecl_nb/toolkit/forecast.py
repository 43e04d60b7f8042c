"""Errors on the tensor and lensing amplitudes."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import asdict
from typing import Any, Protocol

import numpy as np

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.bands import Bands
from purecl_nb.core.results import Forecast, ForegroundForecast, jackknife_error
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.theory import Theory


class Forecastable(Protocol):
    """What `forecast` needs of an `Estimator` or a `JointEstimator`."""

    survey: Survey
    bands: Bands

    @property
    def covariance(self) -> Any:
        """The method that computes a covariance."""

    def bb_layout(self, covariance: Any) -> tuple[Real, Integer]:
        """Return each BB spectrum's windows and rows: (spectrum, band, ...)."""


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
    edges = estimator.bands.edges
    used = np.flatnonzero((edges[:-1] >= lmin) & (edges[1:] <= (lmax or edges[-1])))
    if not used.size:
        raise ValueError(f"no band lies between l = {lmin} and {lmax or edges[-1]}")
    amplitudes = amplitude_templates(estimator.survey, theory)
    if covariance is None:
        covariance = estimator.covariance(
            theory, seed=seed, eb=False, executor=executor
        )
    elif covariance.bands != estimator.bands:
        raise ValueError("the covariance and the estimator have different bands")

    windows, every_row = estimator.bb_layout(covariance)
    slopes = [*amplitudes, *(slope for slope, _ in foregrounds)]
    model = np.array([_through(windows[:, used], slope) for slope in slopes])
    rows = every_row[:, used].ravel()
    matrices = [
        x[np.ix_(rows, rows)] for x in (covariance.matrix, *covariance.replicas)
    ]
    fisher = model @ np.linalg.solve(matrices, model.T[None])
    if not foregrounds:
        return forecast_from_fisher(theory, np.einsum("rpp->rp", fisher))

    if not amplitudes.any(axis=1).all():
        raise ValueError("a fit with foregrounds needs a theory with bb and bb_tensor")
    priors = np.array([np.inf, np.inf, *(prior for _, prior in foregrounds)])
    variances = np.einsum("rpp->rp", np.linalg.inv(fisher + np.diag(priors**-2)))
    errors = forecast_from_fisher(theory, 1 / variances[:, :2])
    return ForegroundForecast(**asdict(errors))


def _through(windows: Real, slope: Real) -> Real:
    """Return the bandpowers of one BB spectrum, or of one for each pair of channels."""
    pairs, _, size = windows.shape
    if np.shape(slope)[:-1] not in ((), (pairs,)) or np.shape(slope)[-1] < size:
        raise ValueError(
            f"a foreground's slope needs {pairs} rows that reach l = {size - 1}, not "
            f"the shape {np.shape(slope)}"
        )
    return np.sum(windows * np.atleast_2d(slope)[:, None, :size], axis=-1).ravel()


def mode_counting(survey: Survey, theory: Theory, bands: Bands) -> Forecast:
    """Return the forecast from counting modes, as if E and B separated at no cost.

    Each piece of the footprint contributes its share of the sky's 2l + 1 modes at
    each multipole in the bands, with its own noise. For even noise this is the
    paper's estimate. A filter is not counted.
    """
    templates = amplitude_templates(survey, theory) * survey.transfer**2
    information = mode_information(survey, theory)
    used = slice(bands.edges[0], bands.edges[-1])
    return forecast_from_fisher(
        theory, templates[None, :, used] ** 2 @ information[used]
    )


def mode_information(survey: Survey, theory: Theory) -> Real:
    """Return the mode-counting Fisher information on the smoothed BB at each l."""
    rounded = np.log(survey.nominal_noise).round(3)
    levels, level_of_pixel = np.unique(rounded, return_inverse=True)
    areas = np.bincount(level_of_pixel, survey.relative_areas)
    noise = survey.pixel_area * np.exp(2 * levels)
    bb, red = survey.signal(theory)[1], survey.noise_spectrum
    shape = np.ones(bb.size) if red is None else red[: bb.size]
    mean = np.array(
        [
            np.average((c + n * noise) ** -2, weights=areas)
            for c, n in zip(bb, shape, strict=True)
        ]
    )
    return survey.fsky * (np.arange(survey.lmax + 1) + 0.5) * mean


def amplitude_templates(survey: Survey, theory: Theory) -> Real:
    """Return BB for r = 1 and for A_lens = 1, without the beam: (2, lmax + 1)."""
    survey.signal(theory)  # refuses a theory that is too short
    tensor = 0 * theory.bb if theory.bb_tensor is None else theory.bb_tensor
    return np.array([tensor, theory.bb])[:, : survey.lmax + 1]


def forecast_from_fisher(theory: Theory, information: Real) -> Forecast:
    """Return the forecast, given the information on (r, A_lens) and its replicas."""
    sigma = np.where(information > 0, information, np.nan) ** -0.5
    (r, alens), (r_error, alens_error) = sigma[0], jackknife_error(sigma[0], sigma[1:])
    ratio = theory.quadrupole_ratio or np.nan
    return Forecast(
        sigma_r=float(r),
        sigma_r_error=float(r_error),
        t_over_s=float(ratio * r),
        t_over_s_error=float(ratio * r_error),
        sigma_alens=float(alens),
        sigma_alens_error=float(alens_error),
    )
