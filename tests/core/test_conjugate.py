import numpy as np
import pytest

from purecl_nb.core.conjugate import solve
from purecl_nb.toolkit.maths.solvers import deflated

RNG = np.random.default_rng(0)
ROOT, RHS = RNG.normal(size=(30, 60)), RNG.normal(size=30)
MATRIX = ROOT @ ROOT.T


def test_it_matches_a_direct_solve_with_a_rising_gain():
    x, gains, converged = solve(
        MATRIX.dot, RHS, lambda r: r / np.diag(MATRIX), 1e-13, 200
    )
    assert converged and np.allclose(x, np.linalg.solve(MATRIX, RHS))
    assert np.all(np.diff(gains) >= 0) and np.isclose(gains[-1], RHS @ x)


def test_it_says_when_it_runs_out_of_steps():
    _, gains, converged = solve(MATRIX.dot, RHS, lambda r: r, 1e-13, 5)
    assert not converged and len(gains) == 5


def test_deflation_saves_the_steps_that_outlying_eigenvalues_cost():
    values = np.r_[np.linspace(1, 2, 192), np.geomspace(1e2, 1e5, 8)]
    rough = np.eye(200)[-8:] + 1e-5 * np.random.default_rng(0).normal(size=(8, 200))
    steps = []
    for precondition in np.copy, deflated(values.__mul__, np.copy, rough):
        x, gains, _ = solve(values.__mul__, np.ones(200), precondition, 1e-12, 500)
        assert np.allclose(x * values, 1, atol=1e-4)
        steps.append(len(gains))
    assert steps[1] < steps[0] / 2


def test_kept_residuals_stop_a_long_solve_from_magnifying_rounding():
    values = np.geomspace(1, 1e7, 200)

    def change(memory):
        one, other = (
            solve(x.__mul__, np.ones(200), np.copy, 0, 100, memory=memory)[0]
            for x in (values, np.nextafter(values, 0))
        )
        return np.abs(one - other).max() / one.max()

    assert change(10**6) < 1e-9 and change(0) > 1e-6


@pytest.mark.parametrize("broken", ["operator", "rhs", "precondition"])
def test_a_solve_that_gives_nan_does_not_count_as_converged(broken):
    parts = {"operator": MATRIX.dot, "rhs": RHS, "precondition": np.copy}
    parts[broken] = RHS * np.nan if broken == "rhs" else lambda x: x * np.nan
    with pytest.raises(ValueError, match="not finite"):
        solve(**parts, tolerance=1e-6, max_steps=50)
