"""From a voxel's FOD to its peaks.

An FOD is divided into wide lobes. The SPLIT network says where sharp ones would be nearer the truth, and there it is
divided again. The PEAK network then says which lobes are fibres.
"""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.methods.sparsefod.axes import N_AXES, TO_HARMONICS
from bids_sparsefod.methods.sparsefod.networks.declaration import PEAK, SPLIT
from bids_sparsefod.methods.sparsefod.networks.layers import Weights
from bids_sparsefod.methods.sparsefod.posterior.evidence import Evidence
from bids_sparsefod.methods.sparsefod.posterior.mixture import Lobes, Mixture, fit_lobes
from bids_sparsefod.methods.sparsefod.posterior.tissue import TAPERED_BASIS

# The log odds from which a lobe is a peak: two chances in five, since a second fit also misses fibres that are there.
LEAST_LOG_ODDS = -0.4
WIDE = Mixture(apart=0.62, sharpness=(5.0,) * 7)
SHARP = Mixture(apart=0.8, sharpness=(22.0,) * 6 + (6.0,) * 2)  # The last steps close a split that the FOD lacks.
_SEED_FIBRE = 0.1  # mass from which the seed has a fibre in a lobe
_USUAL_MOVE = 0.1  # for a lobe in which it has none
_TO_WRITTEN = (TO_HARMONICS.T @ TAPERED_BASIS).astype(np.float32)


class Voxels(NamedTuple):
    """What the lobes of n voxels are found from, as float32 arrays."""

    fods: np.ndarray  # (n, N_AXES): as they are written, less their isotropic part
    seeds: np.ndarray  # (n, N_AXES)
    to_fraction: np.ndarray  # (n,), as in Evidence
    features: dict[str, np.ndarray]  # (n,) each
    scan_features: dict[str, np.ndarray]  # (1,) each


def take_voxels(fods: np.ndarray, features: dict[str, np.ndarray], evidence: Evidence, rows: slice) -> Voxels:
    """Return some voxels, given what ``posterior_mean`` found for all."""
    values = fods[rows] @ _TO_WRITTEN
    floor = np.partition(values, N_AXES // 2, axis=1)[:, : N_AXES // 2].mean(axis=1, keepdims=True)
    own = {name: each[rows] for name, each in features.items()}
    seeds = evidence.seed[rows].toarray()
    return Voxels(np.maximum(values - floor, 0), seeds, evidence.to_fraction[rows], own, evidence.scan_features)


def find_lobes(voxels: Voxels, weights: Weights) -> Lobes:
    lobes = fit_lobes(voxels.fods, voxels.seeds, WIDE)
    asked = heaviest_lobes(lobes)
    rows = np.flatnonzero(asked.any(axis=1))[SPLIT(weights, lobe_inputs(lobes, voxels, asked), np)["log_odds"][0] > 0]
    for wide, sharp in zip(lobes, fit_lobes(voxels.fods[rows], voxels.seeds[rows], SHARP), strict=True):
        wide[rows] = sharp
    return lobes


def heaviest_lobes(lobes: Lobes) -> np.ndarray:
    """Return the (n, MAX_PEAKS) mask of the lobe that speaks for each voxel, if it has any."""
    return (lobes.masses.argmax(axis=1)[:, None] == np.arange(lobes.masses.shape[1])) & (lobes.masses > 0)


def judge_lobes(lobes: Lobes, voxels: Voxels, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    """Return each lobe's share of its voxel's fibres, or zero if it is no peak, and its 90% cone in degrees."""
    present = lobes.masses > 0
    verdicts = PEAK(weights, lobe_inputs(lobes, voxels, present), np)
    # The FOD alone would shrink every fibre that is in doubt.
    shares, cones = (lobes.masses + lobes.seed_masses) * present, np.zeros_like(lobes.masses)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), np.finfo(np.float32).tiny)
    shares[present] *= verdicts["log_odds"][0] > LEAST_LOG_ODDS
    cones[present] = np.exp(np.minimum(verdicts["log_cone"][0], np.log(np.float32(90))))
    return shares, cones


def lobe_inputs(lobes: Lobes, voxels: Voxels, chosen: np.ndarray) -> np.ndarray:
    """Return what SPLIT and PEAK read of the lobes that are ``chosen`` by an (n, MAX_PEAKS) mask."""
    voxel, mass, seed_mass = np.nonzero(chosen)[0], lobes.masses[chosen], lobes.seed_masses[chosen]
    others = np.ascontiguousarray(lobes.masses[voxel].T)  # NumPy reduces a short first axis much faster than a last.
    nearness = np.einsum("ij,ikj->ki", lobes.axes[chosen], lobes.axes[voxel], order="C") ** 2
    heavier, lighter = others > mass, (others > 0) & (others < mass)
    from_seed = np.minimum(seed_mass / _SEED_FIBRE, 1)
    of_lobes = {
        "mass": mass,
        "fraction": mass * voxels.to_fraction[voxel],
        "relative_mass": mass / others.max(axis=0),
        "total_mass": others.sum(axis=0),
        "tightness": lobes.tightness[chosen],
        "sparse_weight": seed_mass,
        "from_sparse": from_seed,
        "moved": _USUAL_MOVE + from_seed * (lobes.moved[chosen] - _USUAL_MOVE),
        "near_heavier": (nearness * heavier).max(axis=0),
        "near_lighter": (nearness * lighter).max(axis=0),
        "rank": heavier.sum(axis=0, dtype=np.float32),
    }
    of_voxels = {name: values[voxel] for name, values in voxels.features.items()}
    return PEAK.inputs(of_voxels | voxels.scan_features | of_lobes, np)
