"""Small dense least-squares problems in float32 lanes, to be called from other kernels.

A problem of ``size`` unknowns is one table: the normal matrix, with the right-hand side in column ``size`` and the sum
of squared residuals in row ``size`` of that column. Further rows and columns belong to nuisance terms.
"""

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.lanes import WIDTH, load, store, total, where_above, zeros

_DAMPING = 2e-5  # of the diagonal; keeps float32 rounding from making a pivot negative
_SMALLEST_PIVOT = 1e-3
_LANE_NUMBERS = np.arange(4 * WIDTH, dtype=np.float32)[None]


@lean_kernel
def fill_products(rows: np.ndarray, count: int, table: np.ndarray) -> None:
    """Write the inner products of the first ``count`` rows into ``table``."""
    for i in range(count):
        for j in range(0, i + 1, 2):
            k, first, second = min(j + 1, i), zeros(), zeros()
            for start in range(0, rows.shape[1], WIDTH):
                row = load(rows, i, start)
                first += row * load(rows, j, start)
                second += row * load(rows, k, start)
            table[i, j] = table[j, i] = total(first)
            table[i, k] = table[k, i] = total(second)


@lean_kernel
def integrate_out(table: np.ndarray, first: int, stop: int) -> float:
    """Remove nuisance terms ``first:stop``, each with a standard normal prior. Return their pivots' product."""
    determinant = 1.0
    for term in range(stop - 1, first - 1, -1):
        pivot = table[term, term] + 1
        determinant *= pivot
        for i in range(term):
            factor = table[i, term] / pivot
            for start in range(0, term, WIDTH):
                store(table, i, start, load(table, i, start) - load(table, term, start) * factor)
    return determinant


@lean_kernel
def invert(table: np.ndarray, size: int) -> float:
    """Turn the normal matrix into its inverse and the right-hand side into the solution. Return the determinant.

    Gauss-Jordan elimination does more arithmetic than a Cholesky factor, but all of it on whole rows.
    """
    determinant = 1.0
    for i in range(size):
        table[i, i] *= 1 + _DAMPING
    for p in range(size):
        pivot = max(table[p, p], _SMALLEST_PIVOT)
        determinant *= pivot
        table[p, p] = 1
        for start in range(0, size + 1, WIDTH):
            store(table, p, start, load(table, p, start) * (1 / pivot))
        for i in range(size):
            if i != p:
                factor = table[i, p]
                for start in range(0, size + 1, WIDTH):
                    distance = load(_LANE_NUMBERS, 0, start) - p
                    kept = where_above(distance * distance, 0, load(table, i, start), 0)
                    store(table, i, start, kept - load(table, p, start) * factor)
    return determinant


@lean_kernel
def bounded_step(table: np.ndarray, size: int, first_bound: float, second_bound: float, step: np.ndarray) -> float:
    """Write the best step whose first two entries are at least their bounds, given an inverted table.

    ``step`` arrives as the right-hand side. Returns by how much the step lowers half the sum of squares.
    """
    first_gap, second_gap = first_bound - table[0, size], second_bound - table[1, size]
    first = second = 0.0  # the Lagrange multipliers
    if first_gap > 0 and second_gap <= table[1, 0] * first_gap / table[0, 0]:
        first = first_gap / table[0, 0]
    elif second_gap > 0 and first_gap <= table[0, 1] * second_gap / table[1, 1]:
        second = second_gap / table[1, 1]
    elif first_gap > 0 or second_gap > 0:
        diagonal = np.float64(table[0, 0]) * table[1, 1]
        determinant = max(diagonal - table[0, 1] * table[1, 0], 1e-6 * diagonal)
        first = (first_gap * table[1, 1] - second_gap * table[0, 1]) / determinant
        second = (second_gap * table[0, 0] - first_gap * table[1, 0]) / determinant
    gain = 0.0
    for i in range(size):
        gradient, step[i] = step[i], table[i, size] + table[i, 0] * first + table[i, 1] * second
        gain += gradient * step[i]
    return 0.5 * (gain - first * step[0] - second * step[1])
