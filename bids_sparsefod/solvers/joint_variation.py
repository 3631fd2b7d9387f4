"""The mixed l1-l2 norm of a stack of images' finite differences."""

import numpy as np

_NEIGHBOURS = (np.s_[:, 1:], np.s_[:, :-1]), (np.s_[:, :, 1:], np.s_[:, :, :-1])


def joint_variation(images: np.ndarray, smoothing: float) -> tuple[float, np.ndarray]:
    """Return the norm of (n_images, x, y) images, and its gradient.

    Each pair of neighbouring pixels adds ``sqrt(smoothing^2 + sum over images of difference^2) - smoothing``, so an
    edge costs less when the images share it. For one image this is the smoothed total variation.
    """
    value, gradient = 0.0, np.zeros_like(images)
    for ahead, behind in _NEIGHBOURS:
        differences = images[ahead] - images[behind]
        norms = np.sqrt(np.einsum("jxy,jxy->xy", differences, differences) + smoothing**2)
        value += float((norms - smoothing).sum(dtype=np.float64))
        differences *= 1 / norms
        gradient[ahead] += differences
        gradient[behind] -= differences
    return value, gradient
