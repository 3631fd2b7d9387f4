"""Rigid transforms as (4, 4) matrices, and how far a transform moves a head."""

import numpy as np

_TINY_ANGLE = 1e-12  # radians


def rigid_matrices(steps: np.ndarray) -> np.ndarray:
    """Return the (..., 4, 4) transforms of (..., 6) translations in mm and rotation vectors in radians.

    This is Rodrigues' formula. Importing ``scipy.spatial`` for it would take a fifth as long as aligning a brain.
    """
    angles = np.maximum(np.linalg.norm(steps[..., 3:], axis=-1), _TINY_ANGLE)[..., None, None]
    cross = np.cross(np.eye(3), steps[..., None, 3:]) / angles
    matrices = np.zeros((*steps.shape[:-1], 4, 4))
    matrices[..., :3, :3] = np.eye(3) + np.sin(angles) * cross + (1 - np.cos(angles)) * cross @ cross
    matrices[..., :3, 3], matrices[..., 3, 3] = steps[..., :3], 1
    return matrices


def rigid_parameters(matrices: np.ndarray) -> np.ndarray:
    """Invert :func:`rigid_matrices`, for rotations of less than half a turn."""
    turns = matrices[..., :3, :3]
    sines = (turns - turns.mT)[..., [2, 0, 1], [1, 2, 0]] / 2
    angles = np.arctan2(np.linalg.norm(sines, axis=-1), (np.trace(turns, axis1=-2, axis2=-1) - 1) / 2)
    return np.concatenate([matrices[..., :3, 3], sines / np.sinc(angles / np.pi)[..., None]], axis=-1)


def rigid_jacobian(points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the (..., 6) derivatives of an image's values at (..., 3) points, given its gradient there."""
    return np.concatenate([slopes, np.cross(points, slopes)], axis=-1)


def second_moments(points: np.ndarray) -> np.ndarray:
    """Return the (4, 4) mean outer product of (n, 3) points in homogeneous coordinates."""
    homogeneous = np.column_stack([points, np.ones(len(points))])
    return homogeneous.T @ homogeneous / len(points)


def displacement(differences: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return how far apart transforms with (..., 4, 4) differences put a head's points: root mean square in mm."""
    return np.sqrt(np.maximum(np.sum(differences @ moments * differences, axis=(-2, -1)), 0))


def step_metric(moments: np.ndarray) -> np.ndarray:
    """Return the (6, 6) quadratic form that gives the mean squared displacement by a small step."""
    generators = np.zeros((6, 3, 4))
    generators[:3, :, 3] = np.eye(3)
    generators[3:, :, :3] = np.cross(np.eye(3), np.eye(3)[:, None])
    return np.einsum("aij,jk,bik->ab", generators, moments, generators)
