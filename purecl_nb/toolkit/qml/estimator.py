"""Quadratic maximum likelihood for the lowest BB bands, joined to the weights above.

The optimal estimator of band a is ``d.C^-1.P_a.C^-1.d``. On a patch P_a has low rank,
``P_a = sum_i p_i p_i``, so the estimator is the sum of the squares of ``v_i . d`` for a
few filters ``v_i = C^-1 F p_i``, where F is the survey's own filter if it has one.
Their windows and noise bias are computed from the filters themselves. An imperfect
solve or a wrong theory therefore costs a little precision, but brings no bias.

The lowest BB band, usually a guard, rests on modes that could as well be E. The two
lowest EE bands get filters too, so that they see the same modes and these cancel. A
survey's filter mixes E and B everywhere, so then every replaced band has both. The
next BB band up gets filters too, or its leaked E would spill into the one below.

Each map has the filters of its own F, made from the same modes p_i, and two maps are
crossed mode by mode: ``sum_i (v_i . d)(v'_i . d')``. Maps that went through the same F
share one set. Every channel's are made for the noise of the deepest, so that the sky
which they have in common cancels between them.

If F is known only from simulations, some of those shape C, and the others measure the
windows of the filters that result.
"""

from concurrent.futures import Executor
from os import PathLike

from purecl_nb.core.weights import Weights
from purecl_nb.toolkit.engine.forms import PROBES
from purecl_nb.toolkit.estimator import Estimator
from purecl_nb.toolkit.qml.filters import qml_forms
from purecl_nb.toolkit.running.parallel import Progress, Work
from purecl_nb.toolkit.simulated.engine import make_engine
from purecl_nb.toolkit.survey.theory import Theory


class QMLEstimator(Estimator):
    """An `Estimator` whose lowest BB bands are quadratic maximum likelihood.

    So are EE and EB in the lowest band, or in all that range if the survey has a
    filter. The rest come from `weights`. All are decoupled together, and `covariance`
    is their joint covariance. For splits and channels, give `JointEstimator` a `qml`.

    Parameters
    ----------
    theory
        The sky that the filters are made for.
    below
        Bands whose upper edge is at most this are replaced. The cost is one solve
        with the maps' covariance for each mode, of which there are two to three times
        ``fsky * below**2``. Where it is cheaper, the covariance is factorised once
        instead, on at most 12,000 pixels or averages of neighbouring pixels.
    probes, seed
        As for `Estimator`.
    checkpoint
        A folder that keeps each band's finished filters. A later call with the same
        inputs takes them from there, so that an interrupted run resumes.
    executor
        Runs the solves in parallel.
    progress
        A wrapper such as `tqdm`.
    """

    def __init__(
        self,
        weights: Weights,
        theory: Theory,
        *,
        below: int,
        probes: int = PROBES,
        seed: int = 0,
        checkpoint: str | PathLike[str] | None = None,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> None:
        surveys, work = [weights.survey], Work(executor, progress)
        forms = qml_forms(surveys, theory, weights.bands, below, work, checkpoint)
        self._front(
            make_engine(weights, surveys, forms, probes=probes, seed=seed, work=work)
        )
