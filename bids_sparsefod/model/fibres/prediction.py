"""The signal that a fibre fit predicts, and how far that is from the scan."""

import numpy as np
from scipy.sparse import csr_array

from bids_sparsefod.model.calibration.response import Response
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute


def predict_signal(
    fit: FibreFit, response: Response, acquisition: Acquisition, compute: Compute = SERIAL
) -> np.ndarray:
    """Return the (n_voxels, n_volumes) float32 noise-free S / S0 for any acquisition."""
    signal = np.empty((len(fit), len(acquisition)), np.float32)

    def predict(start: int, stop: int) -> None:
        signal[start:stop] = _predict_voxels(fit, response, acquisition, start, stop)

    compute.map_chunks(predict, len(fit))
    return signal


def fit_residual(fit: FibreFit, response: Response, scan: MaskedScan, compute: Compute = SERIAL) -> np.ndarray:
    """Return the (n_voxels,) float32 root mean square, over all volumes, of predicted less measured S / S0."""
    residual = np.empty(len(fit), np.float32)
    s0 = scan.s0

    def compare(start: int, stop: int) -> None:
        measured = scan.signal[start:stop] / s0[start:stop, None].astype(np.float64)
        error = _predict_voxels(fit, response, scan.acquisition, start, stop) - measured
        residual[start:stop] = np.sqrt(np.mean(error**2, axis=1))

    compute.map_chunks(compare, len(fit))
    return residual


def _predict_voxels(fit: FibreFit, response: Response, acquisition: Acquisition, start: int, stop: int) -> np.ndarray:
    offsets = fit.offsets[start : stop + 1]
    spikes = slice(offsets[0], offsets[-1])
    grey, free = response.isotropic_signal(acquisition).T
    if fit.diffusivities is None:
        diffusivities = np.array([[response.axial, response.radial]], np.float32)
    else:
        diffusivities = np.repeat(fit.diffusivities[start:stop], np.diff(offsets), axis=0)
        grey = np.exp(-fit.diffusivities[start:stop, 2:] * acquisition.bvals.astype(np.float32))
    axial, radial = diffusivities[:, :1], diffusivities[:, 1:2]
    fibres = fit.axes[spikes] @ acquisition.directions.T.astype(np.float32)
    # From cosines to attenuations in place: with hundreds of volumes, temporaries cost more than the arithmetic.
    fibres *= fibres
    fibres *= axial - radial
    fibres += radial
    fibres *= -acquisition.bvals.astype(np.float32)
    np.exp(fibres, out=fibres)
    weights = csr_array(
        (fit.weights[spikes], np.arange(len(fibres)), offsets - offsets[0]), (stop - start, len(fibres))
    )
    return weights @ fibres + fit.isotropic[start:stop, :1] * grey + fit.isotropic[start:stop, 1:] * free
