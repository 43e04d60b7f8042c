"""The toolkit's long steps, each behind the cache. `steps` has the core's."""

from purecl_nb.core.results import Covariance
from purecl_nb.core.weights import Weights
from purecl_nb.paper.cache import cached
from purecl_nb.toolkit.estimator import Estimator
from purecl_nb.toolkit.qml import bound
from purecl_nb.toolkit.running.parallel import Progress
from purecl_nb.toolkit.survey.theory import Theory
from purecl_nb.toolkit.weights import optimize

optimize_weights = cached(optimize.optimize_weights)
cap_bound = cached(bound.cap_bound)


@cached
def exact_errors(weights: Weights, theory: Theory) -> tuple[Estimator, Covariance]:
    """Return the estimator of a polar cap's weights, and its exact covariance."""
    estimator = Estimator(weights)
    return estimator, bound.cap_covariance(estimator, theory)


@cached
def sampled_errors(
    weights: Weights,
    theory: Theory,
    *,
    accuracy: float = 0.02,
    progress: Progress | None = None,
) -> tuple[Estimator, Covariance]:
    """Return the estimator of any weights, and its covariance of EE and BB."""
    estimator = Estimator(weights)
    return estimator, estimator.covariance(
        theory, accuracy=accuracy, eb=False, progress=progress
    )
