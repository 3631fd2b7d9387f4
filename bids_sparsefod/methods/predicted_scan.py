"""The scan that a fibre fit predicts in other directions, and the tensors of such a scan."""

from dataclasses import replace

import numpy as np

from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.prediction import predict_signal
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.signal.resampling import target_acquisition
from bids_sparsefod.model.sphere import even_axes
from bids_sparsefod.model.tensor import as_matrices, eigenvalues, fit_tensors, from_matrices
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.preparation.calibration.pooling import TOLERANCE, Pooling
from bids_sparsefod.solvers.kernels.compute import Compute

_TENSOR_DIRECTIONS = 30
_HIGHEST_TENSOR_B = 1600.0  # s/mm^2; above it the signal is far from a tensor's


def predict_scan(
    fit: FibreFit,
    scan: MaskedScan,
    calibration: Calibration,
    bvals: np.ndarray,
    directions: np.ndarray,
    compute: Compute,
) -> MaskedScan:
    """Return the scan's mean b=0, then (n, 3) unit world vectors at each of ``bvals``, in the scan's units."""
    acquisition = target_acquisition(bvals, directions)
    signal = predict_signal(fit, calibration.response, acquisition, compute)
    signal[:, 0] = 1
    signal *= scan.s0[:, None]
    return replace(scan, signal=signal, acquisition=acquisition)


def tensor_bvals(scan: MaskedScan) -> np.ndarray:
    """Return the b-values that tensors describe: those of the scan's low shells, or else of its lowest."""
    bvals = scan.acquisition.shell_bvals
    return bvals[bvals <= max(_HIGHEST_TENSOR_B, bvals[0])]


def predicted_tensors(fit: FibreFit, scan: MaskedScan, calibration: Calibration, compute: Compute) -> np.ndarray:
    """Return (n_voxels, 6) tensors in world axes, with no negative eigenvalue.

    The fit's signal is free of most noise and of the noise floor. The b=0 signal is pooled with like neighbours' too.
    """
    dense = predict_scan(fit, scan, calibration, tensor_bvals(scan), even_axes(_TENSOR_DIRECTIONS), compute)
    if (s0 := fit.pooled_s0) is None:
        s0 = Pooling(scan, calibration.noise_levels(len(scan)), None, TOLERANCE, compute).average(scan.s0[:, None])[
            :, 0
        ]
    dense.signal[:, 0] = s0

    def fit_chunk(start: int, stop: int) -> np.ndarray:
        tensors = fit_tensors(dense.signal[start:stop], dense.acquisition)
        negative = eigenvalues(tensors)[:, 2] < 0
        values, vectors = np.linalg.eigh(as_matrices(tensors[negative]))
        tensors[negative] = from_matrices(vectors * np.maximum(values, 0)[:, None] @ vectors.swapaxes(1, 2))
        return tensors

    return np.concatenate(compute.map_chunks(fit_chunk, len(scan), chunk=4096)).astype(np.float32)
