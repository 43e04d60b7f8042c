"""The optimal errors on any footprint, from a stochastic Fisher matrix.

With P_a the covariance of parameter a's modes, ``F_ab = tr(C^-1 P_a C^-1 P_b) / 2``.
For a random field p with covariance P_a, that is the mean of ``x.P_b.x / 2`` with
``x = C^-1 p``, so one solve gives a whole row. A filter acts on p, and its transpose on
x. A band with few modes would need many such probes, so its leading modes are summed
exactly and only the rest is sampled.
"""

from concurrent.futures import Executor

import numpy as np

from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.bands import Bands, flat_spectra, with_guards
from purecl_nb.core.results import Bound, jackknife_error
from purecl_nb.toolkit.engine.covariance import FEWEST_DRAWS, draws_needed
from purecl_nb.toolkit.forecast import (
    amplitude_templates,
    forecast_from_fisher,
    mode_information,
)
from purecl_nb.toolkit.maths.modes import Modes, mode_count
from purecl_nb.toolkit.model.data_model import DataModel
from purecl_nb.toolkit.model.response import BB, EB, B, summed_response
from purecl_nb.toolkit.qml.cells import MOST_CELLS
from purecl_nb.toolkit.qml.inverse import (
    InverseCovariance,
    depth_weight,
    factorising_fits,
    factorising_pays,
)
from purecl_nb.toolkit.running.parallel import Progress, Work
from purecl_nb.toolkit.survey.survey import Survey
from purecl_nb.toolkit.survey.theory import Theory


def optimal_bound(
    survey: Survey,
    theory: Theory,
    bands: Bands,
    *,
    seed: int = 0,
    accuracy: float = 0.02,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Bound:
    """Return the Cramer-Rao bound on the BB bandpowers, r and A_lens, at r = 0.

    It costs a few hundred solves with the maps' covariance on a patch of 1% of the sky.
    The keywords are those of `Estimator.covariance`.
    """
    if survey.filter and not survey.filter.known:
        raise ValueError(
            "the optimal bound needs the filter's matrix, but this filter is known "
            "only from simulations: the bound with no filter is a lower limit"
        )
    inverse, work = InverseCovariance(survey, theory), Work(executor, progress)
    templates = fisher_templates(survey, theory, bands)
    information = mode_information(survey, theory)
    weight = depth_weight(survey, inverse.model.patch)
    sets, owners, draws = [], [], []
    for parameter in np.flatnonzero(templates.any(axis=(1, 2))).tolist():
        modes = Modes(inverse.model.patch, templates[parameter])
        share = information * templates[parameter].sum(axis=0) ** 2
        summed, drawn = _probe_counts(survey, modes, share / share.max(), accuracy)
        rng = np.random.default_rng([seed, parameter])
        sets.append((modes, np.array(list(modes.probes(summed, drawn, rng, weight)))))
        owners += (summed + drawn) * [parameter]
        draws += summed * [0] + drawn * [drawn]

    every_pixel = inverse.cells
    possible = len(every_pixel) <= MOST_CELLS and factorising_fits(survey, every_pixel)
    if possible and factorising_pays(survey, every_pixel, len(owners)):
        inverse.factorise(every_pixel, work)
    starts = np.cumsum([0, *(len(vectors) for _, vectors in sets)])
    rows = np.empty((len(owners), len(templates)))
    sky_alone = DataModel([survey], None, noises=[])
    for solved in inverse.solve_modes(sets, work, label="bound"):
        for row, x in enumerate(solved.fields, starts[solved.set] + solved.first):
            response = summed_response(sky_alone, [x[None, None]], measured=[B])
            to_ee_and_bb = response.sky[0, 0, BB, 0, :EB]
            rows[row] = np.tensordot(templates, to_ee_and_bb) / 2
    fisher = _assemble(rows, np.array(owners), np.array(draws))
    return bound_from_fisher(survey, theory, bands, fisher)


def _probe_counts(
    survey: Survey, modes: Modes, share: Real, accuracy: float
) -> tuple[int, int]:
    """Return how many modes to sum exactly, and how many random probes to add.

    `share` is the part of a parameter's information that lies at each multipole.
    """
    density = survey.fsky * (2 * np.arange(share.size) + 1)
    draws = int(draws_needed(share.sum() ** 2 / np.sum(share**2 / density), accuracy))
    count = mode_count(survey.fsky, survey.grid, modes.lmin, modes.lmax + 1)
    return (
        (min(count, modes.size), FEWEST_DRAWS) if count <= 1.5 * draws else (0, draws)
    )


def _assemble(rows: Real, owners: Integer, draws: Integer) -> Real:
    """Return the Fisher matrix, and then its value without each random probe in turn.

    Row i comes from parameter ``owners[i]``, as one of ``draws[i]`` random probes, or
    as an exact mode if that is zero.
    """
    belongs = owners == np.arange(rows.shape[1])[:, None]  # (parameter, row)
    is_random = draws > 0
    with_all = 1 / np.maximum(draws, 1)
    weightings = [with_all]
    for left_out in np.flatnonzero(is_random):
        weighting = with_all.copy()
        weighting[belongs[owners[left_out]] & is_random] = 1 / (draws[left_out] - 1)
        weighting[left_out] = 0
        weightings.append(weighting)
    fisher = np.array([(belongs * weighting) @ rows for weighting in weightings])
    # Each entry has two estimates. Trust an exact row most, then the more probes.
    trust = (belongs @ np.where(is_random, 1.0, 100.0) + 1e-9)[:, None]
    weighted = trust * fisher
    return (weighted + weighted.swapaxes(1, 2)) / (trust + trust.T)


def fisher_templates(survey: Survey, theory: Theory, bands: Bands) -> Real:
    """Return the smoothed (EE, BB) of each parameter: (parameters, 2, lmax + 1).

    They are the flat BB bandpowers, guards included; then the lowest EE bandpower,
    which on a patch is easily confused with the lowest BB, or every EE bandpower if a
    filter mixes them; and then r and A_lens, whose spectra are cut to the multipoles
    that the requested bands cover.
    """
    flat = flat_spectra(with_guards(survey, bands)[0], survey.lmax)
    covered = flat_spectra(bands, survey.lmax).any(axis=0)
    ee = flat if survey.filter else flat[:1]
    spectra = np.vstack([flat, ee, amplitude_templates(survey, theory) * covered])
    is_ee = np.repeat([False, True, False], [len(flat), len(ee), 2])[:, None]
    return np.stack([spectra * is_ee, spectra * ~is_ee], axis=1) * survey.transfer**2


def bandpower_errors(fisher: Real) -> Real:
    """Return the error on each parameter with the others free, along the last axes."""
    scale = np.diagonal(fisher, axis1=-2, axis2=-1) ** -0.5
    inverse = np.linalg.inv(fisher * scale[..., None] * scale[..., None, :])
    return scale * np.sqrt(np.diagonal(inverse, axis1=-2, axis2=-1))


def bound_from_fisher(
    survey: Survey, theory: Theory, bands: Bands, fisher: Real
) -> Bound:
    """Return the bound, given the matrix for `fisher_templates` and then its replicas.

    The guard bands are left free when an amplitude is fitted, as in an estimator.
    """
    requested, size = with_guards(survey, bands)[1], fisher.shape[-1] - 2
    errors = bandpower_errors(fisher[:, :size, :size])[:, requested]
    guards = [*range(requested.start), *range(requested.stop, size)]
    information = np.zeros((len(fisher), 2))
    for index in np.flatnonzero(np.diag(fisher[0])[size:]):
        rows = [*guards, size + index]
        information[:, index] = (
            bandpower_errors(fisher[:, rows][:, :, rows])[:, -1] ** -2
        )
    return Bound(
        bands=bands,
        bb=errors[0],
        bb_uncertainty=jackknife_error(errors[0], errors[1:]),
        forecast=forecast_from_fisher(theory, information),
    )
