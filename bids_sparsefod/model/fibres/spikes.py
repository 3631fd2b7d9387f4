"""Sums over each voxel's spikes."""

import numpy as np

from bids_sparsefod.model.fibres.fit import FibreFit


def sum_by_voxel(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Add up (n_spikes, ...) values into (n_voxels, ...), given the offsets of a run of voxels that own just those."""
    sums = np.zeros((len(offsets) - 1, *values.shape[1:]), values.dtype)
    occupied = np.diff(offsets) > 0
    sums[occupied] = np.add.reduceat(values, offsets[:-1][occupied] - offsets[0])
    return sums


def fibre_weight(fit: FibreFit) -> np.ndarray:
    """Return the (n_voxels,) fraction of S0 that all of a voxel's fibres have."""
    if fit.harmonics is None:
        return sum_by_voxel(fit.weights, fit.offsets)
    return fit.harmonics[:, 0] * np.float32(np.sqrt(4 * np.pi))


def total_weight(fit: FibreFit) -> np.ndarray:
    """Return the (n_voxels,) divisor that turns a fit's weights into volume fractions; one where the fit is empty."""
    total = fibre_weight(fit) + fit.isotropic.sum(axis=1)
    return np.where(total > 0, total, 1)
