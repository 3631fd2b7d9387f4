"""The neighbourhood mean from which structured sparsity takes its weights, computed from sparse rows."""

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import kernel
from bids_sparsefod.solvers.sparse.solution import Solution


def neighbourhood_mean(
    solution: Solution, row_neighbours: np.ndarray, column_neighbours: np.ndarray, rows: slice
) -> np.ndarray:
    """Sum the solution over each entry's neighbouring columns, and average that over its row and the rows next to it.

    Parameters
    ----------
    row_neighbours : (n_rows, k) int32 array
        Each row's neighbours, itself left out; -1 where there is none.
    column_neighbours : (n_columns, l) int32 array
        Each column's neighbours, itself included, padded at the end with -1. The relation must be symmetric.

    Returns
    -------
    (rows, n_columns) float64 array
    """
    neighbours = row_neighbours[rows]
    mean = np.zeros((len(neighbours), solution.n_columns))
    _spread(solution.offsets, solution.columns, solution.values, rows.start, neighbours, column_neighbours, mean)
    return mean


@kernel
def _spread(
    offsets: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    first_row: int,
    row_neighbours: np.ndarray,
    column_neighbours: np.ndarray,
    mean: np.ndarray,
) -> None:
    total = np.zeros(mean.shape[1])
    for row in range(len(mean)):
        n_rows = 0
        for slot in range(-1, row_neighbours.shape[1]):
            source = first_row + row if slot < 0 else row_neighbours[row, slot]
            if source >= 0:
                n_rows += 1
                for entry in range(offsets[source], offsets[source + 1]):
                    total[columns[entry]] += values[entry]
        for column in range(len(total)):
            if total[column] > 0:
                for slot in range(column_neighbours.shape[1]):
                    if column_neighbours[column, slot] < 0:
                        break
                    mean[row, column_neighbours[column, slot]] += total[column] / n_rows
                total[column] = 0.0
