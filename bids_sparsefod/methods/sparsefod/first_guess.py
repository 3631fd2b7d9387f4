"""A first set of fibres for every voxel, by structured sparsity with its penalty set from the noise.

Its convex steps settle whole regions at once, which choices made voxel by voxel cannot.
"""

import numpy as np

from bids_sparsefod.methods.dictionary.grid import angular_neighbours, is_fibre_atom, to_fibre_fit
from bids_sparsefod.methods.sparsefod.voxel import MAX_FIBRES, VOXEL
from bids_sparsefod.model.calibration.pooling import Pooled
from bids_sparsefod.model.fibres.dictionary import Dictionary
from bids_sparsefod.model.fibres.peaks import find_peaks
from bids_sparsefod.model.fibres.spikes import total_weight
from bids_sparsefod.solvers.kernels.compute import Compute
from bids_sparsefod.solvers.sparse.neighbourhood import neighbourhood_mean
from bids_sparsefod.solvers.sparse.nonnegative import RowWeights, solve_nonnegative
from bids_sparsefod.solvers.sparse.solution import Solution

_PENALTY = 4.0  # noise variances for each fibre
_STABILISER = 0.05  # of the b=0 signal
_NEIGHBOURHOOD_DEGREES = 18.0


def first_guess(
    pooled: Pooled, dictionary: Dictionary, neighbours: np.ndarray, rounds: int, compute: Compute
) -> np.ndarray:
    """Return an (n_voxels,) VOXEL array. The dictionary's rows are those of the pooled signal."""
    targets = pooled.signal[:, : len(pooled.acquisition)]
    near_atoms, penalty = angular_neighbours(dictionary, _NEIGHBOURHOOD_DEGREES), _PENALTY * is_fibre_atom(dictionary)

    def weights_from(last: Solution) -> RowWeights:
        def weights(rows: slice) -> np.ndarray:
            support = neighbourhood_mean(last, neighbours, near_atoms, rows) + _STABILISER * targets[rows, :1]
            support *= pooled.counts[rows, None]
            return np.divide(penalty, support, out=support)

        return weights

    solution = solve_nonnegative(dictionary.atoms, targets, compute=compute, label="Fitting on the grid")
    for _ in range(rounds):
        solution = solve_nonnegative(
            dictionary.atoms, targets, penalty=weights_from(solution), start=solution, compute=compute
        )
    fit = to_fibre_fit(solution, dictionary)
    peaks = find_peaks(fit, compute).vectors[:, :MAX_FIBRES]
    shares = np.linalg.norm(peaks, axis=2)

    voxels = np.zeros(len(fit), VOXEL)
    voxels["count"] = np.count_nonzero(shares, axis=1)
    voxels["axes"] = peaks / np.where(shares > 0, shares, 1)[..., None]
    voxels["weights"] = shares * total_weight(fit)[:, None]
    voxels["grey"], voxels["free"] = fit.isotropic.T
    voxels["anisotropy"] = voxels["diffusivity"] = voxels["grey_diffusivity"] = 1
    return voxels
