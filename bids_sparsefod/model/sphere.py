"""Axes: spreading them evenly, and telling them apart."""

import functools

import numpy as np

_REPULSION_STEPS = 60
_FIRST_MOVE, _LAST_MOVE = 0.2, 0.005  # of the spacing between axes
_SAME_AXIS_COSINE = np.cos(np.radians(6.0))  # Motion correction turns repeats of one direction slightly apart.


@functools.cache
def even_axes(count: int) -> np.ndarray:
    """Return (count, 3) unit vectors, read-only, that are evenly spread when each stands for itself and its opposite.

    A spiral is relaxed by electrostatic repulsion, so any count is possible and the result is always the same.
    """
    height = (np.arange(count) + 0.5) / count
    azimuth = np.arange(count) * np.pi * (3 - np.sqrt(5))  # the golden angle
    radius = np.sqrt(1 - height**2)
    axes = np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), height])
    spacing = np.sqrt(2 * np.pi / count)
    for step in np.geomspace(_FIRST_MOVE, _LAST_MOVE, _REPULSION_STEPS if count > 1 else 0) * spacing:
        cosine = axes @ axes.T
        np.fill_diagonal(cosine, 0)
        force = (1 / (1 + cosine) ** 2 - 1 / (1 - cosine) ** 2) @ axes
        force -= axes * np.sum(force * axes, axis=1, keepdims=True)
        axes += step * force / max(np.linalg.norm(force, axis=1).max(), 1e-12)
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    axes *= np.where(axes[:, 2:] < 0, -1, 1)
    axes.flags.writeable = False
    return axes


def label_axes(directions: np.ndarray) -> np.ndarray:
    """Number (n, 3) unit vectors from zero, giving repeats and opposites one number."""
    labels, count = np.full(len(directions), -1), 0
    for index, direction in enumerate(directions):
        if labels[index] < 0:
            labels[(labels < 0) & (np.abs(directions @ direction) > _SAME_AXIS_COSINE)] = count
            count += 1
    return labels


def count_axes(directions: np.ndarray) -> int:
    """Count (n, 3) unit vectors, taking repeats and opposites as one."""
    return len(np.unique(label_axes(directions)))
