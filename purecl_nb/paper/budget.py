"""What the survey notebooks say of a filter that is known only from simulations."""

from purecl_nb.toolkit.simulated.checks import (
    HasEngine,
    SimulationBudget,
    simulation_budget,
)
from purecl_nb.toolkit.survey.theory import Theory


def print_budget(
    estimator: HasEngine, theory: Theory, errors_from: str
) -> SimulationBudget | None:
    """Print and return the `simulation_budget`, if any survey's filter is simulated.

    `errors_from` is the source of the error bars, as ``results.json`` names it.
    """
    if not any(x.filter and not x.filter.known for x in estimator.engine.surveys):
        print("No filter here is simulated.")
        return None
    budget = simulation_budget(estimator, theory)
    print(budget)
    if errors_from == "simulations":
        print("The errors are the scatter of your simulations, and leave that out.")
    else:
        print("The errors include that. They are approximate, to about a fifth.")
    return budget
