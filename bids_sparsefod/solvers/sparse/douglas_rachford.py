"""Douglas-Rachford splitting for least squares on a weighted l1 ball."""

from collections.abc import Callable

import numpy as np

from bids_sparsefod.solvers.sparse.nonnegative import RowWeights
from bids_sparsefod.solvers.sparse.solution import Solution

_MAX_ITERATIONS = 20_000
_TOLERANCE = 1e-5  # Of the primal and the dual residual, each relative to its variable.
_RELAXATION = 1.8  # Any value below two converges.
_BALANCE_EVERY = 50
_IMBALANCE = 5.0
_FIRST_STEP = 100.0  # Over the largest eigenvalue of the normal operator.

# Returns argmin ||Phi x - y||^2 + ||x - point||^2 / step, for a point and a step.
DataProx = Callable[[np.ndarray, float], np.ndarray]


def project_on_ball(point: np.ndarray, weights: np.ndarray, bound: float, *, nonnegative: bool) -> np.ndarray:
    """Return the nearest array with ``sum(weights * |x|) <= bound``. Entries of weight zero are free."""
    size = np.maximum(point, 0) if nonnegative else np.abs(point)
    alive = (size > 0) & (weights > 0)
    sizes, prices, threshold = size[alive], weights[alive], 0.0
    # Newton's method on the threshold only ever removes entries, and is exact once it removes none.
    while (excess := sizes @ prices - bound) > 0:
        threshold = excess / (prices @ prices)
        survives = sizes > threshold * prices
        if survives.all():
            break
        sizes, prices = sizes[survives], prices[survives]
    return np.copysign(np.maximum(size - threshold * weights, 0), point)


def douglas_rachford(
    prox: DataProx, curvature: float, weights: np.ndarray, bound: float, start: np.ndarray, *, nonnegative: bool
) -> tuple[np.ndarray, bool]:
    """Minimise a least-squares term on the ball. Return a point of the ball, and whether it converged.

    ``curvature`` is about the largest eigenvalue of ``Phi'Phi``. It sets the first step, which is then adapted to
    keep the primal and dual residuals alike.
    """
    step = _FIRST_STEP / curvature
    x, dual = start, np.zeros_like(start)
    for iteration in range(1, _MAX_ITERATIONS + 1):
        fitted = prox(x - dual, step)
        dual += x + _RELAXATION * (fitted - x)
        previous, x = x, project_on_ball(dual, weights, bound, nonnegative=nonnegative)
        dual -= x
        size = float(max(np.linalg.norm(x), np.linalg.norm(fitted)))
        apart, moved = np.linalg.norm(fitted - x), np.linalg.norm(x - previous)
        if max(apart, moved) <= _TOLERANCE * size:
            return x, True
        if iteration % _BALANCE_EVERY == 0:
            primal_error, dual_error = apart * np.linalg.norm(dual), moved * size
            if primal_error > _IMBALANCE * dual_error:
                step, dual = step / 2, dual / 2
            elif dual_error > _IMBALANCE * primal_error:
                step, dual = step * 2, dual * 2
    return x, False


def solve_jointly_bounded(
    atoms: np.ndarray, targets: np.ndarray, weights: RowWeights, bound: float, *, start: Solution | None = None
) -> Solution:
    """Solve the problem of :func:`bids_sparsefod.solvers.sparse.bounded.solve_jointly_bounded` on dense arrays."""
    left, singular, right = np.linalg.svd(atoms, full_matrices=False)
    rotated = targets @ left

    def prox(point: np.ndarray, step: float) -> np.ndarray:
        residual = rotated - point @ right.T * singular
        return point + residual * (singular / (singular**2 + 1 / step)) @ right

    first = np.zeros((len(targets), atoms.shape[1])) if start is None else start.dense()
    all_weights = weights(slice(0, len(targets)))
    return Solution.from_dense(*douglas_rachford(prox, singular[0] ** 2, all_weights, bound, first, nonnegative=True))
