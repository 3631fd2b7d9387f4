"""The mean of a Gaussian prior on the FOD, given a voxel's signal.

With atoms ``A``, a signal ``y`` and a prior of mean ``m`` and diagonal variance ``v``, it is
``m + v A' (A diag(v) A' + noise I)^-1 (y - A m)``.
"""

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.lanes import WIDTH, larger, load, padded, sqrt, store


def condition(
    atoms: np.ndarray, mean: np.ndarray, variance: np.ndarray, signal: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return the (n_voxels, n_axes) float32 means, for (n, n_axes) atoms and signals of (n_voxels,) noise variance."""
    rows, columns = np.tril_indices(len(atoms))
    count, size = len(mean), len(rows)
    # A power of two as the rows' length would make them all compete for the same part of the cache.
    systems = np.empty((size + len(atoms) + 1, padded(count) + 2 * WIDTH), np.float32)
    systems[:, count:] = 1
    np.matmul(atoms[rows] * atoms[columns], variance.T, out=systems[:size, :count])
    systems[size:-1, :count], systems[-1, :count] = signal.T - atoms @ mean.T, noise
    _solve(systems, len(atoms), count)
    change = systems[size:-1, :count].T @ atoms
    change *= variance
    change += mean
    return change


@lean_kernel
def _solve(systems: np.ndarray, rank: int, count: int) -> None:
    """Solve each of the first ``count`` columns by Cholesky's method, in place.

    A column holds a matrix's lower triangle row by row, the right-hand side, and what is to be added to the diagonal.
    The factor is kept with its diagonal inverted. Taking the right-hand side as one more row substitutes forwards.
    """
    right = rank * (rank + 1) // 2
    for i in range(rank + 1):
        row = i * (i + 1) // 2
        for j in range(min(i + 1, rank)):
            other = j * (j + 1) // 2
            for start in range(0, count, WIDTH):
                entry = load(systems, row + j, start)
                for k in range(j):
                    entry -= load(systems, row + k, start) * load(systems, other + k, start)
                if i == j:
                    entry = 1 / sqrt(larger(entry, 0) + load(systems, right + rank, start))
                else:
                    entry *= load(systems, other + j, start)
                store(systems, row + j, start, entry)
    for i in range(rank - 1, -1, -1):
        for start in range(0, count, WIDTH):
            entry = load(systems, right + i, start)
            for k in range(i + 1, rank):
                entry -= load(systems, k * (k + 1) // 2 + i, start) * load(systems, right + k, start)
            store(systems, right + i, start, entry * load(systems, i * (i + 3) // 2, start))
