"""Preconditioned limited-memory BFGS on float32 arrays.

SciPy's L-BFGS-B takes no preconditioner, works in double precision and spends longer on its own bookkeeping than an
image-sized objective takes to evaluate.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
Preconditioner = Callable[[np.ndarray], np.ndarray]

_MEMORY = 5
_SUFFICIENT_DECREASE = 1e-4
_BACKTRACKING_FACTOR = 0.3
_MAX_BACKTRACKS = 12
_PRECONDITIONER_LIFE = 10  # iterations


class _Pair(NamedTuple):
    step: np.ndarray
    change: np.ndarray  # of the gradient
    curvature: float


def descend(
    objective: Objective,
    start: np.ndarray,
    preconditioner_at: Callable[[np.ndarray], Preconditioner] | None = None,
    shorten: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Iterator[np.ndarray]:
    """Yield ever lower points of a smooth function, until rounding prevents progress. The caller decides when to stop.

    Parameters
    ----------
    objective
        Returns the value and the gradient, which has the shape of ``start``. Its last call before each yield is at
        the yielded point.
    preconditioner_at
        Given a point, returns a positive definite map that approximates the inverse Hessian there.
    shorten
        Scales down the parts of a step that go further than the function can be trusted.
    """
    point = start
    value, gradient = objective(point)
    pairs: deque[_Pair] = deque(maxlen=_MEMORY)
    precondition: Preconditioner = np.copy
    iteration = 0
    while True:
        if preconditioner_at is not None and iteration % _PRECONDITIONER_LIFE == 0:
            precondition = preconditioner_at(point)
        direction = _direction(gradient, pairs, precondition)
        found = _backtrack(objective, point, value, gradient, shorten(direction) if shorten else direction)
        if found is None:
            if not pairs:
                return
            pairs.clear()
            continue
        step, change = found[0] - point, found[2] - gradient
        curvature = float(np.vdot(step, change))
        if curvature > 0:
            pairs.append(_Pair(step, change, curvature))
        point, value, gradient = found
        iteration += 1
        yield point


def _direction(gradient: np.ndarray, pairs: deque[_Pair], precondition: Preconditioner) -> np.ndarray:
    """The two-loop recursion."""
    direction = -gradient
    weights = []
    for pair in reversed(pairs):
        weights.append(float(np.vdot(pair.step, direction)) / pair.curvature)
        direction -= weights[-1] * pair.change
    direction = precondition(direction)
    if pairs:
        newest = pairs[-1]
        direction *= newest.curvature / np.vdot(newest.change, precondition(newest.change))
    for pair, weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - float(np.vdot(pair.change, direction)) / pair.curvature) * pair.step
    return direction


def _backtrack(
    objective: Objective, point: np.ndarray, value: float, gradient: np.ndarray, direction: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """Return the first trial point that meets Armijo's condition, with its value and gradient."""
    slope = float(np.vdot(gradient, direction))
    if not slope < 0:
        return None
    for length in (_BACKTRACKING_FACTOR**power for power in range(_MAX_BACKTRACKS)):
        trial = point + length * direction
        trial_value, trial_gradient = objective(trial)
        if trial_value < value + _SUFFICIENT_DECREASE * length * slope:
            return trial, trial_value, trial_gradient
    return None
