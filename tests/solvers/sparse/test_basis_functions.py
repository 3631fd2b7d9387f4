"""Gauss-Seidel, basis pursuit and matching pursuit, each against an independent solution."""

import numpy as np
import pytest
from dictionary_problems import misfit, noisy_problem
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, nnls

from bids_sparsefod.solvers.sparse.gauss_seidel import solve_gauss_seidel, solve_ridge
from bids_sparsefod.solvers.sparse.interior_point import solve_basis_pursuit
from bids_sparsefod.solvers.sparse.matching_pursuit import solve_matching_pursuit
from bids_sparsefod.solvers.sparse.nonnegative import solve_nonnegative


def test_gauss_seidel_converges_to_nnls():
    atoms, targets = noisy_problem()
    solution = solve_gauss_seidel(atoms, targets, max_sweeps=500_000, tolerance=1e-9)
    assert solution.converged.all()
    np.testing.assert_allclose(solution.dense(), [nnls(atoms, target)[0] for target in targets], atol=1e-4)


def test_a_few_sweeps_are_the_textbook_ones_and_are_reported_as_unfinished():
    atoms, targets = noisy_problem(1)
    x = np.zeros(atoms.shape[1])
    for j in 3 * list(range(len(x))):
        x[j] = max(x[j] + atoms[:, j] @ (targets[0] - atoms @ x) / (atoms[:, j] @ atoms[:, j]), 0)
    solution = solve_gauss_seidel(atoms, targets, max_sweeps=3, tolerance=1e-6)
    np.testing.assert_allclose(solution.dense()[0], x, atol=1e-12)
    assert not solution.converged.any()


@given(seed=st.integers(0, 1000), strength=st.sampled_from([1e-3, 0.03, 1.0]), warm=st.booleans())
def test_ridge_equals_nnls_on_the_augmented_system(seed, strength, warm):
    atoms, targets = noisy_problem(3, seed=seed)
    ridge = np.append(np.full(atoms.shape[1] - 2, strength), [0, 0])
    solution = solve_ridge(atoms, targets, ridge, start=solve_nonnegative(atoms, targets) if warm else None)
    augmented = np.vstack([atoms, np.diag(np.sqrt(ridge))])
    expected = [nnls(augmented, np.append(target, 0 * ridge))[0] for target in targets]
    assert solution.converged.all()
    np.testing.assert_allclose(solution.dense(), expected, atol=1e-5)


@given(seed=st.integers(0, 1000), directions=st.sampled_from([6, 15, 70]), price=st.sampled_from([2.0, 100.0]))
def test_basis_pursuit_reaches_the_elastic_optimum_of_highs(seed, directions, price):
    atoms, targets = noisy_problem(1, directions=directions, seed=seed)
    m, n = atoms.shape
    solution = solve_basis_pursuit(atoms, targets, price)
    x = solution.dense()[0]
    costs = np.append(np.ones(n), np.full(2 * m, price))
    optimum = linprog(costs, A_eq=np.hstack([atoms, np.eye(m), -np.eye(m)]), b_eq=targets[0]).fun
    assert solution.converged.all()
    assert x.sum() + price * np.abs(atoms @ x - targets[0]).sum() == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_basis_pursuit_is_the_exact_programme_where_that_is_feasible(scale):
    atoms, targets = noisy_problem(sigma=0)
    atoms, targets = atoms[1:, :-2], targets[:, 1:]
    exact = [linprog(np.ones(atoms.shape[1]), A_eq=atoms, b_eq=target).x for target in targets]
    np.testing.assert_allclose(solve_basis_pursuit(atoms, scale * targets, 100).dense() / scale, exact, atol=1e-5)


def test_basis_pursuit_copes_with_repeated_rows_and_an_empty_signal():
    atoms, targets = noisy_problem(sigma=0)
    targets[0] = 0
    repeated = np.r_[0, 0, 0, : len(atoms)]
    solution = solve_basis_pursuit(atoms[repeated], targets[:, repeated], 100)
    assert solution.converged.all()
    np.testing.assert_allclose(solution.dense() @ atoms.T, targets, atol=1e-5)


def test_matching_pursuit_takes_the_largest_coefficients_of_an_orthogonal_basis():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0] * [1, 2, 3, 4, 5]
    target = basis @ [3, 0.01, 0.5, 0, 0.01]
    solution = solve_matching_pursuit(basis, target[None], np.array([0.1]), max_steps=10)
    np.testing.assert_allclose(solution.dense()[0], [3, 0, 0.5, 0, 0], atol=1e-12)


def test_matching_pursuit_stops_at_its_goal_and_otherwise_nears_nnls():
    atoms, targets = noisy_problem()
    least = np.array([nnls(atoms, target)[1] for target in targets])

    def pursue(goals, max_steps):
        solution = solve_matching_pursuit(atoms, targets, goals, max_steps=max_steps)
        return np.sqrt(misfit(atoms, targets, solution.dense())), solution.converged

    early, reached = pursue(2 * least, 50_000)
    late, stalled = pursue(0 * least, 50_000)
    assert reached.all()
    assert stalled.all()
    assert np.all((late < early) & (early <= 2 * least))
    np.testing.assert_allclose(late, least, rtol=0.02)
    assert not pursue(least, 2)[1].any()
