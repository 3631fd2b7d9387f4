"""The shape of an FOD at any place, and how well a direction runs along it.

Degrees 2 and 4 of each FOD are scaled to about the same size wherever there are fibres. So a bundle is drawn to fibres
that run its way, and not to dense ones, and has no reason to leave a lesion. The sum over the bundles that share a
voxel is greatest where the FOD has their mixture of directions, so they are not drawn out of crossings either.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.model.harmonics import sh_basis
from bids_sparsefod.model.sphere import even_axes
from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.compute import Compute
from bids_sparsefod.solvers.kernels.lanes import WIDTH, Lanes, load, pad, padded, total, zeros

_DEGREE = 4
# Harmonics up to that degree are polynomials with these powers of x, y and z, which are quick to differentiate.
_POWERS = np.array([(x, y, _DEGREE - x - y) for x in range(_DEGREE + 1) for y in range(_DEGREE + 1 - x)])
_N_TERMS = len(_POWERS)
_HAS_POWER = pad(np.vstack([power == _POWERS.T for power in range(_DEGREE + 1)]))  # a row for each power and axis
_HALF_SATURATION = 0.15  # of white matter's anisotropy: fainter FODs, whose shape is mostly noise, count for less
_CHUNK = 8192


@dataclass(frozen=True, eq=False)
class ShapeField:
    """The shapes of a scan's FODs.

    Attributes
    ----------
    terms : (x, y, z, 16) float32 array
        Each voxel's polynomial, padded to whole lanes, in the smallest box that holds the mask. Its value is at most
        one, and its mean over the sphere is zero.
    affine : (4, 4) array
    radius : float
        The standard deviation in mm of white matter along its longest axis, about 37 in an adult. Every length of the
        fit is a share of it, so that a mouse is treated as a human is.
    """

    terms: np.ndarray
    affine: np.ndarray
    radius: float

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def degree_two(self) -> np.ndarray:
        """Return the (5, x, y, z) harmonics of degree 2."""
        harmonics = self.terms[..., :_N_TERMS] @ np.linalg.inv(_harmonics_as_terms()).astype(np.float32)
        return np.moveaxis(harmonics[..., 1:6], 3, 0)

    def blurred(self, sigma: float) -> "ShapeField":
        """Return the field blurred by a Gaussian of ``sigma`` mm, on voxels as large as that allows."""
        terms, strides = self.terms, np.maximum((sigma / self.spacing + 0.5).astype(int), 1)
        for axis, stride in enumerate(strides):
            size = terms.shape[axis]
            blur = ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sigma / self.spacing[axis], axis=0)
            terms = np.moveaxis(np.tensordot(blur[::stride], terms, (1, axis)), 0, axis)
        return replace(self, terms=np.ascontiguousarray(terms), affine=self.affine @ np.diag([*strides, 1]))

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Return which of (n, 3) world points lie in the box."""
        voxels = np.rint(to_voxels(points, self.affine))
        return np.all((voxels >= 0) & (voxels < self.terms.shape[:3]), axis=1)

    def match(self, points: np.ndarray, steps: np.ndarray, compute: Compute) -> tuple[np.ndarray, ...]:
        """Return how well (n, 3) world ``steps`` at ``points`` run along the field, and the gradients by both.

        Beyond its box the field goes on as it is at the edge, so that a partial scan does not squeeze the atlas.
        """
        voxels = to_voxels(points, self.affine)
        table, results = self.terms.reshape(-1, self.terms.shape[3]), np.empty((len(points), 7))

        def task(start: int, stop: int) -> None:
            _match(table, self.terms.shape[:3], _HAS_POWER, *(each[start:stop] for each in (voxels, steps, results)))

        compute.map_chunks(task, len(points), chunk=_CHUNK)
        return results[:, 0], results[:, 1:4] @ np.linalg.inv(self.affine[:3, :3]), results[:, 4:].copy()


def to_voxels(points: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Return the voxel coordinates of (n, 3) world points."""
    return (points - affine[:3, 3]) @ np.linalg.inv(affine[:3, :3]).T


def _harmonics_as_terms() -> np.ndarray:
    """Return the (15, 15) matrix whose rows are the polynomials of the harmonics up to degree 4."""
    axes = even_axes(4 * _N_TERMS)
    return np.linalg.lstsq(np.prod(axes[:, None] ** _POWERS, axis=2), sh_basis(axes, _DEGREE))[0].T


def shape_field(harmonics: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> ShapeField:
    """Return the field of the (n_voxels, n_coefficients) FODs in ``mask``."""
    shapes = harmonics[:, 1:_N_TERMS].astype(float)
    sizes = np.linalg.norm(shapes, axis=1)
    if not sizes.any():
        raise BadDataError("The FOD shows no fibres to lay an atlas on. Check the scan and its mask.")
    # Weighted by itself, the mean is white matter's however much else the mask holds.
    shapes /= (sizes + _HALF_SATURATION * np.average(sizes, weights=sizes))[:, None]
    shapes /= np.sqrt(shapes.shape[1] / (4 * np.pi))  # the height of a single fibre's shape
    voxels = np.argwhere(mask)
    spread = np.cov(affine[:3, :3] @ voxels.T, aweights=sizes, ddof=0)
    low, high = voxels.min(axis=0), voxels.max(axis=0) + 1
    terms = np.zeros((*(high - low), padded(_N_TERMS)), np.float32)
    terms[tuple((voxels - low).T)] = shapes @ pad(_harmonics_as_terms())[1 : 1 + shapes.shape[1]]
    cropped = affine.copy()
    cropped[:3, 3] += affine[:3, :3] @ low
    radius = max(np.sqrt(np.linalg.eigvalsh(spread)[-1]), *np.linalg.norm(affine[:3, :3], axis=0))
    return ShapeField(terms, cropped, float(radius))


@lean_kernel
def _match(
    table: np.ndarray,
    shape: tuple[int, int, int],
    has_power: np.ndarray,
    voxels: np.ndarray,
    steps: np.ndarray,
    results: np.ndarray,
) -> None:
    """Fill each row of ``results`` with the match, and its gradients by the voxel coordinates and by the step."""
    for n in range(len(voxels)):
        length = max(np.sqrt(steps[n, 0] ** 2 + steps[n, 1] ** 2 + steps[n, 2] ** 2), 1e-12)
        x, y, z = steps[n, 0] / length, steps[n, 1] / length, steps[n, 2] / length
        i, next_i, share_i = _between(voxels[n, 0], shape[0], shape[1] * shape[2])
        j, next_j, share_j = _between(voxels[n, 1], shape[1], shape[2])
        k, next_k, share_k = _between(voxels[n, 2], shape[2], 1)
        score = by_i = by_j = by_k = by_x = by_y = by_z = zeros()
        for start in range(0, table.shape[1], WIDTH):
            near, near_by_j, near_by_k = _bilinear(table, start, i + j + k, next_j, share_j, next_k, share_k)
            far, far_by_j, far_by_k = _bilinear(table, start, i + j + k + next_i, next_j, share_j, next_k, share_k)
            terms = near + (far - near) * share_i
            of_x, slope_x = _powers(has_power, 0, start, np.float32(x))
            of_y, slope_y = _powers(has_power, 1, start, np.float32(y))
            of_z, slope_z = _powers(has_power, 2, start, np.float32(z))
            monomials = of_x * of_y * of_z
            score = score + terms * monomials
            by_i = by_i + (far - near) * monomials
            by_j = by_j + (near_by_j + (far_by_j - near_by_j) * share_i) * monomials
            by_k = by_k + (near_by_k + (far_by_k - near_by_k) * share_i) * monomials
            by_x = by_x + terms * slope_x * of_y * of_z
            by_y = by_y + terms * of_x * slope_y * of_z
            by_z = by_z + terms * of_x * of_y * slope_z
        results[n, 0], results[n, 1], results[n, 2], results[n, 3] = total(score), total(by_i), total(by_j), total(by_k)
        # A step's length does not count. By Euler's theorem, the gradient along it is the degree times the match.
        results[n, 4] = (total(by_x) - _DEGREE * results[n, 0] * x) / length
        results[n, 5] = (total(by_y) - _DEGREE * results[n, 0] * y) / length
        results[n, 6] = (total(by_z) - _DEGREE * results[n, 0] * z) / length


@lean_kernel
def _between(place: float, size: int, stride: int) -> tuple[int, int, np.float32]:
    """Return the rows to the voxel below a place on one axis, the rows on to the next, and that one's share."""
    if 0 < place < size - 1:
        return int(place) * stride, stride, np.float32(place - int(place))
    return (size - 1) * stride if place > 0 else 0, 0, np.float32(0)


@lean_kernel
def _bilinear(
    table: np.ndarray, start: int, row: int, next_j: int, share_j: np.float32, next_k: int, share_k: np.float32
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the terms between four voxels, and their slopes along the second and third axes."""
    first, second = load(table, row, start), load(table, row + next_j, start)
    first_by_k, second_by_k = (
        load(table, row + next_k, start) - first,
        load(table, row + next_j + next_k, start) - second,
    )
    by_j = second - first + (second_by_k - first_by_k) * share_k
    return first + first_by_k * share_k + by_j * share_j, by_j, first_by_k + (second_by_k - first_by_k) * share_j


@lean_kernel
def _powers(has_power: np.ndarray, axis: int, start: int, value: np.float32) -> tuple[Lanes, Lanes]:
    """Return a coordinate to the power that each term has of it, and the derivative, by Horner's rule."""
    result = slope = zeros()
    for power in range(_DEGREE, -1, -1):
        slope = slope * value + result
        result = result * value + load(has_power, 3 * power + axis, start)
    return result, slope
