"""A long scan with its volumes aligned, as preprocessing would leave it."""

import numpy as np
from scipy import ndimage

from bids_sparsefod.model.scan.acquisition import Acquisition

PASSES = 3
SMOOTHING = 1.0  # voxels; it keeps noise out of the slopes


def steadied(volumes: np.ndarray, mask: np.ndarray, table: Acquisition) -> np.ndarray:
    """Return the (x, y, z, n) volumes, each weighted one moved onto their mean by an affine map."""
    centre, size = np.argwhere(mask).mean(axis=0), np.argwhere(mask).std(axis=0)
    points = np.argwhere(ndimage.binary_dilation(mask, iterations=2))[::3]
    terms = np.column_stack([np.ones(len(points)), (points - centre) / size])
    mean = ndimage.gaussian_filter(volumes[..., table.weighted].mean(axis=3), SMOOTHING)
    slopes = np.stack(np.gradient(mean), axis=-1)[tuple(points.T)]
    design = np.column_stack([(slopes[:, :, None] * terms[:, None]).reshape(len(points), -1), mean[tuple(points.T)]])
    inverse, aligned = np.linalg.pinv(design)[:-1], volumes.copy()
    for index in np.flatnonzero(table.weighted):
        smooth, motion = ndimage.gaussian_filter(volumes[..., index], SMOOTHING), np.zeros((3, 4))
        for _ in range(PASSES):
            moved = ndimage.map_coordinates(smooth, (points + terms @ motion.T).T, order=1, mode="nearest")
            motion -= (inverse @ moved).reshape(3, 4)
        linear = motion[:, 1:] / size
        aligned[..., index] = ndimage.affine_transform(
            volumes[..., index], np.eye(3) + linear, motion[:, 0] - linear @ centre, order=3, mode="nearest"
        )
    return aligned
