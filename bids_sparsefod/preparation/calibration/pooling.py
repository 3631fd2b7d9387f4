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
from bids_sparsefod.solvers.kernels.lanes import WIDTH, load, new_table, pad, padded, store, total, zeros

TOLERANCE = 3.0  # Standard deviations of the distance between equal voxels over which a weight falls by e.

_COMPONENTS = 8  # principal components of the differences between neighbours, by which voxels are compared
_FACES = 6
_PAIR_WEIGHT = 0.5  # of a neighbour that counts only with its opposite
_FARTHEST = 20.0  # excess distance beyond which a weight is nothing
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
    features: np.ndarray  # (n_voxels, padded _COMPONENTS)
    closeness: np.ndarray  # (26,)
    expected: float  # squared distance between the features of equal voxels, over two
    scale: float


class Pooling:
    """How much each neighbour counts for some voxels, from which their pooled signals follow on demand.

    For a long scan that takes a tenth of the signals' memory. The arguments are those of :func:`pool`, and the
    attributes those of :class:`Pooled`, with the ``neighbours`` and ``steps`` of the voxels' neighbourhood.
    """

    def __init__(
        self, scan: MaskedScan, noise: np.ndarray, rows: np.ndarray | None, tolerance: float | None, compute: Compute
    ) -> None:
        weighted = scan.acquisition.weighted
        self.volumes = np.r_[np.argmin(weighted), np.flatnonzero(weighted)]
        self.acquisition, self.n_unweighted = scan.acquisition.select(self.volumes), int((~weighted).sum())
        self._centres = np.arange(len(scan)) if rows is None else rows.astype(np.int64)
        self.neighbours, self.steps = neighbourhood(scan, slice(None) if rows is None else rows)
        self._signal = scan.signal if len(weighted) >= WIDTH else pad(scan.signal)
        self._columns, self._noise, self._compute = np.cumsum(weighted) * weighted, noise[self._centres], compute
        self._weights = np.zeros(self.neighbours.shape, np.float32)
        self.counts = np.ones(len(self._centres), np.float32)
        if tolerance is not None:
            self._weigh(scan, noise, tolerance)

    def __len__(self) -> int:
        return len(self.counts)

    def signal(self, start: int, stop: int) -> np.ndarray:
        """Return these rows of :attr:`Pooled.signal`."""
        signal = self._average(self._signal, self._columns, slice(start, stop))
        signal /= self._noise[start:stop, None]
        signal[:, 0] /= self.n_unweighted
        return signal

    def average(self, values: np.ndarray) -> np.ndarray:
        """Pool (n_voxels, k) values of the whole scan, and keep their unit."""
        table, columns = pad(values), np.arange(values.shape[1])
        parts = self._compute.map_chunks(lambda *ends: self._average(table, columns, slice(*ends)), len(self))
        return np.concatenate(parts)[:, columns]

    def _weigh(self, scan: MaskedScan, noise: np.ndarray, tolerance: float) -> None:
        projection, importance = _principal_components(scan, noise)
        features = (scan.signal @ projection / noise[:, None]).astype(np.float32)
        scale = tolerance * np.sqrt(2 * importance @ importance)
        likeness = _Likeness(features, closeness(self.steps), importance.sum(), scale)

        def weigh(start: int, stop: int) -> None:
            rows = slice(start, stop)
            _weigh_voxels(self._centres[rows], self.neighbours[rows], likeness, self._weights[rows], self.counts[rows])

        self._compute.map_chunks(weigh, len(self))

    def _average(self, table: np.ndarray, columns: np.ndarray, rows: slice) -> np.ndarray:
        """Pool a table, and add its column ``j`` to column ``columns[j]`` of the result."""
        centres, table = self._centres[rows], table.view()
        table.flags.writeable = False  # A stored scan is read-only, and the other kind would be compiled apart.
        means, scratch = new_table(len(centres), padded(columns.max() + 1)), new_table(1, table.shape[1])
        _pool_voxels(table, centres, self.neighbours[rows], self._weights[rows], columns, means, scratch)
        return means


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
    pooling = Pooling(scan, noise, rows, tolerance, compute)
    signal = new_table(len(pooling), padded(len(pooling.volumes)))
    compute.map_chunks(lambda start, stop: np.copyto(signal[start:stop], pooling.signal(start, stop)), len(signal))
    return Pooled(signal, pooling.counts, pooling.volumes, pooling.acquisition, pooling.n_unweighted)


def _principal_components(scan: MaskedScan, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a padded projection on the principal components of neighbours' differences, and each one's importance.

    The importance is the share of a component's variance that is not noise, and the projection is scaled by its root.
    """
    rows = spread_rows(scan, _SAMPLE)
    neighbours, steps = neighbourhood(scan, rows)
    nearest = neighbours[:, np.argsort(-closeness(steps).round(3), kind="stable")[:_FACES]]
    sample, column = np.nonzero(nearest >= 0)
    differences = (scan.signal[nearest[sample, column]] - scan.signal[rows[sample]]) / noise[rows[sample], None]
    differences = differences.astype(float)
    variances, components = np.linalg.eigh(differences.T @ differences / max(2 * len(sample), 1))
    importance = np.maximum(1 - _NOISE_SHARE / np.maximum(variances[-_COMPONENTS:], _NOISE_SHARE), _LEAST_IMPORTANCE)
    return pad(components[:, -_COMPONENTS:] * np.sqrt(importance)), importance


@lean_kernel
def _pool_voxels(
    table: np.ndarray,
    centres: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    columns: np.ndarray,
    means: np.ndarray,
    scratch: np.ndarray,
) -> None:
    for voxel in range(len(centres)):
        weight_sum = 1.0
        for slot in range(weights.shape[1]):
            weight_sum += weights[voxel, slot]
        for column in range(0, table.shape[1], WIDTH):
            start = min(column, table.shape[1] - WIDTH)  # The table is not padded, so the last lanes overlap.
            even, odd = load(table, centres[voxel], start), zeros()
            for slot in range(0, weights.shape[1], 2):  # An absent neighbour has no weight.
                even += load(table, max(neighbours[voxel, slot], 0), start) * weights[voxel, slot]
                odd += load(table, max(neighbours[voxel, slot + 1], 0), start) * weights[voxel, slot + 1]
            store(scratch, 0, start, (even + odd) * (1 / weight_sum))
        for column in range(len(columns)):
            means[voxel, columns[column]] += scratch[0, column]


@lean_kernel
def _weigh_voxels(
    centres: np.ndarray, neighbours: np.ndarray, likeness: _Likeness, weights: np.ndarray, counts: np.ndarray
) -> None:
    for voxel in range(len(centres)):
        weight_sum, squares = 1.0, 1.0
        for slot in range(neighbours.shape[1]):
            row, opposite = neighbours[voxel, slot], neighbours[voxel, -1 - slot]
            if row >= 0:
                weight = likeness.closeness[slot] * _weight(centres[voxel], row, opposite, likeness)
                weights[voxel, slot], weight_sum, squares = weight, weight_sum + weight, squares + weight * weight
        counts[voxel] = weight_sum * weight_sum / squares


@lean_kernel
def _weight(centre: int, neighbour: int, opposite: int, likeness: _Likeness) -> float:
    alone = paired = zeros()
    for start in range(0, likeness.features.shape[1], WIDTH):
        own = load(likeness.features, centre, start)
        gap = load(likeness.features, neighbour, start) - own
        mean_gap = (gap + load(likeness.features, max(opposite, 0), start) - own) * 0.5
        alone, paired = alone + gap * gap, paired + mean_gap * mean_gap
    # The gap to one voxel has twice the variance of the noise, and that to the mean of two has 1.5 times.
    excess = max(total(alone) / 2 - likeness.expected, 0.0) / likeness.scale
    if opposite >= 0:
        excess = min(excess, max(total(paired) / 1.5 - likeness.expected, 0.0) / likeness.scale - np.log(_PAIR_WEIGHT))
    return np.exp(-excess) if excess < _FARTHEST else 0.0
