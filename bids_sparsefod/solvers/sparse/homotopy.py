"""Minimise ``||x||_1`` subject to ``||A x - y||_2 <= bound``, exactly, for many ``y`` and one ``A``.

The minimiser of ``0.5 ||A x - y||^2 + penalty ||x||_1`` is piecewise linear in the penalty, and its residual shrinks
with the penalty. The solver follows that path from ``x = 0`` and stops inside the piece where the residual meets the
bound. It keeps a QR factorisation of the active columns, because the normal equations of nearly parallel columns
lose too many digits.
"""

from dataclasses import dataclass

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import kernel
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.kernels.vectors import dot
from bids_sparsefod.solvers.sparse.solution import Solution, solve_in_chunks

# A column with less than this share of its length outside the active columns' span is taken to lie in it.
_DEPENDENT = 1e-9
# The path ends at this share of the first penalty; below it the correlations are rounding error.
_PATH_END = 1e-13
_PARALLEL = 1e-11
_STEPS_PER_COLUMN = 200
_FREE, _ACTIVE, _SPANNED = 0, 1, 2


@dataclass(frozen=True, eq=False)
class SignedSolution:
    """One sparse ``x`` per problem. ``parts`` holds its positive part, then its negative part, side by side."""

    parts: Solution

    @property
    def converged(self) -> np.ndarray:
        """(n_problems,) bool: False where the step limit ended the path early."""
        return self.parts.converged

    @property
    def nonzeros(self) -> np.ndarray:
        """(n_problems,) number of non-zero entries."""
        return np.diff(self.parts.offsets)

    def multiply(self, matrix: np.ndarray, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return ``matrix @ x`` for the problems ``start:stop``, one a row."""
        positive, negative = np.hsplit(self.parts.dense(start, stop), 2)
        return (positive - negative) @ matrix.T


def minimise_l1(
    matrix: np.ndarray, targets: np.ndarray, bounds: np.ndarray, compute: Compute = SERIAL, label: str | None = None
) -> SignedSolution:
    """Solve the problem for each row of ``targets``.

    Parameters
    ----------
    matrix : (n_rows, n_columns) array
    targets : (n_problems, n_rows) array
    bounds : (n_problems,) array
        Not negative. Where no ``x`` meets the bound, the result is the least-squares solution of least l1 norm.
    """
    matrix = np.array(matrix, np.float64, order="C")
    transposed = matrix.T.copy()

    def solve(rows: slice, parts: np.ndarray) -> np.ndarray:
        residuals, limits = np.array(targets[rows], np.float64, order="C"), np.array(bounds[rows], np.float64)
        return _solve_chunk(matrix, transposed, residuals, limits, parts)

    return SignedSolution(solve_in_chunks(solve, (len(targets), 2 * len(transposed)), compute=compute, label=label))


@kernel
def _solve_chunk(
    matrix: np.ndarray, transposed: np.ndarray, residuals: np.ndarray, bounds: np.ndarray, parts: np.ndarray
) -> np.ndarray:
    n_rows, n_columns = matrix.shape
    converged = np.empty(len(residuals), np.bool_)
    active = np.zeros(min(n_rows, n_columns), np.int64)
    for problem in range(len(residuals)):
        x = np.zeros(len(active))
        converged[problem] = _follow_path(matrix, transposed, residuals[problem], bounds[problem], active, x)
        for slot in range(len(active)):
            if x[slot] != 0:
                parts[problem, active[slot] + (n_columns if x[slot] < 0 else 0)] = abs(x[slot])
    return converged


@kernel
def _follow_path(
    matrix: np.ndarray, transposed: np.ndarray, residual: np.ndarray, bound: float, active: np.ndarray, x: np.ndarray
) -> bool:
    """Leave the solution's columns in ``active`` and their values in ``x``. ``residual`` starts as ``y``."""
    n_rows, n_columns = matrix.shape
    capacity = len(active)
    q, r = np.empty((capacity, n_rows)), np.empty((capacity, capacity))  # The active columns are q.T @ r.
    signs, x_rate, fit_rate = np.empty(capacity), np.empty(capacity), np.empty(n_rows)
    correlation, correlation_rate = np.empty(n_columns), np.empty(n_columns)
    state = np.zeros(n_columns, np.int8)

    _combine_rows(matrix, residual, n_rows, correlation)
    entering, leaving, size = 0, -1, 0
    for column in range(n_columns):
        if abs(correlation[column]) > abs(correlation[entering]):
            entering = column
    penalty = abs(correlation[entering])
    last_penalty = _PATH_END * penalty
    if penalty == 0 or dot(residual, residual) <= bound * bound:
        return True

    for _ in range(_STEPS_PER_COLUMN * capacity):
        if leaving >= 0:
            state[active[leaving]] = _FREE
            _remove_column(q, r, active, signs, x, size, leaving)
            size -= 1
            for column in range(n_columns):
                if state[column] == _SPANNED:
                    state[column] = _FREE
        elif size < capacity and _append_column(q, r, size, transposed[entering]):
            active[size], state[entering] = entering, _ACTIVE
            signs[size] = 1.0 if correlation[entering] > 0 else -1.0
            size += 1
        else:
            state[entering] = _SPANNED

        _rates(q, r, signs, size, x_rate, fit_rate)
        _combine_rows(matrix, fit_rate, n_rows, correlation_rate)
        entering, step = _next_entry(correlation, correlation_rate, state, penalty)
        leaving = -1
        for slot in range(size):
            if x_rate[slot] * signs[slot] < 0 and -x[slot] / x_rate[slot] < step:
                leaving, step = slot, max(-x[slot] / x_rate[slot], 0.0)
        last_step = _step_to_bound(residual, fit_rate, bound, penalty)
        finished = last_step <= step or penalty - step <= last_penalty
        if finished:
            step = min(step, last_step)
        for slot in range(size):
            x[slot] += step * x_rate[slot]
        if finished:
            return True
        for row in range(n_rows):
            residual[row] -= step * fit_rate[row]
        for column in range(n_columns):
            correlation[column] -= step * correlation_rate[column]
        penalty -= step
    return False


@kernel
def _rates(
    q: np.ndarray, r: np.ndarray, signs: np.ndarray, size: int, x_rate: np.ndarray, fit_rate: np.ndarray
) -> None:
    """Find how ``x`` and ``A x`` change as the penalty falls by one: ``r.T @ r @ x_rate = signs``."""
    for slot in range(size):
        total = signs[slot]
        for earlier in range(slot):
            total -= r[earlier, slot] * x_rate[earlier]
        x_rate[slot] = total / r[slot, slot]
    _combine_rows(q, x_rate, size, fit_rate)
    for slot in range(size - 1, -1, -1):
        total = x_rate[slot]
        for later in range(slot + 1, size):
            total -= r[slot, later] * x_rate[later]
        x_rate[slot] = total / r[slot, slot]


@kernel
def _next_entry(correlation: np.ndarray, rate: np.ndarray, state: np.ndarray, penalty: float) -> tuple[int, float]:
    """Return the free column whose correlation reaches the falling penalty first, and the fall until then."""
    entering, step = -1, penalty
    for column in range(len(state)):
        # Only a column that would have overtaken the penalty within the best step so far needs a division.
        ahead = correlation[column] - step * rate[column]
        if abs(ahead) > penalty - step and state[column] == _FREE:
            sign = 1.0 if ahead > 0 else -1.0
            closing = 1 - sign * rate[column]
            if closing > _PARALLEL:
                entering, step = column, max(penalty - sign * correlation[column], 0.0) / closing
    return entering, step


@kernel
def _step_to_bound(residual: np.ndarray, fit_rate: np.ndarray, bound: float, penalty: float) -> float:
    """Return the fall in penalty at which this piece meets the bound, or the whole penalty if it never does."""
    floor = 0.0  # The squared residual at zero penalty, which is orthogonal to fit_rate.
    for row in range(len(residual)):
        floor += (residual[row] - penalty * fit_rate[row]) ** 2
    return max(penalty - np.sqrt(max(bound * bound - floor, 0.0) / dot(fit_rate, fit_rate)), 0.0)


@kernel
def _append_column(q: np.ndarray, r: np.ndarray, size: int, column: np.ndarray) -> bool:
    """Extend the factorisation by Gram-Schmidt, unless the column is already in its span."""
    new = q[size]
    for row in range(len(column)):
        new[row] = column[row]
    for slot in range(size):
        r[slot, size] = 0.0
    for _ in range(2):  # The second pass restores the orthogonality that cancellation took.
        for slot in range(size):
            overlap = dot(q[slot], new)
            r[slot, size] += overlap
            for row in range(len(new)):
                new[row] -= overlap * q[slot, row]
    length = np.sqrt(dot(new, new))
    if length <= _DEPENDENT * np.sqrt(dot(column, column)):
        return False
    r[size, size] = length
    for row in range(len(new)):
        new[row] /= length
    return True


@kernel
def _remove_column(
    q: np.ndarray, r: np.ndarray, active: np.ndarray, signs: np.ndarray, x: np.ndarray, size: int, leaving: int
) -> None:
    """Close the gap at slot ``leaving``, and make ``r`` triangular again by Givens rotations."""
    for slot in range(leaving, size - 1):
        active[slot], signs[slot], x[slot] = active[slot + 1], signs[slot + 1], x[slot + 1]
        for row in range(slot + 2):
            r[row, slot] = r[row, slot + 1]
    x[size - 1] = 0.0
    for slot in range(leaving, size - 1):
        length = np.sqrt(r[slot, slot] ** 2 + r[slot + 1, slot] ** 2)
        cosine, sine = r[slot, slot] / length, r[slot + 1, slot] / length
        _rotate(r[slot, slot : size - 1], r[slot + 1, slot : size - 1], cosine, sine)
        _rotate(q[slot], q[slot + 1], cosine, sine)


@kernel
def _rotate(upper: np.ndarray, lower: np.ndarray, cosine: float, sine: float) -> None:
    for index in range(len(upper)):
        first, second = upper[index], lower[index]
        upper[index], lower[index] = cosine * first + sine * second, cosine * second - sine * first


@kernel
def _combine_rows(matrix: np.ndarray, weights: np.ndarray, count: int, out: np.ndarray) -> None:
    """Set ``out`` to the weighted sum of the first ``count`` rows."""
    for column in range(len(out)):
        out[column] = 0.0
    for row in range(count):
        weight = weights[row]
        for column in range(len(out)):
            out[column] += weight * matrix[row, column]
