"""Projected Gauss-Seidel for non-negative least squares: plain, and accelerated for a ridge penalty."""

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import kernel
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.sparse.active_set import Workspace, find_descent, minimise_on_support, new_workspace
from bids_sparsefod.solvers.sparse.solution import Solution, solve_in_chunks

_SWEEPS_PER_SUBSPACE = 3
_MAX_ALTERNATIONS = 200
_RIDGE_OPTIMALITY = 1e-9  # Largest gradient left at the optimum, relative to ||y||.


def solve_gauss_seidel(
    atoms: np.ndarray,
    targets: np.ndarray,
    *,
    max_sweeps: int,
    tolerance: float,
    compute: Compute = SERIAL,
    label: str | None = None,
) -> Solution:
    """Minimise ``||A x - y||^2`` over ``x >= 0`` one coordinate at a time, from zero, for each row ``y`` of targets.

    A row has converged when no step of a sweep moves ``A x`` by more than ``tolerance * ||y||``.
    """
    gram = atoms.T @ atoms

    def task(rows: slice, x: np.ndarray) -> np.ndarray:
        converged = np.zeros(len(x), bool)
        _sweep_rows(gram, targets[rows] @ atoms, _squared_limits(targets[rows], tolerance), max_sweeps, x, converged)
        return converged

    return solve_in_chunks(task, (len(targets), len(gram)), compute=compute, label=label)


def solve_ridge(
    atoms: np.ndarray,
    targets: np.ndarray,
    ridge: np.ndarray,
    *,
    start: Solution | None = None,
    compute: Compute = SERIAL,
    label: str | None = None,
) -> Solution:
    """Minimise ``||A x - y||^2 + sum(ridge * x^2)`` over ``x >= 0``, for each row ``y`` of targets.

    A few Gauss-Seidel sweeps, which find the support, alternate with an exact minimisation over it.
    """
    gram = atoms.T @ atoms + np.diag(ridge)

    def task(rows: slice, x: np.ndarray) -> np.ndarray:
        converged, limits = np.zeros(len(x), bool), _squared_limits(targets[rows], _RIDGE_OPTIMALITY)
        _alternate_rows(gram, targets[rows] @ atoms, limits, x, converged, new_workspace(len(gram)))
        return converged

    return solve_in_chunks(task, (len(targets), len(gram)), start=start, compute=compute, label=label)


def _squared_limits(targets: np.ndarray, tolerance: float) -> np.ndarray:
    return tolerance**2 * np.sum(targets.astype(np.float64) ** 2, axis=1)


@kernel
def _sweep_rows(
    gram: np.ndarray, descents: np.ndarray, limits: np.ndarray, max_sweeps: int, x: np.ndarray, converged: np.ndarray
) -> None:
    for row in range(len(x)):
        for _ in range(max_sweeps):
            if _sweep(gram, descents[row], x[row]) <= limits[row]:
                converged[row] = True
                break


@kernel
def _alternate_rows(
    gram: np.ndarray,
    correlations: np.ndarray,
    limits: np.ndarray,
    x: np.ndarray,
    converged: np.ndarray,
    work: Workspace,
) -> None:
    for row in range(len(x)):
        for _ in range(_MAX_ALTERNATIONS):
            count = minimise_on_support(gram, correlations[row], x[row], work)
            find_descent(gram, correlations[row], x[row], work.support, count, work.descent)
            if _sweep(gram, work.descent, x[row]) <= limits[row]:
                converged[row] = True
                break
            for _ in range(_SWEEPS_PER_SUBSPACE - 1):
                _sweep(gram, work.descent, x[row])


@kernel
def _sweep(gram: np.ndarray, descent: np.ndarray, x: np.ndarray) -> float:
    """Minimise along each coordinate in turn, keeping ``descent = c - G x``. Return the largest ``||A step||^2``."""
    largest = 0.0
    for atom in range(len(x)):
        if x[atom] > 0 or descent[atom] > 0:
            step = max(descent[atom] / gram[atom, atom], -x[atom])
            x[atom] += step
            largest = max(largest, step * step * gram[atom, atom])
            for j in range(len(x)):
                descent[j] -= step * gram[atom, j]
    return largest
