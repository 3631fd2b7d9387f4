"""Which lobes are fibres, and how far off each may be.

A small network judges each lobe. It was fitted to tell whether a fit to other volumes of the same brain, or a phantom's
truth, has a fibre there, and at what angle.
"""

from typing import Any

import numpy as np

from bids_sparsefod.methods.sparsefod.posterior.evidence import ATTENUATION, MISFIT, NOISE, Evidence
from bids_sparsefod.methods.sparsefod.posterior.lobes import Lobes
from bids_sparsefod.methods.sparsefod.voxel import MAX_FIBRES

# The log odds from which a lobe is a peak: two chances in five, since a second fit also misses fibres that are there.
LEAST_ODDS = -0.4


def sparse_weights(spikes: np.ndarray, lobes: Lobes) -> np.ndarray:
    """Return the (n_voxels, MAX_PEAKS) weight of the spike from which each lobe started, or zero."""
    weights = np.zeros_like(lobes.masses)
    weights[:, :MAX_FIBRES] = spikes[:, 3::4]
    return weights


def describe_lobes(lobes: Lobes, evidence: Evidence, rows: slice) -> np.ndarray:
    """Return (n_lobes, 19) features of those lobes of the voxels ``rows`` that have mass."""
    masses, spikes = lobes.masses, evidence.spikes[rows]
    voxel, slot = np.nonzero(masses)
    mass, axis, weight = masses[voxel, slot], lobes.axes[voxel, slot], sparse_weights(spikes, lobes)[voxel, slot]
    spike = np.minimum(slot, MAX_FIBRES - 1)
    moved = 1 - np.einsum("ij,ij->i", axis, spikes.reshape(len(masses), -1, 4)[voxel, spike, :3]) ** 2
    cosines, heavier = np.abs(np.einsum("ij,ikj->ik", axis, lobes.axes[voxel])), masses[voxel] > mass[:, None]
    lighter = (masses[voxel] > 0) & (masses[voxel] < mass[:, None])
    traits = evidence.traits[rows][voxel]
    columns = [
        np.log(mass + 0.01) + 1.5,
        np.log(mass * evidence.to_fraction[rows][voxel] + 0.01) + 1.5,
        np.log(mass / masses.max(axis=1)[voxel] + 0.02),
        np.log(masses.sum(axis=1)[voxel] + 0.02),
        10 * (lobes.tightness[voxel, slot] - 0.88),
        np.log(weight + 0.05) + 1,
        weight > 0,
        0.5 * np.log(np.where(weight > 0, np.maximum(moved, 0), 0.1) + 1e-3) + 2,
        2 * (cosines * heavier).max(axis=1) ** 2,
        2 * (cosines * lighter).max(axis=1) ** 2,
        heavier.sum(axis=1),
        traits[:, NOISE] + 2,
        traits[:, ATTENUATION],
        traits[:, MISFIT],
        *evidence.scan_traits,
    ]
    return np.stack(np.broadcast_arrays(*columns), axis=1, dtype=np.float32)


def judge(features: Any, constants: dict[str, Any]) -> tuple[Any, Any]:
    """Return each lobe's log odds of being a fibre, and the logarithm of its 90% cone's half-angle in degrees."""
    hidden = features @ constants["lobe_in"] + constants["lobe_in_bias"]
    outputs = hidden / (1 + hidden**2) ** 0.5 @ constants["lobe_out"] + constants["lobe_out_bias"]
    return outputs[:, 0], outputs[:, 1]
