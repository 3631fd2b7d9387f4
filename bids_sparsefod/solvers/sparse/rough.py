"""The active-set solver stopped early, in float32 lanes, for a start that something else refines.

Most of an exact solve goes into trading near-identical atoms for gains far below the noise.
"""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.lanes import WIDTH, larger, load, new_table, pad, store, where_above, zeros
from bids_sparsefod.solvers.sparse.active_set import Workspace, minimise_on_support, new_workspace, raise_variable

MOST_ATOMS = 16

_BLOCK = 2 * WIDTH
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
        _improve_rows(self._gram, linear, tolerances, solution, np.zeros(size), new_table(2, WIDTH), work)


@lean_kernel
def _improve_rows(
    gram: np.ndarray,
    linear: np.ndarray,
    tolerances: np.ndarray,
    solution: RoughSolution,
    x: np.ndarray,
    leaders: np.ndarray,
    work: Workspace,
) -> None:
    for row in range(len(linear)):
        columns, values, tolerance = solution.columns[row], solution.values[row], tolerances[row]
        for i in range(MOST_ATOMS):
            x[columns[i]] += values[i]
        count = minimise_on_support(gram, linear[row], x, work) if values[0] > 0 else 0
        for _ in range(_MOST_STEPS):
            entering, descent = _steepest(gram, linear, row, x, work.support, count, leaders)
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
    gram: np.ndarray, linear: np.ndarray, row: int, x: np.ndarray, support: np.ndarray, count: int, leaders: np.ndarray
) -> tuple[int, float]:
    """Return the place and the value of the largest entry of ``c - G x``, if that is positive."""
    best, place = zeros(), zeros()
    for start in range(0, gram.shape[1], _BLOCK):
        first, second = load(linear, row, start), load(linear, row, start + WIDTH)
        for i in range(count):
            first -= load(gram, support[i], start) * x[support[i]]
            second -= load(gram, support[i], start + WIDTH) * x[support[i]]
        higher = larger(first, second)
        place = where_above(higher, best, where_above(first, second, start, start + WIDTH), place)
        best = larger(higher, best)
    store(leaders, 0, 0, best)
    store(leaders, 1, 0, place)
    lane, top = 0, leaders[0, 0]
    for other in range(1, WIDTH):
        lane = other if leaders[0, other] > top else lane
        top = max(top, leaders[0, other])
    return int(leaders[1, lane]) + lane, top
