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
from bids_sparsefod.solvers.kernels.compiled import kernel
from bids_sparsefod.solvers.kernels.compute import Compute

# Harmonics up to degree 4 are polynomials with these powers of x, y and z, which are quick to differentiate.
_POWERS = np.array([(x, y, 4 - x - y) for x in range(5) for y in range(5 - x)])
_N_TERMS = len(_POWERS)
_HALF_SATURATION = 0.15  # of white matter's anisotropy: fainter FODs, whose shape is mostly noise, count for less
_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class ShapeField:
    """The shapes of a scan's FODs.

    Attributes
    ----------
    terms : (x, y, z, 15) float32 array
        Each voxel's polynomial, in the smallest box that holds the mask.
        Its value is at most one, and its mean over the sphere is zero.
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
        return np.moveaxis(self.terms @ np.linalg.inv(_harmonics_as_terms())[:, 1:6].astype(np.float32), 3, 0)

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
        scores, by_voxel, by_step = np.empty(len(points)), np.empty(points.shape), np.empty(points.shape)

        def task(start: int, stop: int) -> None:
            _match(self.terms, *(each[start:stop] for each in (voxels, steps, scores, by_voxel, by_step)))

        compute.map_chunks(task, len(points), chunk=_CHUNK)
        return scores, by_voxel @ np.linalg.inv(self.affine[:3, :3]), by_step


def to_voxels(points: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Return the voxel coordinates of (n, 3) world points."""
    return (points - affine[:3, 3]) @ np.linalg.inv(affine[:3, :3]).T


def _harmonics_as_terms() -> np.ndarray:
    """Return the (15, 15) matrix whose rows are the polynomials of the harmonics up to degree 4."""
    axes = even_axes(4 * _N_TERMS)
    return np.linalg.lstsq(np.prod(axes[:, None] ** _POWERS, axis=2), sh_basis(axes, 4))[0].T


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
    terms = np.zeros((*(high - low), _N_TERMS), np.float32)
    terms[tuple((voxels - low).T)] = shapes @ _harmonics_as_terms()[1 : harmonics.shape[1]]
    cropped = affine.copy()
    cropped[:3, 3] += affine[:3, :3] @ low
    radius = max(np.sqrt(np.linalg.eigvalsh(spread)[-1]), *np.linalg.norm(affine[:3, :3], axis=0))
    return ShapeField(terms, cropped, float(radius))


@kernel
def _match(
    terms: np.ndarray,
    voxels: np.ndarray,
    steps: np.ndarray,
    scores: np.ndarray,
    by_voxel: np.ndarray,
    by_step: np.ndarray,
) -> None:
    """Interpolate trilinearly, and fill the last three arrays."""
    powers, values, local = np.ones((3, 6)), np.empty(_N_TERMS, np.float32), np.empty(_N_TERMS, np.float32)
    corners, shares, slopes = np.empty((3, 2), np.int64), np.empty((3, 2)), np.empty((3, 2))
    for n in range(len(voxels)):
        length = max(np.sqrt(steps[n, 0] ** 2 + steps[n, 1] ** 2 + steps[n, 2] ** 2), 1e-12)
        for axis in range(3):
            for power in range(1, 5):  # Kept one place up, so that a constant's derivative has something to read.
                powers[axis, power + 1] = powers[axis, power] * steps[n, axis] / length
            last = terms.shape[axis] - 1
            inside = 0 < voxels[n, axis] < last
            place = voxels[n, axis] if inside else last if voxels[n, axis] > 0 else 0.0
            corners[axis, 0], corners[axis, 1] = int(place), min(int(place) + 1, last)
            shares[axis, 0], shares[axis, 1] = 1 - place + int(place), place - int(place)
            slopes[axis, 0], slopes[axis, 1] = -1.0 * inside, 1.0 * inside
        for term in range(_N_TERMS):
            x, y, z = _POWERS[term, 0], _POWERS[term, 1], _POWERS[term, 2]
            values[term], local[term] = powers[0, x + 1] * powers[1, y + 1] * powers[2, z + 1], 0

        score = along_i = along_j = along_k = 0.0
        for i in range(2):
            for j in range(2):
                for k in range(2):
                    share, height = np.float32(shares[0, i] * shares[1, j] * shares[2, k]), np.float32(0)
                    for term in range(_N_TERMS):
                        coefficient = terms[corners[0, i], corners[1, j], corners[2, k], term]
                        height += coefficient * values[term]
                        local[term] += coefficient * share
                    score += float(height * share)
                    along_i += height * slopes[0, i] * shares[1, j] * shares[2, k]
                    along_j += height * shares[0, i] * slopes[1, j] * shares[2, k]
                    along_k += height * shares[0, i] * shares[1, j] * slopes[2, k]

        along_x = along_y = along_z = 0.0
        for term in range(_N_TERMS):
            x, y, z = _POWERS[term, 0], _POWERS[term, 1], _POWERS[term, 2]
            along_x += local[term] * x * powers[0, x] * powers[1, y + 1] * powers[2, z + 1]
            along_y += local[term] * y * powers[0, x + 1] * powers[1, y] * powers[2, z + 1]
            along_z += local[term] * z * powers[0, x + 1] * powers[1, y + 1] * powers[2, z]
        scores[n] = score
        by_voxel[n, 0], by_voxel[n, 1], by_voxel[n, 2] = along_i, along_j, along_k
        # A step's length does not count. By Euler's theorem, the gradient's part along it is four times the score.
        by_step[n, 0] = (along_x - 4 * score * powers[0, 2]) / length
        by_step[n, 1] = (along_y - 4 * score * powers[1, 2]) / length
        by_step[n, 2] = (along_z - 4 * score * powers[2, 2]) / length
