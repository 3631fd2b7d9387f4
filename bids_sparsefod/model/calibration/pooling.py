"""Each voxel's signal averaged with those neighbours that hold the same tissue.

A neighbour counts if it differs by no more than noise would explain. Two opposite neighbours also count if their mean
does, which lets bends and partial-volume ramps be pooled without bias. Edges and thin bundles stay sharp.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.scan.neighbours import closeness, neighbourhood, spread_rows
from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.kernels.lanes import WIDTH, load, pad, padded, total

TOLERANCE = 1.5  # Standard deviations of the distance between equal voxels over which a weight falls by e.

_PAIR_WEIGHT = 0.5
_SAMPLE = 2000  # voxels from which the signal's variation is learned
_NOISE_SHARE = 0.8  # of a component's variance; below one because magnitudes near the floor vary less
_LEAST_IMPORTANCE = 0.05


@dataclass(frozen=True, eq=False)
class Pooled:
    """Mean magnitudes, in units of the local noise level.

    Attributes
    ----------
    signal : (n_voxels, padded) float32 array
        The mean b=0, then the weighted volumes, then zeros up to whole lanes.
    counts : (n_voxels,) float32 array
        The number of voxels whose plain mean would be as precise.
    volumes : array
        The scan's volume for each column in use; for the first column, its first b=0.
    acquisition : Acquisition
        Of those volumes.
    n_unweighted : int
        How many volumes the first column stands for.
    """

    signal: np.ndarray
    counts: np.ndarray
    volumes: np.ndarray
    acquisition: Acquisition
    n_unweighted: int


class _Likeness(NamedTuple):
    features: np.ndarray  # (n_voxels, WIDTH)
    closeness: np.ndarray  # (26,)
    expected: float  # squared distance between the features of equal voxels, over two
    scale: float


def pool(
    scan: MaskedScan,
    noise: np.ndarray,
    *,
    rows: np.ndarray | None = None,
    tolerance: float | None = TOLERANCE,
    compute: Compute = SERIAL,
) -> Pooled:
    """Pool the voxels ``rows``, by default all, given each voxel's noise level in the scan's intensity units.

    A tolerance of None takes each voxel alone.
    """
    centres = np.arange(len(scan)) if rows is None else rows.astype(np.int64)
    neighbours, steps = neighbourhood(scan, centres)
    if tolerance is None:
        neighbours, tolerance = np.full_like(neighbours, -1), TOLERANCE
    projection, importance = _telling_components(scan, noise)
    features = (scan.signal @ projection / noise[:, None]).astype(np.float32)
    likeness = _Likeness(features, closeness(steps), importance.sum(), tolerance * np.sqrt(2 * importance @ importance))
    weighted = scan.acquisition.weighted
    volumes = np.r_[np.argmin(weighted), np.flatnonzero(weighted)]
    signal = np.zeros((len(centres), padded(len(volumes))), np.float32)
    counts = np.empty(len(centres), np.float32)

    def pool_chunk(start: int, stop: int) -> None:
        chunk, means = slice(start, stop), np.zeros((stop - start, len(weighted)), np.float32)
        _pool_voxels(scan.signal, centres[chunk], neighbours[chunk], likeness, means, counts[chunk])
        means /= noise[centres[chunk], None]
        signal[chunk, 0], signal[chunk, 1 : len(volumes)] = means[:, ~weighted].mean(axis=1), means[:, weighted]

    compute.map_chunks(pool_chunk, len(centres))
    return Pooled(signal, counts, volumes, scan.acquisition.select(volumes), int((~weighted).sum()))


def _telling_components(scan: MaskedScan, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an (n_volumes, WIDTH) projection on the ways in which neighbours differ, and each one's importance.

    The importance is the share of a component's variance that is not noise, and the projection is scaled by its root.
    """
    rows = spread_rows(scan, _SAMPLE)
    neighbours, steps = neighbourhood(scan, rows)
    nearest = neighbours[:, np.argsort(-closeness(steps).round(3), kind="stable")[:6]]
    sample, column = np.nonzero(nearest >= 0)
    differences = (scan.signal[nearest[sample, column]] - scan.signal[rows[sample]]) / noise[rows[sample], None]
    variances, components = np.linalg.eigh(differences.T.astype(float) @ differences / max(2 * len(sample), 1))
    importance = np.maximum(1 - _NOISE_SHARE / np.maximum(variances[-WIDTH:], _NOISE_SHARE), _LEAST_IMPORTANCE)
    return pad(components[:, -WIDTH:] * np.sqrt(importance)), importance


@lean_kernel
def _pool_voxels(
    signal: np.ndarray,
    centres: np.ndarray,
    neighbours: np.ndarray,
    likeness: _Likeness,
    means: np.ndarray,
    counts: np.ndarray,
) -> None:
    for voxel, centre in enumerate(centres):
        mean, weights, squares = means[voxel], 1.0, 1.0
        for slot, row in enumerate(neighbours[voxel]):
            if row >= 0:
                weight = likeness.closeness[slot] * _weight(centre, row, neighbours[voxel, -1 - slot], likeness)
                weights, squares = weights + weight, squares + weight**2
                for volume in range(len(mean)):
                    mean[volume] += np.float32(weight) * signal[row, volume]
        for volume in range(len(mean)):
            mean[volume] = (mean[volume] + signal[centre, volume]) / weights
        counts[voxel] = weights**2 / squares


@lean_kernel
def _weight(centre: int, neighbour: int, opposite: int, likeness: _Likeness) -> float:
    own = load(likeness.features, centre, 0)
    gap = load(likeness.features, neighbour, 0) - own
    excess = max(total(gap * gap) / 2 - likeness.expected, 0.0) / likeness.scale
    if opposite >= 0:
        gap = (gap + load(likeness.features, opposite, 0) - own) * 0.5
        excess = min(
            excess, max(total(gap * gap) / 1.5 - likeness.expected, 0.0) / likeness.scale - np.log(_PAIR_WEIGHT)
        )
    return np.exp(-excess) if excess < 20 else 0.0
