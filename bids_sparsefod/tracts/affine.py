"""The cost of laying an atlas's segments on a field by an affine, and its gradients."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from bids_sparsefod.solvers.kernels.compute import Compute
from bids_sparsefod.solvers.lbfgs import Objective, descend
from bids_sparsefod.tracts.field import ShapeField

N_UNKNOWNS = 12
_ITERATIONS = 15  # With stiff bends, twice as many hardly change a bundle's density.
# In units of the mean match, for each squared logarithm of a scale. Heads differ far more in size than in proportions.
_STRETCH_COST, _SIZE_COST = 0.3, 0.05


class Cost(NamedTuple):
    """A cost, and its gradients by the affine's (12,) unknowns and by the atlas's (n, 3) points and steps."""

    value: float
    by_unknown: np.ndarray
    by_point: np.ndarray
    by_step: np.ndarray


def pack(matrix: np.ndarray, shift: np.ndarray, radius: float) -> np.ndarray:
    """Return the (12,) unknowns of an affine. The shift is in head radii, so that all move the atlas about as far."""
    return np.r_[matrix.ravel(), shift / radius]


def unpack(unknowns: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the (3, 3) matrix and the (3,) shift in mm."""
    return unknowns[:9].reshape(3, 3), radius * unknowns[9:N_UNKNOWNS]


def affine_cost(
    field: ShapeField, unknowns: np.ndarray, points: np.ndarray, steps: np.ndarray, compute: Compute
) -> Cost:
    """Return the cost of stretching, less the mean match of (n, 3) ``steps`` at ``points``. Turning costs nothing."""
    matrix, shift = unpack(unknowns, field.radius)
    scores, by_point, by_step = field.match(points @ matrix.T + shift, steps @ matrix.T, compute)
    by_point /= -len(points)
    by_step /= -len(points)
    left, scales, right = np.linalg.svd(matrix)
    size = np.log(scales).mean()
    stretch = np.log(scales) - size
    value = _STRETCH_COST * stretch @ stretch + _SIZE_COST * size**2 - scores.mean()
    by_scale = 2 * (_STRETCH_COST * stretch + _SIZE_COST * size / 3) / scales
    by_matrix = by_point.T @ points + by_step.T @ steps + (left * by_scale) @ right
    by_shift = field.radius * np.einsum("ij->j", by_point)
    return Cost(value, np.r_[by_matrix.ravel(), by_shift], by_point @ matrix, by_step @ matrix)


def minimise(objective: Objective, start: np.ndarray) -> np.ndarray:
    """Return the point that a fixed number of L-BFGS steps reach."""
    return [start, *islice(descend(objective, start), _ITERATIONS)][-1]
