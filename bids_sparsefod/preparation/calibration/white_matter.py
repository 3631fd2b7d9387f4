"""The stick and zeppelin that best explain the signals of a scan's most coherent voxels."""

import numpy as np

from bids_sparsefod.model.fibres.response import Response, WhiteMatter
from bids_sparsefod.model.rician import rician_mean
from bids_sparsefod.model.scan.acquisition import Acquisition

# The unknowns are the stick's fraction, then three diffusivities over the tensor's axial one: the stick's, and the
# zeppelin's anisotropic and radial parts; then the floor. A weak prior settles what the scan leaves open.
_EXPECTED = np.array([0.4, 1.4, 0.7, 0.4, 0.0])
_SPREAD = np.array([0.4, 0.3, 0.4, 0.4, 0.03])
_LOWEST, _HIGHEST = np.array([0.0, 0.5, 0.02, 0.0, 0.0]), np.array([0.9, 2.5, 2.0, 1.5, 0.3])
_FASTEST_AXIAL = 2.5e-3  # mm^2/s; keeps every diffusivity within what a response may hold
_MOST_SAMPLES = 1000  # Tissue varies from voxel to voxel, so more than these tell no more.
_STEPS = 12
_DIFFERENCE = 1e-4


def fit_white_matter(signal: np.ndarray, axes: np.ndarray, acquisition: Acquisition, tensor: Response) -> WhiteMatter:
    """Fit (n, n_volumes) magnitudes in units of the noise, b=0 first, of bundles along (n, 3) world axes."""
    s0, cosines, unit = signal[:, :1], axes @ acquisition.directions.T, min(tensor.axial, _FASTEST_AXIAL)

    def model(unknowns: np.ndarray) -> WhiteMatter:
        fraction, stick, anisotropy, radial, floor = map(float, unknowns)
        return WhiteMatter(fraction, stick * unit, (anisotropy + radial) * unit, radial * unit, floor)

    def misfit(unknowns: np.ndarray) -> np.ndarray:
        expected = rician_mean(s0 * model(unknowns).attenuation(acquisition.bvals, cosines), 1.0)
        return ((signal - expected) / s0)[:, 1:].ravel()

    # SciPy's least_squares would do, but takes longer to import than the whole calibration takes to run.
    unknowns = _EXPECTED
    for _ in range(_STEPS):
        residual = misfit(unknowns)
        slopes = np.array([residual - misfit(unknowns + step) for step in _DIFFERENCE * np.eye(5)]) / _DIFFERENCE
        precision = min(len(residual), _MOST_SAMPLES) / max(residual @ residual, np.finfo(np.float32).tiny)
        normal = precision * slopes @ slopes.T + np.diag(_SPREAD**-2)
        pull = precision * slopes @ residual + (_EXPECTED - unknowns) / _SPREAD**2
        free = ~(((unknowns <= _LOWEST) & (pull < 0)) | ((unknowns >= _HIGHEST) & (pull > 0)))
        step = np.zeros(len(unknowns))
        step[free] = np.linalg.solve(normal[np.ix_(free, free)], pull[free])
        unknowns = np.clip(unknowns + step / max(1, 2 * np.abs(step / _SPREAD).max()), _LOWEST, _HIGHEST)
    return model(unknowns)
