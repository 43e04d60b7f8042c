"""A covariance from the user's own simulations."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from purecl_nb.core.arrays import Real
from purecl_nb.core.results import Covariance, Spectra, jackknife
from purecl_nb.core.warning import warn
from purecl_nb.toolkit.channels.results import JointCovariance, JointSpectra, labels_of

JACKKNIFE_GROUPS = 25  # each is left out in turn, for the uncertainty


def simulated_covariance(
    results: Iterable[Spectra] | Iterable[JointSpectra], *, eb: bool = True
) -> Any:
    """Return the covariance of the bandpowers of many independent simulations.

    Parameters
    ----------
    results
        What an `Estimator` or a `JointEstimator` gave for each. The result is then a
        `Covariance` or a `JointCovariance`, whose `uncertainty` comes from leaving out
        groups of simulations in turn.
    eb
        If false, leave EB and BE out, which takes fewer simulations.

    Notes
    -----
    With n simulations of p bandpowers, the matrix is unbiased but its inverse is not:
    a likelihood must multiply that by (n - p - 2) / (n - 1), as found by Hartlap, Simon
    & Schneider (2007). It is an error if that factor is not positive, and a warning
    gives it if it is under 0.8.
    """
    found: list[Any] = list(results)
    kinds = {type(x) for x in found}
    if len(kinds) != 1 or not isinstance(found[0], Spectra | JointSpectra):
        raise ValueError(
            "give a list of what one estimator returned for each simulation"
        )
    first: Any = found[0]
    joint = isinstance(first, JointSpectra)
    if any(x.bands != first.bands or (joint and [*x] != [*first]) for x in found):
        raise ValueError("the simulations' spectra have different bands or channels")
    if joint:
        labels = labels_of(first, eb=eb)
        vectors = np.array([x.vector(labels) for x in found])
    else:
        vectors = np.array([np.ravel(np.array(x)[: 3 if eb else 2]) for x in found])
    check_count(*vectors.shape)
    matrices = jackknifed(vectors[:, None])
    if joint:
        return JointCovariance(first.bands, labels, matrices[0], matrices[1:])
    return Covariance.of(first.bands, matrices)


def check_count(simulations: int, bandpowers: int) -> None:
    """Refuse too few simulations for a covariance, and warn of barely enough."""
    factor = (simulations - bandpowers - 2) / max(simulations - 1, 1)
    if factor <= 0:
        raise ValueError(
            f"{simulations} simulations cannot give the covariance of {bandpowers} "
            f"bandpowers: that takes at least {bandpowers + 3}, and better "
            f"{5 * bandpowers + 6}. Make more, use fewer bands, or give noise maps, "
            "to which many skies can be added"
        )
    if factor < 0.8:
        warn(
            f"with {simulations} simulations of {bandpowers} bandpowers, a fit to them "
            f"all would quote errors {np.sqrt(factor):.2g} times too small: multiply "
            f"the inverse covariance by {factor:.2g}, or use {5 * bandpowers + 6} "
            "simulations"
        )


def jackknifed(vectors: Real) -> Real:
    """Return a covariance, and then its value without each group of simulations.

    `vectors` has the axes (simulation, reuse, bandpower). The reuses of a simulation
    are not independent, so they are left out together.
    """
    if not np.isfinite(vectors).all():
        raise ValueError("a simulation's bandpowers are not finite")
    if len(np.unique(vectors[:, 0], axis=0)) < len(vectors):
        raise ValueError("two simulations are the same, so they are not independent")
    runs = np.array_split(vectors, min(JACKKNIFE_GROUPS, len(vectors)))
    groups = np.repeat(np.arange(len(runs)), [len(run) for run in runs])

    def estimate(kept: NDArray[np.bool_]) -> Real:
        return np.cov(vectors[kept].reshape(-1, vectors.shape[-1]), rowvar=False)

    return jackknife(estimate, groups)
