"""Time each preconditioner until every band's error is within 1% of its limit.

Usage: convergence.py realistic|sat [DEPTH ...]

All the estimators of a case get the same random skies, so that their errors can be
compared far more finely than any one is known.
"""

import sys
import time
from dataclasses import replace

import numpy as np
from common import THEORY, sat_survey
from threadpoolctl import threadpool_limits

import purecl_nb as pcl
from purecl_nb.inputs.aliasing import Aliasing
from purecl_nb.maths.conjugate import conjugate_gradient
from purecl_nb.method.objective import Objective
from purecl_nb.method.preconditioners import PRECONDITIONERS
from purecl_nb.paper.surveys import realistic_survey

CASES = {
    "realistic": (
        lambda depth: realistic_survey(depth=depth),
        [10, 30, 70, 110, 190, 390, 790],
    ),
    "sat": (lambda depth: sat_survey(128, depth), [30, 50, 80, 120, 180, 250]),
}
LADDER = [3, 5, 7, 10, 14, 20, 27, 36, 50, 70, 100, 140, 200, 280, 400, 560, 800]


class Solve:
    """One set's solve, which can be paused. Its clock includes the preconditioner."""

    def __init__(self, survey, band, name):
        aliasing = Aliasing(survey)
        signal, unresolved = aliasing.signal(THEORY), aliasing.unresolved(THEORY)
        objective = Objective(survey, signal, *band, unresolved=unresolved)
        constraint = np.outer([1, 0, 0, 0, 0], np.ones(survey.pixels.size))
        start = time.perf_counter()
        precondition = PRECONDITIONERS[name](objective)
        self.seconds, self.steps = time.perf_counter() - start, 0
        self.iterates = conjugate_gradient(objective.apply, constraint, precondition)

    def advance(self, steps):
        start = time.perf_counter()
        for _ in range(steps - self.steps):
            self.weights = next(self.iterates)[0]
        self.seconds, self.steps = self.seconds + time.perf_counter() - start, steps


def errors(weights):
    return pcl.Estimator(weights).covariance(THEORY, eb=False, accuracy=0.1).errors.bb


def race(converged, limit, name):
    """Return the solves of the requested bands, each stopped when within 1%."""
    solves = [Solve(converged.survey, band, name) for band in converged.bands]
    guard, *sets = converged.sets
    late = np.ones(len(solves), bool)
    for steps in LADDER:
        for index in np.flatnonzero(late):
            solves[index].advance(steps)
        trial = [
            replace(s, b=solve.weights) for s, solve in zip(sets, solves, strict=True)
        ]
        late = errors(replace(converged, sets=(guard, *trial))) > 1.01 * limit
        if not late.any():
            break
    return solves


if __name__ == "__main__":
    threadpool_limits(1, "blas")  # as in the optimiser
    make, edges = CASES[sys.argv[1]]
    for depth in map(float, sys.argv[2:] or [5.75, 1, 0.3]):
        inputs = make(depth), THEORY, pcl.Bands(edges)
        default = pcl.optimize_weights(*inputs, share=1)
        converged = pcl.optimize_weights(*inputs, share=1, tolerance=1e-4)
        limit = errors(converged)
        excess = errors(default) / limit - 1
        races = [race(converged, limit, name) for name in ("paper", "two-level")]
        print(f"{sys.argv[1]}, {depth} uK-arcmin")
        for (lo, hi), extra, paper, ours in zip(inputs[2], excess, *races, strict=True):
            print(
                f"  {lo}-{hi}: paper {paper.steps} steps, {paper.seconds:.1f} s; "
                f"two-level {ours.steps} steps, {ours.seconds:.1f} s; "
                f"ratio {ours.seconds / paper.seconds:.2f}; the default rule stops at "
                f"{default.at(lo).b_convergence.steps}, {extra:+.2%}",
                flush=True,
            )
