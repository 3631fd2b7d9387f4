"""Matching pursuit with non-negative coefficients."""

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import kernel
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.sparse.solution import Solution, solve_in_chunks

_STALLED = 1e-5  # A step that removes less than this share of the residual's energy ends the pursuit.


def solve_matching_pursuit(
    atoms: np.ndarray,
    targets: np.ndarray,
    residual_norms: np.ndarray,
    *,
    max_steps: int,
    compute: Compute = SERIAL,
    label: str | None = None,
) -> Solution:
    """Explain each row of ``targets`` greedily, until its residual has fallen to its entry of ``residual_norms``.

    Each step projects the residual on the one atom that removes most of it. A step may take back an earlier one, but
    not so far that a coefficient turns negative. A row has converged if it reached its norm or no step helps.
    """
    lengths = np.linalg.norm(atoms, axis=0)
    unit_atoms = atoms / np.where(lengths > 0, lengths, 1)
    gram = unit_atoms.T @ unit_atoms

    def task(rows: slice, x: np.ndarray) -> np.ndarray:
        y, converged = targets[rows].astype(np.float64), np.zeros(len(x), bool)
        goals = residual_norms[rows].astype(np.float64) ** 2
        _pursue_rows(gram, y @ unit_atoms, np.sum(y**2, axis=1), goals, max_steps, x, converged)
        np.divide(x, lengths, out=x, where=lengths > 0)
        return converged

    return solve_in_chunks(task, (len(targets), len(gram)), compute=compute, label=label)


@kernel
def _pursue_rows(
    gram: np.ndarray,
    correlations: np.ndarray,
    energies: np.ndarray,
    goals: np.ndarray,
    max_steps: int,
    x: np.ndarray,
    converged: np.ndarray,
) -> None:
    for row in range(len(x)):
        correlation, energy = correlations[row], energies[row]
        for _ in range(max_steps):
            best, best_step, best_gain = 0, 0.0, 0.0
            for j in range(len(gram)):
                step = max(correlation[j], -x[row, j])
                gain = step * (2 * correlation[j] - step)
                if gain > best_gain:
                    best, best_step, best_gain = j, step, gain
            x[row, best] += best_step
            for j in range(len(gram)):
                correlation[j] -= best_step * gram[best, j]
            energy -= best_gain
            if energy <= goals[row] or best_gain <= _STALLED * energy:
                converged[row] = True
                break
