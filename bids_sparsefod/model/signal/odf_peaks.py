"""The maxima of orientation distribution functions (ODFs) given as spherical harmonics."""

import numpy as np

from bids_sparsefod.model.fibres.peaks import CLUSTER_DEGREES, MAX_PEAKS
from bids_sparsefod.model.harmonics import harmonic_degree, sh_basis
from bids_sparsefod.model.sphere import even_axes
from bids_sparsefod.solvers.kernels.compiled import kernel
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

RELATIVE_HEIGHT = 0.5  # Of the highest peak, both measured from the ODF's minimum.

_GRID_AXES = 400  # 7 degrees apart, which no lobe up to degree 16 falls between
_GRID_NEIGHBOURS = 6
_FLAT = 1e-3  # An ODF that varies by less than this share of its height has no peak.
_MAX_STEPS = 40
_LONGEST_STEP = 0.1  # radians
_SHORTEST_STEP = 1e-5
_DIFFERENCE = 1e-3  # radians, for derivatives
_SAME_PEAK_COSINE = np.cos(np.radians(CLUSTER_DEGREES))

Vector = tuple[float, float, float]


def find_odf_peaks(harmonics: np.ndarray, compute: Compute = SERIAL) -> np.ndarray:
    """Return the (n_voxels, MAX_PEAKS, 3) float32 maxima, highest first and zero where absent.

    ``harmonics`` are (n_voxels, n_coefficients) in MRtrix3's basis. An ODF does not measure volume fractions. In their
    place, the lengths divide the share of the ODF that lies above its minimum among the peaks, by height.
    """
    degree = harmonic_degree(harmonics.shape[1])
    grid = even_axes(_GRID_AXES).copy()
    basis = sh_basis(grid, degree)
    neighbours = np.argsort(-np.abs(grid @ grid.T), axis=1)[:, 1 : _GRID_NEIGHBOURS + 1].copy()
    # On the sphere the series equals a homogeneous polynomial, which is cheaper to evaluate off the grid.
    exponents = np.array([(i, j, degree - i - j) for i in range(degree + 1) for j in range(degree + 1 - i)])
    to_polynomial = np.linalg.lstsq(np.prod(grid[:, None] ** exponents, axis=2), basis, rcond=None)[0]
    vectors = np.empty((len(harmonics), MAX_PEAKS, 3), np.float32)

    def search(start: int, stop: int) -> None:
        series = harmonics[start:stop].astype(np.float64)
        values = series @ basis.T
        floors = np.maximum(values.min(axis=1), 0)
        axes, heights = np.zeros((len(series), MAX_PEAKS, 3)), np.zeros((len(series), MAX_PEAKS))
        _search_voxels(values, floors, series @ to_polynomial.T, degree, grid, neighbours, axes, heights)
        heights *= heights >= RELATIVE_HEIGHT * heights.max(axis=1, keepdims=True)
        tiny = np.finfo(float).tiny
        anisotropic = 1 - floors / np.maximum(values.mean(axis=1), tiny)
        lengths = anisotropic[:, None] * heights / np.maximum(heights.sum(axis=1, keepdims=True), tiny)
        order = np.argsort(-lengths, axis=1, kind="stable")
        vectors[start:stop] = np.take_along_axis(axes * lengths[..., None], order[..., None], axis=1)

    compute.map_chunks(search, len(harmonics))
    return vectors


@kernel
def _search_voxels(
    values: np.ndarray,
    floors: np.ndarray,
    polynomials: np.ndarray,
    degree: int,
    grid: np.ndarray,
    neighbours: np.ndarray,
    axes: np.ndarray,
    heights: np.ndarray,
) -> None:
    """Climb from each maximum on the grid, and keep the highest distinct summits."""
    for voxel in range(len(values)):
        for vertex in range(len(grid)):
            value = values[voxel, vertex]
            is_start = value - floors[voxel] > _FLAT * abs(value)
            for column in range(neighbours.shape[1]):
                is_start = is_start and value >= values[voxel, neighbours[vertex, column]]
            if is_start:
                summit, top = _climb(polynomials[voxel], degree, (grid[vertex, 0], grid[vertex, 1], grid[vertex, 2]))
                _keep(summit, top - floors[voxel], axes[voxel], heights[voxel])


@kernel
def _keep(summit: Vector, height: float, axes: np.ndarray, heights: np.ndarray) -> None:
    """Put a summit in place of a lower one close by, or else of the lowest."""
    rival = 0
    for slot in range(len(heights)):
        if abs(summit[0] * axes[slot, 0] + summit[1] * axes[slot, 1] + summit[2] * axes[slot, 2]) > _SAME_PEAK_COSINE:
            rival = slot
            break
        if heights[slot] < heights[rival]:
            rival = slot
    if height > heights[rival]:
        heights[rival] = height
        axes[rival, 0], axes[rival, 1], axes[rival, 2] = summit


@kernel
def _climb(polynomial: np.ndarray, degree: int, point: Vector) -> tuple[Vector, float]:
    """Return the nearest maximum and its value, by Newton steps that are halved until they lead uphill."""
    value = _evaluate(polynomial, degree, point)
    for _ in range(_MAX_STEPS):
        along, across = _uphill_step(polynomial, degree, point, value)
        while along**2 + across**2 > _SHORTEST_STEP**2:
            trial = _moved(point, along, across)
            trial_value = _evaluate(polynomial, degree, trial)
            if trial_value > value:
                point, value = trial, trial_value
                break
            along, across = along / 2, across / 2
        else:
            break
    return point, value


@kernel
def _uphill_step(polynomial: np.ndarray, degree: int, point: Vector, value: float) -> tuple[float, float]:
    """Return Newton's step in the tangent plane, damped so that it leads uphill and is not too long."""
    h = _DIFFERENCE
    east, west = _rise(polynomial, degree, point, value, h, 0.0)
    north, south = _rise(polynomial, degree, point, value, 0.0, h)
    north_east, south_west = _rise(polynomial, degree, point, value, h, h)
    slope_x, slope_y = (east - west) / (2 * h), (north - south) / (2 * h)
    xx, yy = (east + west) / h**2, (north + south) / h**2
    xy = ((north_east + south_west) / h**2 - xx - yy) / 2
    largest_curvature = (xx + yy) / 2 + np.sqrt(((xx - yy) / 2) ** 2 + xy**2)
    damping = max(largest_curvature + np.sqrt(slope_x**2 + slope_y**2) / _LONGEST_STEP, 0.0)
    xx, yy = xx - damping, yy - damping
    determinant = xx * yy - xy**2
    if determinant <= 0:
        return 0.0, 0.0
    return (xy * slope_y - yy * slope_x) / determinant, (xy * slope_x - xx * slope_y) / determinant


@kernel
def _rise(
    polynomial: np.ndarray, degree: int, point: Vector, value: float, along: float, across: float
) -> tuple[float, float]:
    """Return how much higher the function is a step forwards, and a step backwards."""
    forwards = _evaluate(polynomial, degree, _moved(point, along, across))
    return forwards - value, _evaluate(polynomial, degree, _moved(point, -along, -across)) - value


@kernel
def _moved(point: Vector, along: float, across: float) -> Vector:
    """Return the unit vector a step away, in an orthonormal frame of the tangent plane."""
    x, y, z = point
    sign = 1.0 if z >= 0 else -1.0
    bend = (along * x + across * y) / (1 + sign * z)
    x, y, z = x + along - bend * x, y + across - bend * y, z - sign * (along * x + across * y)
    length = np.sqrt(x**2 + y**2 + z**2)
    return x / length, y / length, z / length


@kernel
def _evaluate(polynomial: np.ndarray, degree: int, point: Vector) -> float:
    """Sum the terms ``x^i y^j z^(degree - i - j)``, stored by rising i and then j, by Horner's rule."""
    x, y, z = point
    total, term = 0.0, len(polynomial)
    for i in range(degree, -1, -1):
        inner, z_power = 0.0, 1.0
        for _ in range(degree + 1 - i):
            term -= 1
            inner = inner * y + polynomial[term] * z_power
            z_power *= z
        total = total * x + inner
    return total
