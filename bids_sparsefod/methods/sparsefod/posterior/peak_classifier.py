"""What the PEAK network reads of each lobe, to say whether it is a fibre and how far off it may be."""

import numpy as np

from bids_sparsefod.methods.sparsefod.posterior.evidence import SPIKE_WEIGHT, Evidence
from bids_sparsefod.methods.sparsefod.posterior.lobes import Lobes
from bids_sparsefod.methods.sparsefod.voxel import MAX_FIBRES

# The log odds from which a lobe is a peak: two chances in five, since a second fit also misses fibres that are there.
LEAST_LOG_ODDS = -0.4
_USUAL_MOVE = 0.1  # for a lobe that started from no fibre


def sparse_weights(spikes: np.ndarray, lobes: Lobes) -> np.ndarray:
    """Return the (n_voxels, MAX_PEAKS) weight of the spike from which each lobe started, or zero."""
    weights = np.zeros_like(lobes.masses)
    weights[:, :MAX_FIBRES] = spikes[..., SPIKE_WEIGHT]
    return weights


def lobe_features(
    lobes: Lobes, evidence: Evidence, of_voxels: dict[str, np.ndarray], rows: slice
) -> dict[str, np.ndarray]:
    """Return the features of those lobes of the voxels ``rows`` that have mass, given the features of all voxels."""
    masses, spikes = lobes.masses, evidence.spikes[rows]
    voxel, slot = np.nonzero(masses)
    mass, axis, weight = masses[voxel, slot], lobes.axes[voxel, slot], sparse_weights(spikes, lobes)[voxel, slot]
    moved = 1 - np.einsum("ij,ij->i", axis, spikes[voxel, np.minimum(slot, MAX_FIBRES - 1), :SPIKE_WEIGHT]) ** 2
    nearness, heavier = np.einsum("ij,ikj->ik", axis, lobes.axes[voxel]) ** 2, masses[voxel] > mass[:, None]
    lighter = (masses[voxel] > 0) & (masses[voxel] < mass[:, None])
    of_lobes = {
        "mass": mass,
        "fraction": mass * evidence.to_fraction[rows][voxel],
        "relative_mass": mass / masses.max(axis=1)[voxel],
        "total_mass": masses.sum(axis=1)[voxel],
        "tightness": lobes.tightness[voxel, slot],
        "sparse_weight": weight,
        "from_sparse": np.sign(weight),
        "moved": np.where(weight > 0, np.maximum(moved, 0), _USUAL_MOVE),
        "near_heavier": (nearness * heavier).max(axis=1),
        "near_lighter": (nearness * lighter).max(axis=1),
        "rank": heavier.sum(axis=1, dtype=np.float32),
    }
    return {name: values[rows][voxel] for name, values in of_voxels.items()} | evidence.scan_features | of_lobes
