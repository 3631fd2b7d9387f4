"""The mixed l1-l2 norm of a stack of images' finite differences."""

import numpy as np

from bids_sparsefod.solvers.compiled import kernel


def joint_variation(images: np.ndarray, smoothing: float) -> tuple[float, np.ndarray]:
    """Return ``sum over pixels of sqrt(smoothing^2 + sum over images of (dx^2 + dy^2)) - smoothing`` and its gradient.

    ``images`` is a C-contiguous (n_images, x, y) array. The differences are forward ones, and zero at the far edges.
    For one image this is the smoothed isotropic total variation.
    """
    squares = np.full(images.shape[1:], smoothing**2, images.dtype)
    _add_squared_differences(images, squares)
    norms = np.sqrt(squares)
    gradient = np.zeros_like(images)
    _add_weighted_divergence(images, 1 / norms, gradient)
    return float((norms - smoothing).sum(dtype=np.float64)), gradient


@kernel
def _add_squared_differences(images: np.ndarray, squares: np.ndarray) -> None:
    n_images, n_rows, n_columns = images.shape
    for image in range(n_images):
        for row in range(n_rows):
            here, below, total = images[image, row], images[image, min(row + 1, n_rows - 1)], squares[row]
            for column in range(n_columns):
                total[column] += (below[column] - here[column]) ** 2
            for column in range(n_columns - 1):
                total[column] += (here[column + 1] - here[column]) ** 2


@kernel
def _add_weighted_divergence(images: np.ndarray, weights: np.ndarray, gradient: np.ndarray) -> None:
    # One neighbour per loop, so that each loop is vectorised.
    n_images, n_rows, n_columns = images.shape
    for image in range(n_images):
        for row in range(n_rows):
            previous = max(row - 1, 0)
            here, above, below = images[image, row], images[image, previous], images[image, min(row + 1, n_rows - 1)]
            weight, weight_above, total = weights[row], weights[previous], gradient[image, row]
            for column in range(n_columns):
                total[column] += weight[column] * (here[column] - below[column])
                total[column] += weight_above[column] * (here[column] - above[column])
            for column in range(n_columns - 1):
                total[column] += weight[column] * (here[column] - here[column + 1])
            for column in range(n_columns - 1):
                total[column + 1] += weight[column] * (here[column + 1] - here[column])
