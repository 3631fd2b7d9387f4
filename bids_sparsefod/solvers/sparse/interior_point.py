"""Elastic basis pursuit by Mehrotra's predictor-corrector method.

The linear programme is ``min 1.x + price 1.(u + v)`` subject to ``A x + u - v = y`` and ``x, u, v >= 0``. It is always
feasible. Where ``A x = y, x >= 0`` is feasible too and ``price`` exceeds its dual variables, ``u = v = 0`` and this is
plain basis pursuit. Vectors of ``n + 2 m`` entries hold the parts for x, u and v in that order.
"""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import kernel
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.kernels.vectors import dot
from bids_sparsefod.solvers.sparse.active_set import solve_lower, solve_upper
from bids_sparsefod.solvers.sparse.solution import Solution, solve_in_chunks

_MAX_ITERATIONS = 60
_GAP = 1e-8  # Duality gap at the optimum, relative to the objective.
_TO_BOUNDARY = 0.995
_SMALLEST_PIVOT = 1e-15  # Relative to the diagonal; rows with less are dependent and left out of the step.


class _Point(NamedTuple):
    """Primal variables, the dual variables of the equations, and the dual slacks; or a step in all three."""

    primal: np.ndarray
    dual: np.ndarray
    slack: np.ndarray


class _System(NamedTuple):
    """Newton's equations: ``primal / slack``, the normal matrix's factor, and the right-hand sides."""

    ratio: np.ndarray
    factor: np.ndarray
    infeasibility: np.ndarray
    centring: np.ndarray


def solve_basis_pursuit(
    atoms: np.ndarray, targets: np.ndarray, price: float, *, compute: Compute = SERIAL, label: str | None = None
) -> Solution:
    """Minimise ``sum(x) + price * ||A x - y||_1`` over ``x >= 0``, for (m, n) atoms and each row ``y`` of targets.

    Where the optimum is not unique the result lies amid the optima, as with any interior-point method.
    """
    atoms = np.ascontiguousarray(atoms)
    m, n = atoms.shape
    size = n + 2 * m

    def task(rows: slice, x: np.ndarray) -> np.ndarray:
        point, step = (_Point(np.empty(size), np.empty(m), np.empty(size)) for _ in range(2))
        system = _System(np.empty(size), np.empty((m, m)), np.empty(m), np.empty(size))
        scales = np.abs(targets[rows]).max(axis=1, keepdims=True).astype(np.float64)
        converged = np.empty(len(x), bool)
        unit_targets = np.ascontiguousarray(targets[rows] / np.where(scales > 0, scales, 1))
        _pursue_rows(atoms, unit_targets, float(price), x, converged, point, step, system)
        x *= scales
        return converged

    return solve_in_chunks(task, (len(targets), n), compute=compute, label=label)


@kernel
def _pursue_rows(
    atoms: np.ndarray,
    targets: np.ndarray,
    price: float,
    x: np.ndarray,
    converged: np.ndarray,
    point: _Point,
    step: _Point,
    system: _System,
) -> None:
    for row in range(len(x)):
        _start(atoms, targets[row], price, point)
        converged[row] = False
        for _ in range(_MAX_ITERATIONS):
            if _iterate(atoms, targets[row], point, step, system) <= _GAP * (1 + dot(targets[row], point.dual)):
                converged[row] = True
                break
        for j in range(x.shape[1]):  # Of each variable and its slack, one tends to zero.
            x[row, j] = point.primal[j] if point.primal[j] > point.slack[j] else 0.0


@kernel
def _start(atoms: np.ndarray, target: np.ndarray, price: float, point: _Point) -> None:
    """Choose an interior point that satisfies the primal and the dual equations; the steps preserve both."""
    m, n = atoms.shape
    for j in range(n):
        point.primal[j], point.slack[j] = 1 / n, 1.0
    for i in range(m):
        residual = target[i] - dot(atoms[i], point.primal)
        point.primal[n + i] = max(residual, 0.0) + 1 / (n * price)
        point.primal[n + m + i] = point.primal[n + i] - residual
        point.dual[i], point.slack[n + i], point.slack[n + m + i] = 0.0, price, price


@kernel
def _iterate(atoms: np.ndarray, target: np.ndarray, point: _Point, step: _Point, system: _System) -> float:
    """Take one predictor-corrector step, and return the duality gap after it."""
    primal, dual, slack = point
    m, n = atoms.shape
    for j in range(len(primal)):
        system.ratio[j], system.centring[j] = primal[j] / slack[j], -primal[j]
    for i in range(m):
        system.infeasibility[i] = target[i] - dot(atoms[i], primal) - primal[n + i] + primal[n + m + i]
    _factorise(atoms, system.ratio, system.factor, step.primal)

    _solve_newton(atoms, system, step)
    primal_length, dual_length = _step_length(primal, step.primal), _step_length(slack, step.slack)
    gap, predicted = dot(primal, slack), 0.0
    for j in range(len(primal)):
        predicted += (primal[j] + primal_length * step.primal[j]) * (slack[j] + dual_length * step.slack[j])
    centre = (predicted / gap) ** 3 * gap / len(primal)
    for j in range(len(primal)):
        system.centring[j] += (centre - step.primal[j] * step.slack[j]) / slack[j]

    _solve_newton(atoms, system, step)
    primal_length, dual_length = _step_length(primal, step.primal), _step_length(slack, step.slack)
    for j in range(len(primal)):
        primal[j] += primal_length * step.primal[j]
        slack[j] += dual_length * step.slack[j]
    for i in range(m):
        dual[i] += dual_length * step.dual[i]
    return dot(primal, slack)


@kernel
def _factorise(atoms: np.ndarray, ratio: np.ndarray, factor: np.ndarray, scratch: np.ndarray) -> None:
    """Write the Cholesky factor of ``[A I -I] diag(ratio) [A I -I]'``."""
    m, n = atoms.shape
    for i in range(m):
        for j in range(n):
            scratch[j] = atoms[i, j] * ratio[j]
        for k in range(i + 1):
            entry = 0.0
            for j in range(n):
                entry += scratch[j] * atoms[k, j]
            factor[i, k] = entry
        diagonal = pivot = factor[i, i] + ratio[n + i] + ratio[n + m + i]
        solve_lower(factor, factor[i], i)
        for k in range(i):
            pivot -= factor[i, k] ** 2
        factor[i, i] = np.sqrt(pivot) if pivot > _SMALLEST_PIVOT * diagonal else np.inf


@kernel
def _solve_newton(atoms: np.ndarray, system: _System, step: _Point) -> None:
    """Find the step that removes the infeasibility and has ``d primal + ratio * d slack = centring``."""
    ratio, factor, infeasibility, centring = system
    primal, dual, slack = step
    m, n = atoms.shape
    for i in range(m):
        dual[i] = infeasibility[i] - dot(atoms[i], centring) - centring[n + i] + centring[n + m + i]
    solve_lower(factor, dual, m)
    solve_upper(factor, dual, m)
    for j in range(n):
        slack[j] = 0.0
    for i in range(m):
        value = dual[i]
        slack[n + i], slack[n + m + i] = -value, value
        for j in range(n):
            slack[j] -= value * atoms[i, j]
    for j in range(len(primal)):
        primal[j] = centring[j] - ratio[j] * slack[j]


@kernel
def _step_length(values: np.ndarray, changes: np.ndarray) -> float:
    """Return the length, at most one, that keeps the values just short of zero."""
    length = 1 / _TO_BOUNDARY
    for j in range(len(values)):
        if values[j] + length * changes[j] < 0:
            length = -values[j] / changes[j]
    return _TO_BOUNDARY * length
