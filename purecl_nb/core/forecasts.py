"""Errors on the tensor and lensing amplitudes (section IX)."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.bands import Bands
from purecl_nb.core.results import Forecast, jackknife_error
from purecl_nb.core.survey import Survey, Theory


class MeasuresBB(Protocol):
    """What a forecast needs of an estimator, which may have several BB spectra."""

    @property
    def survey(self) -> Survey:
        """Sets the band limit."""

    @property
    def bands(self) -> Bands:
        """Those of every spectrum."""

    def bb_layout(self, covariance: Any) -> tuple[Real, Integer]:
        """Return each BB spectrum's windows and rows: (spectrum, band, ...)."""


def forecast(
    estimator: MeasuresBB,
    theory: Theory,
    covariance: Any,
    *,
    lmin: int = 2,
    lmax: int | None = None,
) -> Forecast:
    r"""Return the errors on r and A_lens, from the BB bands between `lmin` and `lmax`.

    A template passes through the windows to give bandpowers t, and then its amplitude
    has the error

    .. math:: \frac{1}{\sigma^2} = t^T\,{\rm Cov}^{-1}\,t.
    """
    templates = amplitude_templates(estimator.survey, theory)
    used = bands_between(estimator.bands, lmin, lmax)
    fisher = bb_fisher(estimator, covariance, list(templates), used)
    return forecast_from_fisher(theory, np.einsum("rpp->rp", fisher))


def bands_between(bands: Bands, lmin: int, lmax: int | None) -> Integer:
    """Return the places of the bands whose edges lie in a range."""
    edges = bands.edges
    used = np.flatnonzero((edges[:-1] >= lmin) & (edges[1:] <= (lmax or edges[-1])))
    if not used.size:
        raise ValueError(f"no band lies between l = {lmin} and {lmax or edges[-1]}")
    return used


def bb_fisher(
    estimator: MeasuresBB, covariance: Any, templates: Sequence[Real], used: Integer
) -> Real:
    """Return the Fisher matrix of some templates' amplitudes, and then its replicas."""
    if covariance.bands != estimator.bands:
        raise ValueError("the covariance and the estimator have different bands")
    windows, rows = (x[:, used] for x in estimator.bb_layout(covariance))
    spectra = (np.atleast_2d(x)[:, None, : windows.shape[-1]] for x in templates)
    model = np.array([np.sum(windows * x, axis=-1).ravel() for x in spectra])
    return model @ np.linalg.solve(covariance.jackknifed(rows.ravel()), model.T[None])


def mode_counting(survey: Survey, theory: Theory, bands: Bands) -> Forecast:
    r"""Return the forecast from counting modes, as if E and B separated at no cost.

    A template t has the inverse variance of Eq. 36, summed over the bands' multipoles:

    .. math::
        \frac{1}{\sigma^2} = \frac{f_{\rm sky}}{2} \sum_\ell (2\ell + 1)
        \left(\frac{t_\ell}{C_\ell^{BB} + N_\ell}\right)^2.

    With uneven noise, each piece of the footprint adds its own share. A filter is not
    counted.
    """
    templates = amplitude_templates(survey, theory) * survey.transfer**2
    information = mode_information(survey, theory)
    used = slice(bands.edges[0], bands.edges[-1])
    total = templates[:, used] ** 2 @ information[used]
    return forecast_from_fisher(theory, total[None])


def mode_information(survey: Survey, theory: Theory) -> Real:
    """Return the mode-counting Fisher information on the smoothed BB at each l."""
    rounded = np.log(survey.nominal_noise).round(3)
    levels, level_of_pixel = np.unique(rounded, return_inverse=True)
    areas = np.bincount(level_of_pixel, survey.relative_areas)
    white, bb = survey.pixel_area * np.exp(2 * levels), survey.signal(theory)[1]
    per_mode = [
        np.average((signal + factor * white) ** -2, weights=areas)
        for signal, factor in zip(bb, survey.noise_shape(), strict=True)
    ]
    return survey.fsky * (np.arange(survey.lmax + 1) + 0.5) * per_mode


def amplitude_templates(survey: Survey, theory: Theory) -> Real:
    """Return BB for r = 1 and for A_lens = 1, without the beam: (2, lmax + 1)."""
    survey.signal(theory)  # refuses a theory that is too short
    tensor = 0 * theory.bb if theory.bb_tensor is None else theory.bb_tensor
    return np.array([tensor, theory.bb])[:, : survey.lmax + 1]


def forecast_from_fisher(theory: Theory, information: Real) -> Forecast:
    """Return the forecast, given the information on (r, A_lens) and its replicas."""
    sigma = np.where(information > 0, information, np.nan) ** -0.5
    (r, alens), (r_error, alens_error) = sigma[0], jackknife_error(sigma)
    ratio = theory.quadrupole_ratio or np.nan
    return Forecast(
        sigma_r=float(r),
        sigma_r_error=float(r_error),
        t_over_s=float(ratio * r),
        t_over_s_error=float(ratio * r_error),
        sigma_alens=float(alens),
        sigma_alens_error=float(alens_error),
    )
