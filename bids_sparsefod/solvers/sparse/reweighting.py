"""Reweighted l1: a sequence of weighted problems whose norm approaches a count of the non-zeros."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.sparse.nonnegative import RowWeights
from bids_sparsefod.solvers.sparse.solution import CHUNK, Solution

DEFAULT_ROUNDS = 10
SETTLED_CHANGE = 1e-3  # Relative change of the solution at which the sequence stops.

_TAU_FALL = 10.0
_SMALLEST_TAU = 1e-7

# Solves the convex problem for some weights, from a warm start if there is one.
WeightedSolver = Callable[[RowWeights, Solution | None], Solution]
# Says how strongly a solution supports each entry of some rows.
Support = Callable[[Solution, slice], np.ndarray]


@dataclass(frozen=True, eq=False)
class Reweighted:
    """The last solution, how many convex problems were solved, and the relative change that the last one made."""

    solution: Solution
    rounds: int
    change: float


def stability(variance: float, n_updates: int) -> float:
    """Return tau, which keeps the weights finite: the first support's variance, then a tenth of that each round."""
    return max(variance * _TAU_FALL**-n_updates, _SMALLEST_TAU)


def reweight(
    solve: WeightedSolver,
    support: Support,
    penalised: np.ndarray,
    *,
    rounds: int = DEFAULT_ROUNDS,
    compute: Compute = SERIAL,
    label: str = "Reweighting",
) -> Reweighted:
    """Solve with weights of one, then with ``1 / (tau + support)`` of the last solution, until that settles.

    ``penalised`` is (n_columns,) bool; the other columns always have weight zero.
    """
    solution = solve(lambda rows: np.tile(penalised.astype(float), (rows.stop - rows.start, 1)), None)
    variance = _variance(solution, support, penalised, compute)
    done, change = 1, 1.0
    while done < rounds and change >= SETTLED_CHANGE:
        compute.report(label, done, rounds)
        previous = solution
        solution = solve(inverse_weights(previous, support, stability(variance, done - 1), penalised), previous)
        done, change = done + 1, _relative_change(solution, previous, compute)
    compute.report(label, rounds, rounds)
    return Reweighted(solution, done, change)


def inverse_weights(solution: Solution, support: Support, tau: float, penalised: np.ndarray) -> RowWeights:
    """Return the weights that a solution gives to the next problem."""
    numerator = penalised.astype(float)

    def weights(rows: slice) -> np.ndarray:
        values = support(solution, rows)
        values += tau
        return np.divide(numerator, values, out=values)

    return weights


def _variance(solution: Solution, support: Support, penalised: np.ndarray, compute: Compute) -> float:
    def moments(start: int, stop: int) -> tuple[int, float, float]:
        values = support(solution, slice(start, stop))[:, penalised]
        return values.size, values.sum(), float(np.vdot(values, values))

    count, total, squares = np.sum(compute.map_chunks(moments, len(solution), chunk=CHUNK), axis=0)
    return float(squares / count - (total / count) ** 2)


def _relative_change(new: Solution, old: Solution, compute: Compute) -> float:
    def squared_change(start: int, stop: int) -> float:
        difference = new.dense(start, stop) - old.dense(start, stop)
        return float(np.vdot(difference, difference))

    change = np.sqrt(sum(compute.map_chunks(squared_change, len(new), chunk=CHUNK)))
    size = max(np.sqrt(np.sum(solution.values**2)) for solution in (new, old))
    return float(change / size) if size > 0 else 0.0
