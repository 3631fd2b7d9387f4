"""The active-set solver stopped early, in float32 lanes, for a start that something else refines.

Most of an exact solve goes into trading near-identical atoms for gains far below the noise.
"""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.lanes import WIDTH, larger, largest, load, pad, where_above, zeros
from bids_sparsefod.solvers.sparse.active_set import Workspace, minimise_on_support, new_workspace, raise_variable

MOST_ATOMS = 16

_BLOCK = 4 * WIDTH  # Four sums at once keep the processor busy.
_RIDGE = 4e-6  # of the diagonal; keeps the rounded matrix positive definite
_ROUNDING = 2e-6  # of the largest entry of c
_MOST_STEPS = 4 * MOST_ATOMS


class RoughSolution(NamedTuple):
    """Each row's atoms and their coefficients, followed by zeros."""

    columns: np.ndarray  # (n_rows, MOST_ATOMS) int16
    values: np.ndarray  # (n_rows, MOST_ATOMS) float32

    @classmethod
    def zeros(cls, n_rows: int) -> "RoughSolution":
        return cls(np.zeros((n_rows, MOST_ATOMS), np.int16), np.zeros((n_rows, MOST_ATOMS), np.float32))


class RoughSolver:
    """Lowers ``0.5 |A x|^2 - c.x`` over ``x >= 0``. ``atoms`` is ``A`` in float32, with columns of zeros appended."""

    def __init__(self, atoms: np.ndarray) -> None:
        atoms = np.pad(atoms, ((0, 0), (0, -atoms.shape[1] % _BLOCK)))
        self.atoms, self._gram = pad(atoms), pad(atoms.T @ atoms * (1 + _RIDGE * np.eye(atoms.shape[1])))

    def improve(self, solution: RoughSolution, linear: np.ndarray, tolerances: np.ndarray) -> None:
        """Work on each row in place, until no atom's descent exceeds its tolerance or it holds MOST_ATOMS.

        ``linear`` has a float32 row ``c`` for each, as wide as ``atoms``.
        """
        size = len(self._gram)
        work = new_workspace(MOST_ATOMS)._replace(descent=np.empty(size))
        _improve_rows(self._gram, linear, tolerances, solution, np.zeros(size), work)


@lean_kernel
def _improve_rows(
    gram: np.ndarray,
    linear: np.ndarray,
    tolerances: np.ndarray,
    solution: RoughSolution,
    x: np.ndarray,
    work: Workspace,
) -> None:
    for row in range(len(linear)):
        columns, values, tolerance = solution.columns[row], solution.values[row], tolerances[row]
        started = False
        for i in range(MOST_ATOMS):
            x[columns[i]] += values[i]
            started |= values[i] > 0
        count = minimise_on_support(gram, linear[row], x, work) if started else 0
        for _ in range(_MOST_STEPS):
            descent, entering = _steepest(gram, linear, row, x, work.support, count)
            tolerance = max(tolerance, _ROUNDING * descent)
            if descent <= tolerance or count == MOST_ATOMS or x[entering] > 0:
                break
            work.descent[entering] = descent
            count = raise_variable(gram, x, entering, count, work)
        for i in range(MOST_ATOMS):
            columns[i] = work.support[i] if i < count else 0
            values[i] = x[columns[i]] if i < count else 0.0
        for i in range(count):
            x[columns[i]] = 0.0


@lean_kernel
def _steepest(
    gram: np.ndarray, linear: np.ndarray, row: int, x: np.ndarray, support: np.ndarray, count: int
) -> tuple[float, int]:
    """Return the largest entry of ``c - G x`` and its place, if that is positive."""
    best, place = zeros(), zeros()
    for start in range(0, gram.shape[1], _BLOCK):
        a, b = load(linear, row, start), load(linear, row, start + WIDTH)
        c, d = load(linear, row, start + 2 * WIDTH), load(linear, row, start + 3 * WIDTH)
        for i in range(count):
            j, value = support[i], x[support[i]]
            a, b = a - load(gram, j, start) * value, b - load(gram, j, start + WIDTH) * value
            c, d = c - load(gram, j, start + 2 * WIDTH) * value, d - load(gram, j, start + 3 * WIDTH) * value
        left, right = larger(a, b), larger(c, d)
        offset = where_above(left, right, where_above(a, b, 0, WIDTH), where_above(c, d, 2 * WIDTH, 3 * WIDTH))
        higher = larger(left, right)
        best, place = larger(higher, best), where_above(higher, best, offset + start, place)
    return largest(best, place)
