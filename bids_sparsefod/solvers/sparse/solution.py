"""Sparse storage for the solutions of many small problems, and the threaded loop that fills it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

CHUNK = 512  # Rows that are dense at a time; a few such arrays stay in the processor's cache.


@dataclass(frozen=True, eq=False)
class Solution:
    """Non-negative coefficients, one row a problem, as compressed sparse rows.

    Attributes
    ----------
    offsets : (n_rows + 1,) int64 array
        Row ``r`` owns entries ``offsets[r]:offsets[r + 1]``.
    columns : (n_entries,) int32 array
    values : (n_entries,) float64 array
        Positive.
    converged : (n_rows,) bool array
    """

    offsets: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    converged: np.ndarray
    n_columns: int

    def __len__(self) -> int:
        return len(self.converged)

    @classmethod
    def from_dense(cls, x: np.ndarray, converged: np.ndarray | bool = True) -> "Solution":
        """Keep the positive entries of an (n_rows, n_columns) array."""
        n_rows, n_columns = x.shape
        entries = np.flatnonzero(x > 0)
        offsets = np.searchsorted(entries, n_columns * np.arange(n_rows + 1))
        columns = (entries % n_columns).astype(np.int32)
        return cls(offsets, columns, x.ravel()[entries], np.full(n_rows, converged), n_columns)

    def dense(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return rows ``start:stop`` as a new float64 array."""
        offsets = self.offsets[start : None if stop is None else stop + 1]
        entries = slice(offsets[0], offsets[-1])
        x = np.zeros((len(offsets) - 1, self.n_columns))
        x[np.repeat(np.arange(len(x)), np.diff(offsets)), self.columns[entries]] = self.values[entries]
        return x


def solve_in_chunks(
    task: Callable[[slice, np.ndarray], np.ndarray],
    shape: tuple[int, int],
    *,
    start: Solution | None = None,
    compute: Compute = SERIAL,
    label: str | None = None,
) -> Solution:
    """Gather a solution of ``shape`` from ``task(rows, x)``.

    The task overwrites the dense ``x``, which arrives as those rows of ``start`` or as zeros, and returns which of
    its rows converged.
    """
    n_rows, n_columns = shape

    def solve(first: int, stop: int) -> Solution:
        x = np.zeros((stop - first, n_columns)) if start is None else start.dense(first, stop)
        converged = task(slice(first, stop), x)
        return Solution.from_dense(x, converged)

    parts = compute.map_chunks(solve, n_rows, chunk=CHUNK, label=label)
    if not parts:
        return Solution.from_dense(np.zeros(shape))
    return Solution(
        np.concatenate([[0], *(np.diff(part.offsets) for part in parts)]).cumsum(),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.converged for part in parts]),
        n_columns,
    )
