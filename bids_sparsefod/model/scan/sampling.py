"""Samples of voxels that rounding cannot reshuffle.

Each voxel's lot depends on its place in the grid alone. Were it to depend on its place in a list, one voxel more or
fewer at a mask's edge would change the whole sample, and with it every estimate.
"""

import numpy as np

# Multiples of irrational numbers, less their whole parts, spread evenly. These are the powers of 1 / g for g^4 = g + 1,
# which spread best in three dimensions, and the roots of primes.
_TO_LOT = 1.2207440846057595 ** -np.arange(1.0, 4)
_TO_OFFSETS = np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])


def some_of(indices: np.ndarray, count: int) -> np.ndarray:
    """Return the rows, in order, of up to ``count`` of (n, 3) voxel indices, from all over their region."""
    if len(indices) <= count:
        return np.arange(len(indices))
    lots = indices @ _TO_LOT
    return np.sort(np.argpartition(lots - np.floor(lots), count)[:count])


def off_grid(indices: np.ndarray) -> np.ndarray:
    """Move each of (..., 3) voxel indices to some point within its voxel."""
    offsets = indices @ _TO_OFFSETS
    return indices + offsets - np.rint(offsets)
