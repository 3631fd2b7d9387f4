"""Non-negative least squares under a bound on a weighted l1 norm.

The bound's Lagrangian has one multiplier, and for a fixed multiplier the problem is the active-set kernel's. The norm
falls piecewise linearly as the multiplier rises, so a safeguarded Newton search finds the multiplier in a few solves.
"""

from dataclasses import replace

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import kernel
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.sparse.active_set import NOT_CONVERGED, Workspace, minimise, new_workspace, solve_lower
from bids_sparsefod.solvers.sparse.nonnegative import RowWeights
from bids_sparsefod.solvers.sparse.solution import Solution, solve_in_chunks

_BOUND_TOLERANCE = 1e-6  # Relative.
_SLACK_TOLERANCE = 1e-9  # The objective that an unused part of the bound may cost, relative to ||y||^2.
_FIRST_MULTIPLIER = 1e-3  # Times ||y||^2 over the bound.
_MAX_JOINT_STEPS = 100
_MAX_ROW_STEPS = 100
_LARGEST_FALL = 0.01  # Of the multiplier in one step, while no lower limit is known.


def solve_jointly_bounded(
    atoms: np.ndarray,
    targets: np.ndarray,
    weights: RowWeights,
    bound: float,
    *,
    start: Solution | None = None,
    multiplier: float = 0.0,
    compute: Compute = SERIAL,
) -> tuple[Solution, float]:
    """Minimise the sum over rows of ``||A x - y||^2``, with ``x >= 0`` and the sum over rows of ``w.x <= bound``.

    ``atoms`` is (m, n), ``targets`` (n_rows, m), and ``bound`` positive. The solution and multiplier of a similar
    problem, given as ``start`` and ``multiplier``, save most of the work. Both are returned for this problem.
    """
    gram = atoms.T @ atoms
    energy = float(np.einsum("ij,ij", targets, targets, dtype=np.float64))
    norms, slopes = np.empty(len(targets)), np.empty(len(targets))
    multiplier = multiplier or _FIRST_MULTIPLIER * energy / bound
    bracket = np.array([0.0, np.inf])

    def task(rows: slice, x: np.ndarray) -> np.ndarray:
        correlations, work = targets[rows] @ atoms, new_workspace(len(gram))
        _penalise_rows(gram, correlations, weights(rows), multiplier, x, norms[rows], slopes[rows], work)
        return ~np.isnan(slopes[rows])

    for _ in range(_MAX_JOINT_STEPS):
        start = solve_in_chunks(task, (len(targets), len(gram)), start=start, compute=compute)
        if _meets_bound(multiplier, norms.sum(), bound, energy):
            return start, multiplier
        multiplier = _next_multiplier(multiplier, norms.sum() - bound, np.nansum(slopes), bracket)
    assert start is not None
    return replace(start, converged=np.zeros(len(start), bool)), multiplier


def solve_each_bounded(
    atoms: np.ndarray,
    targets: np.ndarray,
    weights: RowWeights,
    bound: float,
    *,
    start: Solution | None = None,
    multipliers: np.ndarray | None = None,
    compute: Compute = SERIAL,
) -> tuple[Solution, np.ndarray]:
    """As :func:`solve_jointly_bounded`, but every row has ``w.x <= bound`` and a multiplier of its own."""
    gram = atoms.T @ atoms
    energies = np.einsum("ij,ij->i", targets, targets, dtype=np.float64)
    found = _FIRST_MULTIPLIER * energies / bound if multipliers is None else multipliers.copy()

    def task(rows: slice, x: np.ndarray) -> np.ndarray:
        correlations, work, converged = targets[rows] @ atoms, new_workspace(len(gram)), np.zeros(len(x), bool)
        _bound_rows(gram, correlations, weights(rows), float(bound), energies[rows], found[rows], x, converged, work)
        return converged

    return solve_in_chunks(task, (len(targets), len(gram)), start=start, compute=compute), found


@kernel
def _penalise_rows(
    gram: np.ndarray,
    correlations: np.ndarray,
    weights: np.ndarray,
    multiplier: float,
    x: np.ndarray,
    norms: np.ndarray,
    slopes: np.ndarray,
    work: Workspace,
) -> None:
    linear = np.empty(len(gram))
    for row in range(len(x)):
        norms[row], slopes[row] = _penalise(gram, correlations[row], weights[row], multiplier, x[row], linear, work)


@kernel
def _bound_rows(
    gram: np.ndarray,
    correlations: np.ndarray,
    weights: np.ndarray,
    bound: float,
    energies: np.ndarray,
    multipliers: np.ndarray,
    x: np.ndarray,
    converged: np.ndarray,
    work: Workspace,
) -> None:
    linear, bracket = np.empty(len(gram)), np.empty(2)
    for row in range(len(x)):
        bracket[0], bracket[1] = 0.0, np.inf
        for _ in range(_MAX_ROW_STEPS):
            norm, slope = _penalise(gram, correlations[row], weights[row], multipliers[row], x[row], linear, work)
            if _meets_bound(multipliers[row], norm, bound, energies[row]):
                converged[row] = not np.isnan(slope)
                break
            multipliers[row] = _next_multiplier(multipliers[row], norm - bound, slope, bracket)


@kernel
def _penalise(
    gram: np.ndarray,
    correlation: np.ndarray,
    weights: np.ndarray,
    multiplier: float,
    x: np.ndarray,
    linear: np.ndarray,
    work: Workspace,
) -> tuple[float, float]:
    """Solve one row for one multiplier. Return ``w.x`` and its derivative, which is NaN if the solve failed."""
    for j in range(len(x)):
        linear[j] = correlation[j] - 0.5 * multiplier * weights[j]
    count = minimise(gram, linear, x, work)
    norm, slope = 0.0, np.nan if count == NOT_CONVERGED else 0.0
    for j in range(len(x)):
        norm += weights[j] * x[j]
    for i in range(count):
        work.direction[i] = weights[work.support[i]]
    solve_lower(work.factor, work.direction, count)
    for i in range(count):
        slope -= 0.5 * work.direction[i] ** 2
    return norm, slope


@kernel
def _meets_bound(multiplier: float, norm: float, bound: float, energy: float) -> bool:
    """Whether the bound is tight, or slack at a duality gap too small to matter."""
    slack = bound - norm
    return abs(slack) <= _BOUND_TOLERANCE * bound or (slack > 0 and multiplier * slack <= _SLACK_TOLERANCE * energy)


@kernel
def _next_multiplier(multiplier: float, excess: float, slope: float, bracket: np.ndarray) -> float:
    """Narrow the bracket, and return Newton's step if that stays inside it, or else a point that splits it."""
    bracket[0 if excess > 0 else 1] = multiplier
    low, high = bracket[0], bracket[1]
    newton = multiplier - excess / slope if slope < 0 else np.nan
    if low < newton < high:
        return max(newton, _LARGEST_FALL * multiplier)
    if high == np.inf:
        return low / _LARGEST_FALL
    return np.sqrt(low * high) if low > 0 else high * _LARGEST_FALL
