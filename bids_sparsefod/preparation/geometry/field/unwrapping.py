"""From a wrapped and noisy map to a smooth field that covers its whole grid.

Wraps are counted along the spanning tree of the most trustworthy steps between neighbours, so that an error stays in
the poor region in which it was made.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from bids_sparsefod.preparation.geometry.field.images import Image
from bids_sparsefod.preparation.geometry.registration.tissue import typical_signal
from bids_sparsefod.solvers.kernels.compute import Compute
from bids_sparsefod.solvers.membrane import Membrane, Penalty

_DARK = 0.2  # of the typical magnitude: the phase of darker voxels is noise
_COHERENT = 0.6  # Without a magnitude: how far the steps of phase round a voxel must agree. Noise reaches about 0.3.
_SMOOTHING = 0.007  # of the field of view, or 1.5 mm in a head, where the magnitude is typical
_TOLERANCE, _MOST_ITERATIONS = 0.01, 60


def smooth_field(values: Image, magnitude: np.ndarray | None, period: float | None, compute: Compute) -> Image:
    """Return a map, unwrapped if it repeats after ``period``, denoised, and continued beyond the head.

    ``magnitude`` is on the same grid. Raises ValueError if no part of the map can be trusted.
    """
    field = values.values
    trust = _trust(field, magnitude, period)
    labels = ndimage.label(trust > 0)[0]
    if not labels.any():
        raise ValueError("it holds no signal")
    head = labels == np.argmax(np.bincount(labels.ravel())[1:]) + 1
    if period:
        field = field + period * count_wraps(field / period, np.where(head, trust, 0))
    nearest = ndimage.distance_transform_edt(~head, values.sizes, return_distances=False, return_indices=True)
    field = field[tuple(nearest)].astype(np.float32)
    # Vessels and the skull's edge leave single wild voxels, which smoothing would only spread.
    field = ndimage.median_filter(field, footprint=ndimage.generate_binary_structure(3, 1), mode="nearest")
    bands, penalty = np.zeros((3, *field.shape), np.float32), Penalty((_SMOOTHING * values.extent / values.sizes) ** 2)
    bands[0] = head * trust**2
    change = Membrane(bands, penalty, compute).solve(-penalty.pull(field), _TOLERANCE, _MOST_ITERATIONS)
    return replace(values, values=field + change)


def _trust(field: np.ndarray, magnitude: np.ndarray | None, period: float | None) -> np.ndarray:
    """Return how far each voxel can be trusted, from zero to one. A map that was masked is constant outside."""
    trust = (ndimage.maximum_filter(field, 3) > ndimage.minimum_filter(field, 3)) & (field != 0)
    trust |= ndimage.binary_fill_holes(trust) & (field == 0)
    if magnitude is not None:
        relative = np.minimum(magnitude / (typical_signal(magnitude) or 1), 1)
        return np.where(trust & (relative > _DARK), relative, 0)
    turns = np.exp(2j * np.pi * field / (period or np.ptp(field) or 1))
    steps = [ndimage.uniform_filter(turns * np.roll(turns, 1, axis).conj(), 3) for axis in range(3)]
    coherence = np.abs(steps).mean(axis=0)
    return np.where(trust & (coherence > _COHERENT), coherence, 0)


def count_wraps(turns: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """Return the whole turns that make an (x, y, z) phase in turns continuous, where ``trust`` is not zero.

    That region has to be connected. Most of it keeps its phase, since the scanner is tuned to the head.
    """
    inside = trust > 0
    numbers = np.full(inside.shape, -1)
    numbers[inside] = np.arange(count := np.count_nonzero(inside))
    planes = [np.moveaxis(numbers, axis, 0) for axis in range(3)]
    edges = np.hstack([np.stack([each[:-1].ravel(), each[1:].ravel()]) for each in planes])
    first, second = edges[:, (edges >= 0).all(axis=0)]
    phase, weight = turns[inside], trust[inside]
    steps = phase[second] - phase[first]
    quality = (1 - 2 * np.abs(steps - np.rint(steps))) * np.minimum(weight[first], weight[second])
    tree = csgraph.minimum_spanning_tree(sparse.csr_matrix((2 - quality, (first, second)), shape=(count, count)))
    parents = csgraph.breadth_first_order(tree, 0, directed=False)[1].clip(0)
    wraps = np.rint(phase[parents] - phase)
    while parents.any():  # Each round doubles the length of the path to the root that has been summed.
        wraps, parents = wraps + wraps[parents], parents[parents]
    counted = np.zeros(inside.shape, np.float32)
    counted[inside] = wraps - np.rint(np.median(wraps))
    return counted
