"""The slices across one axis of a grid."""

import numpy as np


def slice_numbers(mask: np.ndarray, axis: int) -> np.ndarray:
    """Return the slice in which each voxel of a mask lies."""
    return np.broadcast_to(np.indices(mask.shape, sparse=True)[axis], mask.shape)[mask]


def inner_voxels(region: np.ndarray, axis: int) -> np.ndarray:
    """Return the voxels of an (x, y, z) bool region that have all their neighbours within the slice in it too."""
    for along in {0, 1, 2} - {axis}:
        lines, region = np.moveaxis(region, along, 0), region.copy()
        eroded = np.moveaxis(region, along, 0)
        eroded[1:] &= lines[:-1]
        eroded[:-1] &= lines[1:]
    return region
