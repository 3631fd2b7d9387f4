import cvxpy as cp
import numpy as np
import pytest
from dictionary_problems import misfit, noisy_problem
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from bids_sparsefod.solvers.kernels.compute import Compute
from bids_sparsefod.solvers.sparse.active_set import NOT_CONVERGED, minimise, new_workspace
from bids_sparsefod.solvers.sparse.nonnegative import solve_nonnegative
from bids_sparsefod.solvers.sparse.solution import CHUNK, Solution


@pytest.mark.parametrize("directions", [6, 15, 90])
def test_residual_equals_that_of_scipy(directions):
    atoms, targets = noisy_problem(30, directions=directions, n_axes=200)
    solution = solve_nonnegative(atoms, targets)
    assert solution.converged.all()
    # Not scipy.optimize.nnls, which in 1.15 stops short of the optimum when there are few rows.
    expected = [2 * lsq_linear(atoms, target, (0, np.inf), method="bvls", tol=1e-14).cost for target in targets]
    np.testing.assert_allclose(misfit(atoms, targets, solution.dense()), expected, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("directions", [6, 30])
def test_penalised_optimum_equals_that_of_cvxpy(directions):
    atoms, targets = noisy_problem(directions=directions)
    penalty = np.random.default_rng(1).uniform(0, 0.05, (len(targets), atoms.shape[1]))
    x = solve_nonnegative(atoms, targets, penalty=lambda rows: penalty[rows]).dense()
    variable = cp.Variable(x.shape, nonneg=True)
    objective = cp.sum_squares(variable @ atoms.T - targets) + cp.sum(cp.multiply(penalty, variable))
    optimum = cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
    assert misfit(atoms, targets, x).sum() + np.sum(penalty * x) == pytest.approx(optimum, rel=1e-6)
    np.testing.assert_allclose(x, variable.value, atol=2e-3)


@given(
    seed=st.integers(0, 2**31),
    m=st.integers(1, 12),
    n=st.integers(3, 30),
    scale=st.sampled_from([1e-6, 1.0, 1e6]),
    warm=st.booleans(),
)
def test_optimality_conditions_hold_for_any_rank_scale_and_start(seed, m, n, scale, warm):
    rng = np.random.default_rng(seed)
    atoms = rng.normal(size=(m, n))
    atoms[:, 1], atoms[:, 2] = atoms[:, 0], 0
    gram, linear = atoms.T @ atoms, scale * (atoms.T @ rng.normal(size=m) - rng.uniform(0, 0.3, n))
    x = scale * rng.uniform(size=n) * warm
    count = minimise(gram, linear, x, new_workspace(n))
    descent = (linear - gram @ x) / scale
    assert count == np.count_nonzero(x) <= m
    assert x.min() >= 0
    assert descent.max() < 1e-8
    np.testing.assert_allclose(descent[x > 0], 0, atol=1e-8)


def test_an_unbounded_problem_is_reported():
    gram = np.array([[1.0, -1.0], [-1.0, 1.0]])
    assert minimise(gram, np.ones(2), np.zeros(2), new_workspace(2)) == NOT_CONVERGED


def test_a_warm_start_changes_nothing():
    atoms, targets = noisy_problem()
    elsewhere = solve_nonnegative(atoms, targets[::-1])
    np.testing.assert_allclose(
        solve_nonnegative(atoms, targets, start=elsewhere).dense(), solve_nonnegative(atoms, targets).dense(), atol=1e-7
    )


def test_chunks_and_threads_change_nothing():
    atoms, targets = noisy_problem(2 * CHUNK + 7)
    targets[[0, CHUNK, -1]] = 0
    serial, threaded = (solve_nonnegative(atoms, targets, compute=Compute(n)).dense() for n in (1, 3))
    np.testing.assert_array_equal(serial, threaded)
    np.testing.assert_allclose(serial[-9:], solve_nonnegative(atoms, targets[-9:]).dense(), atol=1e-9)
    assert not serial[[0, CHUNK, -1]].any()


def test_sparse_rows_give_back_their_array():
    x = np.array([[0, 0, 0], [1.5, 0, 2], [0, 0, 0], [0, 3, 0]])
    solution = Solution.from_dense(x)
    assert len(solution.values) == 3
    np.testing.assert_array_equal(solution.dense(), x)
    np.testing.assert_array_equal(solution.dense(1, 3), x[1:3])
