"""Operations on short vectors, for kernels. At these sizes a call to BLAS costs more than the arithmetic."""

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import lean_kernel


@lean_kernel
def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Return the inner product over the length of ``first``."""
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@lean_kernel
def normalise(vector: np.ndarray) -> None:
    """Scale to unit length, in place."""
    scale = 1 / np.sqrt(dot(vector, vector))
    for index in range(len(vector)):
        vector[index] *= scale
