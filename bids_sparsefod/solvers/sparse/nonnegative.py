"""Penalised non-negative least squares for many signals that share one dictionary."""

from collections.abc import Callable

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import kernel
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.sparse.active_set import NOT_CONVERGED, Workspace, minimise, new_workspace
from bids_sparsefod.solvers.sparse.solution import Solution, solve_in_chunks

# Gives the non-negative weights of some rows, so that those of all rows are never held at once.
RowWeights = Callable[[slice], np.ndarray]


def solve_nonnegative(
    atoms: np.ndarray,
    targets: np.ndarray,
    *,
    penalty: RowWeights | None = None,
    start: Solution | None = None,
    compute: Compute = SERIAL,
    label: str | None = None,
) -> Solution:
    """Minimise ``||A x - y||^2 + w.x`` over ``x >= 0`` exactly, for each ``y``.

    Parameters
    ----------
    atoms : (m, n) float64 array
        ``A``, of any rank.
    targets : (n_rows, m) array
        One ``y`` a row.
    penalty : callable, optional
        Returns ``w`` for a slice of the rows, in a shape that broadcasts to (rows, n). Zero by default.
    start : Solution, optional
        A warm start, which saves most of the work if it is near the optimum.
    """
    gram = atoms.T @ atoms

    def task(rows: slice, x: np.ndarray) -> np.ndarray:
        linear = targets[rows] @ atoms
        if penalty is not None:
            linear -= 0.5 * penalty(rows)
        converged = np.empty(len(x), bool)
        _minimise_rows(gram, linear, x, converged, new_workspace(len(gram)))
        return converged

    return solve_in_chunks(task, (len(targets), len(gram)), start=start, compute=compute, label=label)


@kernel
def _minimise_rows(gram: np.ndarray, linear: np.ndarray, x: np.ndarray, converged: np.ndarray, work: Workspace) -> None:
    for row in range(len(x)):
        converged[row] = minimise(gram, linear[row], x[row], work) != NOT_CONVERGED
