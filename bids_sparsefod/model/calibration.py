"""The fibre response and the noise level, from the scan itself."""

import numpy as np

from bids_sparsefod.model.noise import estimate_noise
from bids_sparsefod.model.response import Calibration, Response
from bids_sparsefod.model.rician import rician_mean
from bids_sparsefod.model.scan import MaskedScan
from bids_sparsefod.model.tensor import eigenvalues, fit_tensors, principal_direction
from bids_sparsefod.solvers.compute import SERIAL, Compute


def calibrate(scan: MaskedScan, *, response: Response | None = None, compute: Compute = SERIAL) -> Calibration:
    """Estimate the noise level and, unless it is given, the response."""
    sigma = estimate_noise(scan)
    rows = np.linspace(0, len(scan) - 1, min(len(scan), 20000)).astype(int)
    pooled = np.zeros((len(rows), len(scan.acquisition)))
    for column in scan.neighbours[rows].T:
        pooled += scan.signal[column] * (column >= 0)[:, None]
    pooled += 1e-3 * scan.signal[rows]
    tensors = fit_tensors(pooled, scan.acquisition, weighted=False)
    values = eigenvalues(tensors)
    linearity = (values[:, 0] - values[:, 1]) / np.maximum(np.linalg.norm(values, axis=1), 1e-12)
    best = np.argsort(-linearity)[: int(np.clip(len(rows) // 20, 30, 500))]
    chosen = rows[best]
    s0 = scan.s0[chosen, None]
    snr = float(np.median(s0)) / sigma
    if response is not None:
        return Calibration(response, sigma, snr)
    b = scan.acquisition.bvals
    cosine = (principal_direction(tensors[best]) @ scan.acquisition.directions.T) ** 2
    start = np.median(values[best], axis=0)
    theta = np.array([start[0], start[1:].mean()])
    design = np.stack([b * cosine, b * (1 - cosine)], axis=-1)
    for _ in range(10):
        clean = s0 * np.exp(-design @ theta)
        mean = rician_mean(clean, sigma)
        jacobian = (-design * (clean**2 / mean)[..., None]).reshape(-1, 2)
        theta = np.clip(theta + np.linalg.lstsq(jacobian, (scan.signal[chosen] - mean).ravel())[0], 1e-6, 4e-3)
    return Calibration(Response.of_fibre(float(max(theta[0], 1.1 * theta[1])), float(theta[1])), sigma, snr, len(best))
