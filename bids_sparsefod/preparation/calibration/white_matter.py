"""The stick and zeppelin that best explain the signals of a scan's most coherent voxels."""

import numpy as np

from bids_sparsefod.model.fibres.response import Response, WhiteMatter
from bids_sparsefod.model.rician import rician_mean
from bids_sparsefod.model.scan.acquisition import Acquisition

# The unknowns are the stick's fraction, then three diffusivities over the tensor's axial one: the stick's, and the
# zeppelin's anisotropic and radial parts; then the floor. A weak prior settles what the scan leaves open.
_PRIOR_MEAN = np.array([0.4, 1.4, 0.7, 0.4, 0.0])
_PRIOR_SD = np.array([0.4, 0.3, 0.4, 0.4, 0.03])
_LOWEST, _HIGHEST = np.array([0.0, 0.5, 0.02, 0.0, 0.0]), np.array([0.9, 2.5, 2.0, 1.5, 0.3])
_FASTEST_AXIAL = 2.5e-3  # mm^2/s; keeps every diffusivity within what a response may hold
_MOST_SAMPLES = 1000  # Tissue varies from voxel to voxel, so more than these tell no more.
_STEPS = 12
_NUDGE = 1e-4  # of an unknown, for finite differences


def fit_white_matter(
    signal: np.ndarray, axes: np.ndarray, acquisition: Acquisition, tensor: Response, noise_floor: float = 1.0
) -> WhiteMatter:
    """Fit (n, n_volumes) magnitudes in units of the noise, b=0 first, of bundles along (n, 3) world axes."""
    s0, cosines, unit = signal[:, :1], axes @ acquisition.directions.T, min(tensor.axial, _FASTEST_AXIAL)

    def model(unknowns: np.ndarray) -> WhiteMatter:
        fraction, stick, anisotropy, radial, floor = map(float, unknowns)
        return WhiteMatter(fraction, stick * unit, (anisotropy + radial) * unit, radial * unit, floor)

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        expected = rician_mean(s0 * model(unknowns).attenuation(acquisition.bvals, cosines), noise_floor)
        return ((signal - expected) / s0)[:, 1:].ravel()

    # SciPy's least_squares would do, but takes longer to import than the whole calibration takes to run.
    unknowns = _PRIOR_MEAN
    for _ in range(_STEPS):
        residual = residuals(unknowns)
        jacobian = np.array([residual - residuals(unknowns + step) for step in _NUDGE * np.eye(len(unknowns))]) / _NUDGE
        precision = min(len(residual), _MOST_SAMPLES) / max(residual @ residual, np.finfo(np.float32).tiny)
        normal = precision * jacobian @ jacobian.T + np.diag(_PRIOR_SD**-2)
        descent = precision * jacobian @ residual + (_PRIOR_MEAN - unknowns) / _PRIOR_SD**2
        free = ~(((unknowns <= _LOWEST) & (descent < 0)) | ((unknowns >= _HIGHEST) & (descent > 0)))
        step = np.zeros(len(unknowns))
        step[free] = np.linalg.solve(normal[np.ix_(free, free)], descent[free])
        unknowns = np.clip(unknowns + step / max(1, 2 * np.abs(step / _PRIOR_SD).max()), _LOWEST, _HIGHEST)
    return model(unknowns)
