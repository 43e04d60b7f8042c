"""The optimal errors on any footprint, from a stochastic Fisher matrix.

With P_a the covariance of parameter a's modes, ``F_ab = tr(C^-1 P_a C^-1 P_b) / 2``.
For a random field p with covariance P_a, that is the mean of ``x.P_b.x / 2`` with
``x = C^-1 p``, so one solve gives a whole row. A filter acts on p, and its transpose on
x. A band with few modes would need many such probes, so its leading modes are summed
exactly and only the rest is sampled.
"""

from concurrent.futures import Executor

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from purecl_nb.core import cap
from purecl_nb.core.arrays import Integer, Real
from purecl_nb.core.bands import Bands
from purecl_nb.core.cap import Cap, bound_from_fisher
from purecl_nb.core.cap import bandpower_errors as bandpower_errors
from purecl_nb.core.errors import FEWEST_DRAWS, draws_needed
from purecl_nb.core.forecasts import mode_information
from purecl_nb.core.multipoles import BB, EB, B
from purecl_nb.core.results import Bound, Covariance, jackknife
from purecl_nb.core.survey import Term
from purecl_nb.toolkit.estimator import Estimator
from purecl_nb.toolkit.maths.modes import Modes, mode_count
from purecl_nb.toolkit.model.aliasing import Aliasing
from purecl_nb.toolkit.model.data_model import DataModel
from purecl_nb.toolkit.model.noise import Noise
from purecl_nb.toolkit.model.response import summed_response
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
    sets, owners, is_random = [], [], []
    for parameter in np.flatnonzero(templates.any(axis=(1, 2))).tolist():
        modes = Modes(inverse.model.patch, templates[parameter])
        share = information * templates[parameter].sum(axis=0) ** 2
        summed, drawn = _probe_counts(survey, modes, share / share.max(), accuracy)
        rng = np.random.default_rng([seed, parameter])
        sets.append((modes, np.array(list(modes.probes(summed, drawn, rng, weight)))))
        owners += (summed + drawn) * [parameter]
        is_random += summed * [False] + drawn * [True]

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
    fisher = _assemble(rows, np.array(owners), np.array(is_random))
    return bound_from_fisher(survey, theory, bands, fisher)


@threadpool_limits.wrap(limits=1, user_api="blas")  # the blocks are too small to share
def cap_bound(survey: Survey, theory: Theory, bands: Bands) -> Bound:
    """Return the optimal errors, exactly, for a survey made of whole, even rings."""
    return _cap(survey, theory).bound(theory, bands, Theory.planck2018().ee)


@threadpool_limits.wrap(limits=1, user_api="blas")
def cap_covariance(estimator: Estimator, theory: Theory) -> Covariance:
    """Return the covariance of EE and BB, exactly, for symmetric noise and weights."""
    if type(estimator) is not Estimator:
        raise ValueError("the exact method handles pseudo-Cl estimators only")
    return _cap(estimator.survey, theory).covariance(estimator)


def fisher_templates(survey: Survey, theory: Theory, bands: Bands) -> Real:
    """Return the core's templates. A filter mixes all EE with BB, so it frees all."""
    return cap.fisher_templates(survey, theory, bands, all_ee=bool(survey.filter))


def _cap(survey: Survey, theory: Theory) -> Cap:
    """Return the core's model of a cap, with any aliased sky and red noise."""
    if survey.filter or survey.noise_covariance is not None:
        raise ValueError(
            "the exact method needs unfiltered maps, with equal noise on Q and U"
        )
    noise, terms = Noise(survey), []
    if noise.red is not None:
        red = noise.red[: survey.lmax + 1]
        terms.append(Term(np.array([red, red]), noise.sigma))
    signal = Aliasing(survey).signal(theory)
    return Cap(survey, signal, variance=noise.white[0], terms=terms)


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


def _assemble(rows: Real, owners: Integer, is_random: NDArray[np.bool_]) -> Real:
    """Return the Fisher matrix, and then its value without each random probe in turn.

    Row i comes from parameter ``owners[i]``, as a random probe or as an exact mode.
    """
    belongs = owners == np.arange(rows.shape[1])[:, None]  # (parameter, row)

    def estimate(kept: NDArray[np.bool_]) -> Real:
        probes = belongs @ (kept & is_random).astype(int)  # of each parameter
        shares = kept / np.where(is_random, probes[owners], 1)
        return (belongs * shares) @ rows

    fisher = jackknife(estimate, np.where(is_random, np.arange(len(rows)), -1))
    # Each entry has two estimates. Trust an exact row most, then the more probes.
    trust = (belongs @ np.where(is_random, 1.0, 100.0) + 1e-9)[:, None]
    weighted = trust * fisher
    return (weighted + weighted.swapaxes(1, 2)) / (trust + trust.T)
