"""Reading a volume between its voxels.

``scipy.ndimage`` takes five times as long for linear interpolation, and has no windowed sinc.
"""

import functools
from typing import Any

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import kernel, lean_kernel
from bids_sparsefod.solvers.kernels.lanes import WIDTH, load, pad, total, zeros

_TAPS = 8  # voxels along each axis; a row of the kernel has to fill whole lanes
_REACH = _TAPS // 2
_PHASES = 512  # positions between two voxels at which the kernel is tabulated
_BLOCK = 256  # points


def indices_of(region: np.ndarray) -> np.ndarray:
    """Return the (n, 3) indices of a region's voxels, as the functions here take points without copying them."""
    indices = np.empty((np.count_nonzero(region), 3), np.float32)
    indices[:, 0], indices[:, 1], indices[:, 2] = np.nonzero(region)
    return indices


def linear(volume: np.ndarray, matrix: np.ndarray, points: np.ndarray, margin: float = 0.0) -> np.ndarray:
    """Return a volume's (n,) float32 values at (n, 3) points, which a (4, 4) matrix takes to its indices.

    Up to ``margin`` voxels beyond the outermost centres the edge's value holds. Further out it is NaN.
    """
    values = np.empty(len(points), np.float32)
    _linear(_plain(volume), _plain(matrix), _plain(points), np.float32(margin), values)
    return values


def sinc(volume: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Return a volume's (n,) float32 values at (n, 3) indices, by a Lanczos kernel, which hardly blurs.

    The edge's value holds at any distance.
    """
    padded, values = _plain(np.pad(volume, _REACH, mode="edge")), np.empty(len(coordinates), np.float32)
    rows = padded.reshape(-1, padded.shape[2])
    _sinc(rows, _plain(np.array(volume.shape)), _plain(coordinates).ravel(), _lanczos(), values)
    return values


def nearest(volume: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """As :func:`sinc`, with the value of the nearest voxel."""
    return volume[tuple(np.rint(coordinates).astype(np.intp).clip(0, np.subtract(volume.shape, 1)).T)]


def noise_kept(coordinates: np.ndarray) -> float:
    """Return the mean share of the variance of white noise that :func:`sinc` leaves at (n, 3) indices."""
    phases = np.rint(coordinates % 1 * _PHASES).astype(np.intp)
    return float(np.square(_lanczos()).sum(axis=1)[phases].prod(axis=1).mean())


def _plain(array: np.ndarray) -> np.ndarray:
    """Return the one kind of array for which the kernels are compiled."""
    return np.require(array, np.float32, ["C", "W", "E"])


@functools.cache
def _lanczos() -> np.ndarray:
    """Return the (_PHASES + 1, _TAPS) weights of the voxels round each position."""
    distances = np.arange(1 - _REACH, _REACH + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    weights = np.sinc(distances) * np.sinc(distances / _REACH)
    return pad((weights / weights.sum(axis=1, keepdims=True)).round(12))


@lean_kernel
def _position(matrix: np.ndarray, points: np.ndarray, row: int) -> tuple[float, float, float]:
    """Return where a matrix takes one of some flattened points."""
    i, j, k = points[3 * row], points[3 * row + 1], points[3 * row + 2]
    return (
        matrix[0, 0] * i + matrix[0, 1] * j + matrix[0, 2] * k + matrix[0, 3],
        matrix[1, 0] * i + matrix[1, 1] * j + matrix[1, 2] * k + matrix[1, 3],
        matrix[2, 0] * i + matrix[2, 1] * j + matrix[2, 2] * k + matrix[2, 3],
    )


@lean_kernel
def _split(position: Any, last: Any) -> tuple[Any, Any]:
    """Return the voxel below a position that is held within the grid, and the way from there to the next."""
    held = min(position, last) if position > 0 else np.float32(0)
    below = np.int32(held)
    return below, held - np.float32(below)


@kernel
def _linear(volume: np.ndarray, matrix: np.ndarray, points: np.ndarray, margin: float, values: np.ndarray) -> None:
    """Work in two passes over each block of points, since only a loop that does not read the volume is vectorised."""
    flat, (size_i, size_j, size_k) = volume.ravel(), volume.shape
    end_x, end_y, end_z = np.float32(size_i - 1), np.float32(size_j - 1), np.float32(size_k - 1)
    # Unsigned indices spare numba its check for negative ones.
    places, ways, matrix = np.empty((4, _BLOCK), np.uint32), np.empty((3, _BLOCK), np.float32), matrix.copy()
    for start in range(0, len(points), _BLOCK):
        block, found = points[start : start + _BLOCK].ravel(), values[start : start + _BLOCK]
        for row in range(len(found)):
            x, y, z = _position(matrix, block, row)
            (i, u), (j, v), (k, w) = _split(x, end_x), _split(y, end_y), _split(z, end_z)
            beyond = max(-x, -y, -z, x - end_x, y - end_y, z - end_z)
            ways[0, row], ways[1, row], ways[2, row] = u if beyond <= margin else np.float32(np.nan), v, w
            places[0, row], places[1, row] = (i * size_j + j) * size_k + k, size_j * size_k * (x < end_x)
            places[2, row], places[3, row] = size_k * (y < end_y), z < end_z
        for row in range(len(found)):
            first, next_i, next_j, next_k = places[0, row], places[1, row], places[2, row], places[3, row]
            near = _in_plane(flat, first, next_j, next_k, ways[1, row], ways[2, row])
            far = _in_plane(flat, first + next_i, next_j, next_k, ways[1, row], ways[2, row])
            found[row] = near + ways[0, row] * (far - near)


@lean_kernel
def _in_plane(flat: np.ndarray, first: int, next_j: int, next_k: int, v: float, w: float) -> float:
    near = flat[first] + w * (flat[first + next_k] - flat[first])
    far = flat[first + next_j] + w * (flat[first + next_j + next_k] - flat[first + next_j])
    return near + v * (far - near)


@lean_kernel
def _sinc(rows: np.ndarray, shape: np.ndarray, coordinates: np.ndarray, table: np.ndarray, values: np.ndarray) -> None:
    """``rows`` is the volume of ``shape``, padded by ``_REACH``, with its first two axes joined."""
    one, phases, rows_in_plane = np.float32(1), np.float32(_PHASES), int(shape[1]) + 2 * _REACH
    for point in range(len(values)):
        x, y, z = coordinates[3 * point], coordinates[3 * point + 1], coordinates[3 * point + 2]
        (i, u), (j, v), (k, w) = _split(x, shape[0] - one), _split(y, shape[1] - one), _split(z, shape[2] - one)
        phase_i, phase_j, phase_k = int(u * phases + 0.5), int(v * phases + 0.5), int(w * phases + 0.5)
        value = zeros()
        for start in range(0, _TAPS, WIDTH):
            block = zeros()
            for plane in range(_TAPS):
                first, sheet = (i + 1 + plane) * rows_in_plane + j + 1, zeros()
                for row in range(_TAPS):
                    sheet = sheet + load(rows, first + row, k + 1 + start) * table[np.uintp(phase_j), row]
                block = block + sheet * table[np.uintp(phase_i), plane]
            value += block * load(table, phase_k, start)
        values[point] = total(value)
