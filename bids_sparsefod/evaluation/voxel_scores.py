"""The compiled loop that compares two sets of peaks in each voxel."""

import math

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import kernel
from bids_sparsefod.solvers.transport import transport_cost

CONE_DEGREES = 20.0
COLUMNS = (
    "success",
    "exact",
    "matched",
    "nearest",
    "false_positives",
    "false_negatives",
    "fraction_error",
    "emd_orientation",
    "emd_total",
    "emd_sparsity",
)
_SUCCESS, _EXACT, _MATCHED, _NEAREST, _POSITIVES, _NEGATIVES, _FRACTION, _ORIENTATION, _TOTAL, _SPARSITY = range(10)
_CONE = math.radians(CONE_DEGREES)
_RIGHT_ANGLE = math.pi / 2


@kernel
def score_voxels(estimate: np.ndarray, reference: np.ndarray, scores: np.ndarray) -> None:
    """Fill (n, len(COLUMNS)) ``scores`` from two (n, k, 3) float64 arrays of peaks, absent ones being zeros."""
    found_axes, found_sizes = np.empty((estimate.shape[1], 3)), np.empty(estimate.shape[1])
    true_axes, true_sizes = np.empty((reference.shape[1], 3)), np.empty(reference.shape[1])
    angles = np.empty((len(true_sizes), len(found_sizes)))
    for voxel in range(len(scores)):
        found = found_sizes[: _split(estimate[voxel], found_axes, found_sizes)]
        true = true_sizes[: _split(reference[voxel], true_axes, true_sizes)]
        for i in range(len(true)):
            for j in range(len(found)):
                angles[i, j] = _angle(true_axes[i], found_axes[j])
        _score_cones(angles, len(true), len(found), scores[voxel])
        _score_earth_movers(angles, true, found, scores[voxel])
        _score_pairs(angles, true, found, scores[voxel])


@kernel
def _split(peaks: np.ndarray, axes: np.ndarray, sizes: np.ndarray) -> int:
    """Store the present peaks' unit axes and lengths, and return their count."""
    count = 0
    for peak in range(len(peaks)):
        size = math.sqrt(peaks[peak, 0] ** 2 + peaks[peak, 1] ** 2 + peaks[peak, 2] ** 2)
        if size > 0:
            for axis in range(3):
                axes[count, axis] = peaks[peak, axis] / size
            sizes[count] = size
            count += 1
    return count


@kernel
def _angle(a: np.ndarray, b: np.ndarray) -> float:
    """Return the radians between two unit axes from their chord, which unlike the cosine is accurate near zero."""
    apart = opposite = 0.0
    for axis in range(3):
        apart += (a[axis] - b[axis]) ** 2
        opposite += (a[axis] + b[axis]) ** 2
    return 2 * math.asin(math.sqrt(min(apart, opposite)) / 2)


@kernel
def _score_cones(angles: np.ndarray, n_true: int, n_found: int, scores: np.ndarray) -> None:
    missed = invented = 0
    nearest_sum = 0.0
    for i in range(n_true):
        nearest = _RIGHT_ANGLE
        for j in range(n_found):
            nearest = min(nearest, angles[i, j])
        nearest_sum += nearest
        missed += nearest >= _CONE
    for j in range(n_found):
        nearest = _RIGHT_ANGLE
        for i in range(n_true):
            nearest = min(nearest, angles[i, j])
        invented += nearest >= _CONE
    scores[_SUCCESS] = missed + invented == 0
    scores[_EXACT] = missed + invented == 0 and n_true == n_found
    scores[_NEAREST] = math.degrees(nearest_sum) / n_true if n_true else math.nan
    scores[_POSITIVES], scores[_NEGATIVES] = invented, missed


@kernel
def _score_pairs(angles: np.ndarray, true: np.ndarray, found: np.ndarray, scores: np.ndarray) -> None:
    """Pair fibres greedily, closest first, which uses ``angles`` up."""
    n_pairs = min(len(true), len(found))
    true_sum, found_sum = _sum(true), _sum(found)
    angle_sum = shared = 0.0
    for _ in range(n_pairs):
        row = column = 0
        for i in range(len(true)):
            for j in range(len(found)):
                if angles[i, j] < angles[row, column]:
                    row, column = i, j
        angle_sum += angles[row, column]
        shared += min(true[row] / true_sum, found[column] / found_sum)
        for i in range(len(true)):
            angles[i, column] = math.inf
        for j in range(len(found)):
            angles[row, j] = math.inf
    scores[_MATCHED] = math.degrees(angle_sum) / n_pairs if n_pairs else math.nan
    scores[_FRACTION] = max(0.0, 1 - shared)


@kernel
def _score_earth_movers(angles: np.ndarray, true: np.ndarray, found: np.ndarray, scores: np.ndarray) -> None:
    """Equations 11 to 16 of Aranda, Rivera and Ramirez-Manzanares, with angles between axes."""
    true_sum, found_sum = _sum(true), _sum(found)
    moved = min(true_sum, found_sum)
    # With one side empty nothing is moved, and what is missing costs the widest angle there is.
    widest = 0.0 if moved > 0 else _RIGHT_ANGLE
    for i in range(len(true)):
        for j in range(len(found)):
            widest = max(widest, angles[i, j])
    scores[_ORIENTATION] = transport_cost(angles, true, found) / moved if moved > 0 else 0.0
    scores[_TOTAL] = widest * abs(true_sum - found_sum)
    scores[_SPARSITY] = max(true_sum, found_sum) * abs(_entropy(true) - _entropy(found))


@kernel
def _sum(sizes: np.ndarray) -> float:
    total = 0.0
    for size in sizes:
        total += size
    return total


@kernel
def _entropy(sizes: np.ndarray) -> float:
    total, entropy = _sum(sizes), 0.0
    for size in sizes:
        entropy -= size / total * math.log(size / total)
    return entropy
