"""What a scan's volumes say about each other: a Gaussian process for the logarithm of the signal.

Any mixture of tissues varies smoothly with the b-value and the direction, so one prior serves a voxel and the mean of a
slice, in any scheme. It knows nothing of fibres, and so favours no method.
"""

import numpy as np
from scipy.special import eval_legendre

from bids_sparsefod.model.scan.acquisition import Acquisition

_FREE = 1e4  # A variance so large that the data alone decide each shell's level.
_DEGREE_POWERS = {2: 1.0, 4: 0.08, 6: 0.01}
_DECAY_REACH, _SHAPE_REACH = 0.25, 1.0  # in the root of b over the largest b


def log_covariance(acquisition: Acquisition, noise: float) -> np.ndarray:
    """Return the (n_volumes, n_volumes) covariance, in units of the variance with direction at the largest b-value.

    ``noise`` is the variance of one weighted volume's own error, in those units. That of b=0, which is bright, is less.
    """
    root = np.sqrt(acquisition.bvals / acquisition.bvals.max())
    gaps = np.subtract.outer(root, root)
    decay = 1 + np.outer(root, root) ** 2 + np.exp(-0.5 * (gaps / _DECAY_REACH) ** 2)
    cosines = acquisition.directions @ acquisition.directions.T
    angular = sum(power * eval_legendre(degree, cosines) for degree, power in _DEGREE_POWERS.items())
    shape = np.outer(root, root) * np.exp(-0.5 * (gaps / _SHAPE_REACH) ** 2) * angular
    return _FREE * decay + shape + np.diag(np.where(acquisition.weighted, noise, noise / 8))


def ignoring(precision: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Return the precision matrix under which any multiple of the (n_volumes, k) patterns may be added for free."""
    pulled = precision @ patterns
    return precision - pulled @ np.linalg.pinv(patterns.T @ pulled, hermitian=True) @ pulled.T
