"""From a fit's spikes to distinct fibres."""

from dataclasses import dataclass

import numpy as np

from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.spikes import fibre_weight, total_weight
from bids_sparsefod.solvers.kernels.compiled import kernel, lean_kernel
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

MAX_PEAKS = 5
CLUSTER_DEGREES = 25.0  # Grid spikes this close to a peak belong to it.
RELATIVE_THRESHOLD = 0.2  # Of the voxel's longest peak.
SMALLEST_FRACTION = 0.05  # Below this, a cluster in free water or grey matter is noise.

_CENTRING_STEPS = 3


@dataclass(frozen=True, eq=False)
class Peaks:
    """Each voxel's fibres.

    Attributes
    ----------
    vectors : (n_voxels, MAX_PEAKS, 3) float32 array
        In world axes, longest first; the length is the volume fraction. Zero where absent.
    fractions : (n_voxels, 3) float32 array
        Fibre, grey-matter-like and free-water fractions, which sum to one. The first counts every spike, also those
        that made no peak.
    uncertainty : (n_voxels, MAX_PEAKS) float32 array, optional
        In degrees, as in :class:`~bids_sparsefod.model.fibres.fit.FibreFit`. Zero where absent.
    """

    vectors: np.ndarray
    fractions: np.ndarray
    uncertainty: np.ndarray | None = None

    @property
    def counts(self) -> np.ndarray:
        """(n_voxels,) uint8 number of peaks."""
        return self.vectors.any(axis=2).sum(axis=1, dtype=np.uint8)


def find_peaks(fit: FibreFit, compute: Compute = SERIAL) -> Peaks:
    """Return a resolved fit's spikes as they are, or the weighted mean axes of the clusters of a fit on a grid."""
    total = total_weight(fit)
    shares = fit.weights / np.repeat(total, np.diff(fit.offsets))
    fractions = (np.column_stack([fibre_weight(fit), fit.isotropic]) / total[:, None]).astype(np.float32)
    if not fit.resolved:
        return Peaks(_cluster_peaks(fit, shares, compute), fractions)
    spikes = _longest_first(fit)
    vectors = _gather(fit.axes * shares[:, None], spikes)
    return Peaks(vectors, fractions, None if fit.uncertainty is None else _gather(fit.uncertainty, spikes))


def _longest_first(fit: FibreFit) -> np.ndarray:
    """Return the (n_voxels, MAX_PEAKS) numbers of each voxel's spikes, by falling weight; -1 where absent."""
    counts = np.diff(fit.offsets)
    slots = np.arange(counts.max(initial=MAX_PEAKS))
    spikes = np.where(slots < counts[:, None], fit.offsets[:-1, None] + slots, -1)
    order = np.argsort(np.append(-fit.weights, np.inf)[spikes], axis=1, kind="stable")
    return np.take_along_axis(spikes, order[:, :MAX_PEAKS], axis=1)


def _gather(values: np.ndarray, spikes: np.ndarray) -> np.ndarray:
    """Return float32 ``values[spikes]``, with zeros for -1."""
    return np.concatenate([values, np.zeros((1, *values.shape[1:]))], dtype=np.float32).take(spikes, axis=0)


def _cluster_peaks(fit: FibreFit, shares: np.ndarray, compute: Compute) -> np.ndarray:
    vectors = np.zeros((len(fit), MAX_PEAKS, 3), np.float32)
    cone = np.cos(np.radians(CLUSTER_DEGREES))

    def cluster(start: int, stop: int) -> None:
        offsets = fit.offsets[start : stop + 1]
        spikes = slice(offsets[0], offsets[-1])
        axes, unclaimed = fit.axes[spikes].astype(np.float64), shares[spikes].astype(np.float64)
        found = np.zeros((stop - start, MAX_PEAKS, 3))
        _cluster_voxels(offsets - offsets[0], axes, unclaimed, cone, found)
        lengths = np.linalg.norm(found, axis=2, keepdims=True)
        found *= lengths >= np.maximum(RELATIVE_THRESHOLD * lengths.max(axis=1, keepdims=True), SMALLEST_FRACTION)
        vectors[start:stop] = np.take_along_axis(found, np.argsort(-lengths, axis=1, kind="stable"), axis=1)

    compute.map_chunks(cluster, len(fit))
    return vectors


@kernel
def _cluster_voxels(offsets: np.ndarray, axes: np.ndarray, weights: np.ndarray, cone: float, found: np.ndarray) -> None:
    """Take clusters out of ``weights`` one by one, the heaviest cone first."""
    for voxel in range(len(found)):
        spikes = slice(offsets[voxel], offsets[voxel + 1])
        for peak in range(found.shape[1]):
            seed = heaviest_cone(axes[spikes], weights[spikes], cone)
            if seed < 0:
                break
            claim_cluster(axes[spikes], weights[spikes], seed, cone, found[voxel, peak])


@lean_kernel
def heaviest_cone(axes: np.ndarray, weights: np.ndarray, cone: float) -> int:
    """Return the spike with the most weight around it, nearer spikes counting for more; -1 if none is left."""
    seed, heaviest = -1, 0.0
    for i in range(len(weights)):
        if weights[i] > 0:
            mass = 0.0
            for j in range(len(weights)):
                cosine = axes[i, 0] * axes[j, 0] + axes[i, 1] * axes[j, 1] + axes[i, 2] * axes[j, 2]
                mass += weights[j] * max(abs(cosine) - cone, 0.0)
            if mass > heaviest:
                seed, heaviest = i, mass
    return seed


@lean_kernel
def claim_cluster(axes: np.ndarray, weights: np.ndarray, seed: int, cone: float, peak: np.ndarray) -> None:
    """Centre a cone on the mean of the spikes in it, write that mean times their weight, and zero their weights."""
    x, y, z, mass = axes[seed, 0], axes[seed, 1], axes[seed, 2], 0.0
    for step in range(_CENTRING_STEPS):
        sum_x = sum_y = sum_z = mass = 0.0
        for j in range(len(weights)):
            cosine = x * axes[j, 0] + y * axes[j, 1] + z * axes[j, 2]
            if abs(cosine) >= cone:
                signed = weights[j] if cosine > 0 else -weights[j]
                sum_x += signed * axes[j, 0]
                sum_y += signed * axes[j, 1]
                sum_z += signed * axes[j, 2]
                mass += weights[j]
                if step == _CENTRING_STEPS - 1:
                    weights[j] = 0.0
        length = np.sqrt(sum_x**2 + sum_y**2 + sum_z**2)
        x, y, z = sum_x / length, sum_y / length, sum_z / length
    peak[0], peak[1], peak[2] = mass * x, mass * y, mass * z
