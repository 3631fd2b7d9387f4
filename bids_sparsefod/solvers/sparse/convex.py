"""The convex problems stated in cvxpy: slow references for the compiled solvers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bids_sparsefod.solvers.sparse.nonnegative import RowWeights
from bids_sparsefod.solvers.sparse.solution import Solution, solve_in_chunks

_ACCURACY = 1e-10
_NEGLIGIBLE = 1e-6  # An interior-point solver leaves no exact zeros; relative to a row's largest coefficient.


def solve_least_squares(atoms: np.ndarray, targets: np.ndarray, ridge: np.ndarray | None = None) -> Solution:
    """Minimise ``||A x - y||^2 + sum(ridge * x^2)`` over ``x >= 0``, for each row ``y`` of targets."""
    import cvxpy as cp

    def state(x: Any, rows: slice) -> Any:
        penalty = 0 if ridge is None else cp.sum_squares(x @ np.diag(np.sqrt(ridge)))
        return cp.Problem(cp.Minimize(cp.sum_squares(x @ atoms.T - targets[rows]) + penalty))

    return _solve_rows(state, (len(targets), atoms.shape[1]))


def solve_basis_pursuit(atoms: np.ndarray, targets: np.ndarray, price: float) -> Solution:
    """Minimise ``sum(x) + price * ||A x - y||_1`` over ``x >= 0``, for each row ``y`` of targets."""
    import cvxpy as cp

    def state(x: Any, rows: slice) -> Any:
        return cp.Problem(cp.Minimize(cp.sum(x) + price * cp.sum(cp.abs(x @ atoms.T - targets[rows]))))

    return _solve_rows(state, (len(targets), atoms.shape[1]))


def solve_bounded(
    atoms: np.ndarray, targets: np.ndarray, weights: RowWeights, bound: float, *, jointly: bool
) -> Solution:
    """Minimise ``||A x - y||^2`` over ``x >= 0`` with ``w.x <= bound``, in each row or summed over all of them."""
    import cvxpy as cp

    def state(x: Any, rows: slice) -> Any:
        norm = cp.sum(cp.multiply(weights(rows), x), axis=None if jointly else 1)
        return cp.Problem(cp.Minimize(cp.sum_squares(x @ atoms.T - targets[rows])), [norm <= bound])

    shape = (len(targets), atoms.shape[1])
    if not jointly:
        return _solve_rows(state, shape)
    return Solution.from_dense(*_solve(state, slice(0, len(targets)), shape))


def _solve_rows(state: Callable[[Any, slice], Any], shape: tuple[int, int]) -> Solution:
    def task(rows: slice, x: np.ndarray) -> np.ndarray:
        x[:], converged = _solve(state, rows, x.shape)
        return np.full(len(x), converged)

    return solve_in_chunks(task, shape)


def _solve(state: Callable[[Any, slice], Any], rows: slice, shape: tuple[int, ...]) -> tuple[np.ndarray, bool]:
    import cvxpy as cp

    variable = cp.Variable(shape, nonneg=True)
    problem = state(variable, rows)
    try:
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=_ACCURACY, tol_gap_rel=_ACCURACY, max_threads=1)
    except cp.SolverError:
        return np.zeros(shape), False
    x = np.zeros(shape) if variable.value is None else variable.value
    return np.where(x > _NEGLIGIBLE * x.max(axis=1, keepdims=True), x, 0), problem.status == cp.OPTIMAL
