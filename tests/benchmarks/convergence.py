"""Steps and time of each preconditioner, and what the default stop loses."""

import numpy as np
from common import THEORY, timed

import purecl_nb as pcl
from purecl_nb.paper.surveys import realistic_survey

BANDS = pcl.Bands([30, 70, 110, 150, 190])


def errors(weights):
    """The same random skies serve every call, so ratios are far better than this."""
    return pcl.Estimator(weights).covariance(THEORY, eb=False, accuracy=0.1).errors.bb


if __name__ == "__main__":
    for depth in 5.75, 1, 0.3:
        survey = realistic_survey(depth=depth, nside=256)
        best = errors(pcl.optimize_weights(survey, THEORY, BANDS, tolerance=1e-5))
        for name in "paper", "two-level":
            seconds, weights = timed(
                lambda: pcl.optimize_weights(survey, THEORY, BANDS, preconditioner=name)  # noqa: B023
            )
            steps = [weights.at(ell).b_convergence.steps for ell in BANDS.ell]
            excess = np.max(errors(weights) / best - 1)
            print(f"{depth}, {name}: {steps} steps, {seconds:.1f} s, {excess:.2%}")
