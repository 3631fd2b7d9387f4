"""Small dense least-squares problems in float32 lanes, to be called from other kernels.

A problem is the lower triangle of one padded table of inner products. Row 0 is the residual's, so column 0 holds the
right-hand side. The unknowns follow, and then any nuisance terms. What lies above the diagonal means nothing.
"""

from typing import Any

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.lanes import WIDTH, Lanes, load, store, totals, zeros

_DAMPING = 2e-5  # of the diagonal; keeps float32 rounding from making a pivot negative
_SMALLEST_PIVOT: Any = np.float32(1e-3)
_ONE: Any = np.float32(1)  # A plain number would make the arithmetic double, and slower.


@lean_kernel
def fill_products(rows: np.ndarray, count: int, table: np.ndarray) -> None:
    """Write the inner products of the first ``count`` rows into ``table``. There must be ``padded(count)`` rows."""
    for j in range(0, count, WIDTH):
        for i in range(j, count):
            store(table, i, j, products(rows, i, rows, j))


@lean_kernel
def products(table: np.ndarray, i: int, rows: np.ndarray, j: int) -> Lanes:
    """Return the inner products of ``table[i]`` with ``rows[j : j + WIDTH]``."""
    a = b = c = d = e = f = g = h = zeros()
    for start in range(0, rows.shape[1], WIDTH):
        row = load(table, i, start)
        a, b = a + row * load(rows, j, start), b + row * load(rows, j + 1, start)
        c, d = c + row * load(rows, j + 2, start), d + row * load(rows, j + 3, start)
        e, f = e + row * load(rows, j + 4, start), f + row * load(rows, j + 5, start)
        g, h = g + row * load(rows, j + 6, start), h + row * load(rows, j + 7, start)
    return totals((a, b, c, d, e, f, g, h))


@lean_kernel
def integrate_out(table: np.ndarray, first: int, stop: int) -> float:
    """Remove nuisance terms ``first:stop``, each with a standard normal prior. Return their pivots' product."""
    determinant = 1.0
    for term in range(stop - 1, first - 1, -1):
        pivot = table[term, term] + _ONE
        determinant *= pivot
        _eliminate(table, term, pivot)
    return determinant


@lean_kernel
def factorise(table: np.ndarray, stop: int) -> float:
    """Turn the equations of unknowns ``1:stop`` into a triangular system, in place. Return their determinant."""
    determinant = 1.0
    for i in range(1, stop):
        table[i, i] *= 1 + _DAMPING
    for unknown in range(stop - 1, 0, -1):
        pivot = table[unknown, unknown] if table[unknown, unknown] > _SMALLEST_PIVOT else _SMALLEST_PIVOT
        determinant *= pivot
        _eliminate(table, unknown, pivot)
        table[unknown, unknown] = pivot
    return determinant


@lean_kernel
def _eliminate(table: np.ndarray, row: int, pivot: float) -> None:
    for start in range((row - 1) & -WIDTH, -1, -WIDTH):  # From the next pivot, which all else will wait for.
        scaled = load(table, row, start) * (_ONE / pivot)
        for i in range(row - 1, start - 1, -1):
            store(table, i, start, load(table, i, start) - scaled * table[row, i])


@lean_kernel
def bounded_step(factor: np.ndarray, stop: int, first_bound: float, second_bound: float, step: np.ndarray) -> float:
    """Write the best ``step[1:stop]`` whose first two entries are at least their bounds, given a factorised table.

    Returns by how much the step lowers half the sum of squares.
    """
    # With the other unknowns at their best, twice the loss is pivot (x - best)^2 + other (y - level + slope x)^2.
    pivot, other = factor[1, 1], factor[2, 2]
    best, level, slope = factor[1, 0] / pivot, factor[2, 0] / other, factor[2, 1] / other
    x = max(best, first_bound)
    y = level - slope * x
    if y < second_bound:
        y = second_bound
        x = max((pivot * best + other * slope * (level - y)) / (pivot + other * slope * slope), first_bound)
    gain = pivot * x * (2 * best - x) + other * (level * level - (y - level + slope * x) ** 2)
    step[1], step[2] = x, y
    for i in range(3, stop):
        rest, scale = factor[i, 0], _ONE / factor[i, i]
        gain += rest * rest * scale
        for j in range(1, i):
            rest -= factor[i, j] * step[j]
        step[i] = rest * scale
    return 0.5 * gain


@lean_kernel
def variance(factor: np.ndarray, unknown: int, scratch: np.ndarray) -> float:
    """Return one diagonal entry of the inverse of a factorised table. ``scratch`` is a padded table as wide."""
    for start in range(0, unknown, WIDTH):
        store(scratch, 0, start, 0)
    result, entry = 0.0, _ONE
    for i in range(unknown, 0, -1):
        share = entry / factor[i, i]
        result += entry * share
        for start in range(0, i, WIDTH):
            store(scratch, 0, start, load(scratch, 0, start) - load(factor, i, start) * share)
        entry = scratch[0, i - 1]
    return result
