"""The cone round each fibre that holds the true one nine times in ten.

The posterior's curvature describes a voxel whose set of fibres is right. Two allowances, sized on simulated phantoms,
cover the sets that are not.
"""

import numpy as np

from bids_sparsefod.methods.sparsefod.priors import Priors
from bids_sparsefod.model.calibration.pooling import Pooled

_CONE_90 = np.log(10)  # A 2-D normal holds 90% within this many times its summed variance, in squared radius.
_VOLUMES_PER_FIBRE = 8.0  # At this few, other sets of fibres fit as well, and the cone doubles.
_HIDDEN_FIBRE = np.radians(7.0)  # Among crossings, a peak may stand for two close fibres.
_NARROWEST = np.radians(0.7)


def cone_degrees(voxels: np.ndarray, pooled: Pooled, neighbours: np.ndarray, priors: Priors) -> np.ndarray:
    """Return (n_voxels, MAX_FIBRES) half-angles for a VOXEL array; those of absent fibres mean nothing."""
    counts, n_weighted = voxels["count"], len(pooled.acquisition) - 1
    ambiguity = 1 + (_VOLUMES_PER_FIBRE * counts / n_weighted) ** 2
    full_pooling = pooled.counts ** (priors.pooling_gain - 1)  # The fit discounts pooling on purpose.
    variance = voxels["angular_variance"] * (ambiguity**2 * full_pooling)[:, None]
    crossing = np.append(counts > 1, False)  # The last entry answers for absent neighbours.
    crossings = (crossing[neighbours].sum(axis=1) + crossing[:-1]) / ((neighbours >= 0).sum(axis=1) + 1)
    cone = np.sqrt(_CONE_90 * variance + (_HIDDEN_FIBRE**2 * crossings + _NARROWEST**2)[:, None])
    return np.minimum(np.degrees(cone), 90).astype(np.float32)
