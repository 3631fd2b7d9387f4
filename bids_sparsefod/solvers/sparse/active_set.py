"""An exact active-set solver for ``min 0.5 x'Gx - c'x`` over ``x >= 0``, to be called from other kernels.

``G`` is any positive semi-definite matrix. The Cholesky factor of its rows and columns in the support is updated as
variables enter and leave. A variable enters along the ray that keeps the rest of the support stationary, so one that
depends linearly on the support simply pushes another out, and ``G`` need not have full rank.
"""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import lean_kernel

NOT_CONVERGED = -1

_OPTIMALITY = 1e-10  # Largest gradient left at the optimum, relative to the largest entry of c.
_DEPENDENCE = 1e-13  # Squared pivots below this share of the diagonal are rounding error.
_STEPS_PER_VARIABLE = 10


class Workspace(NamedTuple):
    """One thread's scratch arrays. After a solve, the leading part of ``factor`` belongs to ``support``."""

    support: np.ndarray
    factor: np.ndarray
    direction: np.ndarray
    descent: np.ndarray


def new_workspace(size: int) -> Workspace:
    """Return scratch arrays for problems of ``size`` variables."""
    return Workspace(np.empty(size, np.uint32), np.empty((size, size)), np.empty(size), np.empty(size))


@lean_kernel
def minimise(gram: np.ndarray, linear: np.ndarray, x: np.ndarray, work: Workspace) -> int:
    """Move ``x`` from any non-negative start to the optimum. Return the size of its support, or NOT_CONVERGED."""
    support, descent = work.support, work.descent
    tolerance = _OPTIMALITY * linear[_largest(linear)]
    if tolerance <= 0:
        for j in range(len(x)):
            x[j] = 0.0
        return 0
    count = minimise_on_support(gram, linear, x, work)
    for _ in range(_STEPS_PER_VARIABLE * len(x)):
        find_descent(gram, linear, x, support, count, descent)
        entering = _largest(descent)
        if descent[entering] <= tolerance:
            return count
        if x[entering] > 0:  # Rounding has moved the support off its own optimum.
            count = minimise_on_support(gram, linear, x, work)
        else:
            count = raise_variable(gram, x, entering, count, work)
        if count == NOT_CONVERGED:
            break
    return NOT_CONVERGED


@lean_kernel
def minimise_on_support(gram: np.ndarray, linear: np.ndarray, x: np.ndarray, work: Workspace) -> int:
    """Minimise over the positive entries of ``x`` alone, dropping those that reach zero. Return how many remain."""
    support, factor, direction = work.support, work.factor, work.direction
    count = np.int64(0)  # A literal zero would make numba compile the callees twice.
    for j in range(len(x)):
        if x[j] > 0:
            pivot = _extend_factor(gram, j, count, support, factor)
            if pivot > 0:
                support[count], factor[count, count] = j, np.sqrt(pivot)
                count += 1
            else:
                x[j] = 0.0
    while True:
        for i in range(count):
            direction[i] = linear[support[i]]
        solve_lower(factor, direction, count)
        solve_upper(factor, direction, count)
        for i in range(count):
            direction[i] = x[support[i]] - direction[i]
        _, blocking = _retreat(x, 1.0, count, support, direction)
        if blocking < 0:
            return int(count)
        count = _leave(blocking, count, support, factor)


@lean_kernel
def find_descent(
    gram: np.ndarray, linear: np.ndarray, x: np.ndarray, support: np.ndarray, count: int, descent: np.ndarray
) -> None:
    """Write the negative gradient ``c - G x``, for an ``x`` that is zero off the first ``count`` of ``support``."""
    for j in range(len(x)):
        descent[j] = linear[j]
    for i in range(0, count - 3, 4):  # Four rows a pass, because storing the sum costs more than adding to it.
        p, q, r, s = support[i], support[i + 1], support[i + 2], support[i + 3]
        x_p, x_q, x_r, x_s = x[p], x[q], x[r], x[s]
        for j in range(len(x)):
            descent[j] -= x_p * gram[p, j] + x_q * gram[q, j] + x_r * gram[r, j] + x_s * gram[s, j]
    for i in range(count - count % 4, count):
        p, x_p = support[i], x[support[i]]
        for j in range(len(x)):
            descent[j] -= x_p * gram[p, j]


@lean_kernel
def raise_variable(gram: np.ndarray, x: np.ndarray, entering: int, count: int, work: Workspace) -> int:
    """Raise one variable until its gradient vanishes, dropping whichever others reach zero on the way."""
    support, factor, direction = work.support, work.factor, work.direction
    descent = work.descent[entering]
    while True:
        pivot = _extend_factor(gram, entering, count, support, factor)
        for i in range(count):
            direction[i] = factor[count, i]
        solve_upper(factor, direction, count)
        limit = max(descent, 0.0) / pivot if pivot > 0 else np.inf
        step, blocking = _retreat(x, limit, count, support, direction)
        if step == np.inf:  # The objective is unbounded below.
            return NOT_CONVERGED
        x[entering] += step
        if blocking < 0:
            support[count], factor[count, count] = entering, np.sqrt(pivot)
            return count + 1
        descent -= step * pivot
        count = _leave(blocking, count, support, factor)


@lean_kernel
def _retreat(x: np.ndarray, limit: float, count: int, support: np.ndarray, direction: np.ndarray) -> tuple[float, int]:
    """Step against ``direction`` up to ``limit``. Return the step and the position that reached zero first, or -1."""
    step, blocking = limit, -1
    for i in range(count):
        if direction[i] > 0 and x[support[i]] <= step * direction[i]:
            step, blocking = x[support[i]] / direction[i], i
    if step < np.inf:
        for i in range(count):
            x[support[i]] = 0.0 if i == blocking else max(x[support[i]] - step * direction[i], 0.0)
    return step, blocking


@lean_kernel
def _extend_factor(gram: np.ndarray, variable: int, count: int, support: np.ndarray, factor: np.ndarray) -> float:
    """Write the factor's next row but for its diagonal, whose square is returned: zero for a dependent variable."""
    pivot = gram[variable, variable]
    for i in range(count):
        entry = gram[variable, support[i]]
        for j in range(i):
            entry -= factor[i, j] * factor[count, j]
        factor[count, i] = entry / factor[i, i]
        pivot -= factor[count, i] ** 2
    return pivot if pivot > _DEPENDENCE * gram[variable, variable] else 0.0


@lean_kernel
def _leave(position: int, count: int, support: np.ndarray, factor: np.ndarray) -> int:
    """Delete one row of the factor, and make it triangular again by Givens rotations."""
    count -= 1
    for i in range(position, count):
        support[i] = support[i + 1]
        for j in range(i + 2):
            factor[i, j] = factor[i + 1, j]
    for j in range(position, count):
        length = np.sqrt(factor[j, j] ** 2 + factor[j, j + 1] ** 2)
        cosine, sine = factor[j, j] / length, factor[j, j + 1] / length
        for i in range(j, count):
            left, right = factor[i, j], factor[i, j + 1]
            factor[i, j], factor[i, j + 1] = cosine * left + sine * right, cosine * right - sine * left
    return count


@lean_kernel
def _largest(values: np.ndarray) -> int:
    """Return the place of the largest positive value, or any place if none is positive."""
    # Positive floats are ordered as their bits are, and only a search among integers is vectorised.
    bits, top, best = values.view(np.int64), 0, 0
    for j in range(len(bits)):
        top = max(top, bits[j])
    for j in range(len(bits)):
        best = max(best, j * (bits[j] == top))
    return best


@lean_kernel
def solve_lower(factor: np.ndarray, vector: np.ndarray, count: int) -> None:
    """Replace the first ``count`` entries of ``vector`` by ``L^-1 vector``, for the lower triangle L of ``factor``."""
    for i in range(count):
        entry = vector[i]
        for j in range(i):
            entry -= factor[i, j] * vector[j]
        vector[i] = entry / factor[i, i]


@lean_kernel
def solve_upper(factor: np.ndarray, vector: np.ndarray, count: int) -> None:
    """As :func:`solve_lower`, with the transpose of L."""
    for i in range(count - 1, -1, -1):
        entry = vector[i] / factor[i, i]
        vector[i] = entry
        for j in range(i):
            vector[j] -= factor[i, j] * entry
