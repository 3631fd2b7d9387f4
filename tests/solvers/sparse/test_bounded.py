import cvxpy as cp
import numpy as np
import pytest
from dictionary_problems import misfit, noisy_problem
from hypothesis import given
from hypothesis import strategies as st

from bids_sparsefod.solvers.sparse import bounded, convex, douglas_rachford
from bids_sparsefod.solvers.sparse.nonnegative import solve_nonnegative


def weighted_problem(directions=15, seed=0):
    """Weights over five decades, and none on the isotropic atoms."""
    atoms, targets = noisy_problem(6, directions=directions, n_axes=40, seed=seed)
    weights = 10 ** np.random.default_rng(seed).uniform(0, 5, (len(targets), atoms.shape[1]))
    weights[:, -2:] = 0
    return atoms, targets, weights


@pytest.mark.parametrize("directions", [6, 15])
@pytest.mark.parametrize("bound", [0.5, 15.0, 300.0, 1e7])
def test_one_bound_for_all_rows_reaches_the_optimum_of_cvxpy(directions, bound):
    atoms, targets, weights = weighted_problem(directions)
    solution, _ = bounded.solve_jointly_bounded(atoms, targets, weights.__getitem__, bound)
    variable = cp.Variable(weights.shape, nonneg=True)
    objective, norm = cp.sum_squares(variable @ atoms.T - targets), cp.sum(cp.multiply(weights / bound, variable))
    optimum = cp.Problem(cp.Minimize(objective), [norm <= 1]).solve(solver=cp.CLARABEL)
    assert solution.converged.all()
    assert np.sum(weights * solution.dense()) <= bound * (1 + 1e-6)
    assert misfit(atoms, targets, solution.dense()).sum() == pytest.approx(optimum, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("directions", [6, 15])
@pytest.mark.parametrize("bound", [0.1, 3.0, 1000.0])
def test_a_bound_for_each_row_reaches_the_optimum_of_cvxpy(directions, bound):
    atoms, targets, weights = weighted_problem(directions)
    solution, _ = bounded.solve_each_bounded(atoms, targets, weights.__getitem__, bound)
    reference = convex.solve_bounded(atoms, targets, weights.__getitem__, bound, jointly=False)
    assert solution.converged.all()
    assert np.sum(weights * solution.dense(), axis=1).max() <= bound * (1 + 1e-6)
    np.testing.assert_allclose(
        misfit(atoms, targets, solution.dense()), misfit(atoms, targets, reference.dense()), rtol=1e-4, atol=1e-7
    )


@given(seed=st.integers(0, 1000), guess=st.sampled_from([0.0, 1e-14, 1e-3, 1e6]))
def test_the_multiplier_is_found_from_any_guess(seed, guess):
    atoms, targets, weights = weighted_problem(seed=seed)
    solution, multiplier = bounded.solve_jointly_bounded(atoms, targets, weights.__getitem__, 10, multiplier=guess)
    penalised = solve_nonnegative(atoms, targets, penalty=lambda rows: multiplier * weights[rows])
    assert np.sum(weights * solution.dense()) == pytest.approx(10, rel=2e-6)
    np.testing.assert_allclose(solution.dense(), penalised.dense(), atol=1e-6)


def test_a_search_that_is_cut_short_is_reported(monkeypatch):
    monkeypatch.setattr(bounded, "_MAX_JOINT_STEPS", 1)
    atoms, targets, weights = weighted_problem()
    assert not bounded.solve_jointly_bounded(atoms, targets, weights.__getitem__, 10)[0].converged.any()


def test_douglas_rachford_reaches_the_same_optimum():
    atoms, targets, weights = weighted_problem()
    exact, _ = bounded.solve_jointly_bounded(atoms, targets, weights.__getitem__, 15)
    split = douglas_rachford.solve_jointly_bounded(atoms, targets, weights.__getitem__, 15)
    assert split.converged.all()
    np.testing.assert_allclose(split.dense(), exact.dense(), atol=2e-3)


@pytest.mark.parametrize("nonnegative", [True, False])
@pytest.mark.parametrize("bound", [0.01, 5.0, 1000.0])
def test_projection_equals_that_of_cvxpy(nonnegative, bound):
    rng = np.random.default_rng(0)
    point, weights = rng.normal(size=40), rng.uniform(0, 3, 40) * (rng.uniform(size=40) > 0.2)
    variable = cp.Variable(40, nonneg=nonnegative)
    cp.Problem(cp.Minimize(cp.sum_squares(variable - point)), [weights @ cp.abs(variable) <= bound]).solve(cp.CLARABEL)
    projected = douglas_rachford.project_on_ball(point, weights, bound, nonnegative=nonnegative)
    np.testing.assert_allclose(projected, variable.value, atol=1e-4)
