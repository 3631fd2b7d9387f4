"""The signal that a fibre fit predicts, and how far that is from the scan."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.harmonics import FOD_DEGREE, degree_gains, sh_basis, sh_degrees
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute


def predict_signal(
    fit: FibreFit, response: Response, acquisition: Acquisition, compute: Compute = SERIAL
) -> np.ndarray:
    """Return the (n_voxels, n_volumes) float32 noise-free S / S0 for any acquisition."""
    signal, predictor = np.empty((len(fit), len(acquisition)), np.float32), _predictor(fit, response, acquisition)

    def predict(start: int, stop: int) -> None:
        signal[start:stop] = predictor(start, stop)

    compute.map_chunks(predict, len(fit))
    return signal


def fit_residual(fit: FibreFit, response: Response, scan: MaskedScan, compute: Compute = SERIAL) -> np.ndarray:
    """Return the (n_voxels,) float32 root mean square, over all volumes, of predicted less measured S / S0."""
    residual = np.empty(len(fit), np.float32)
    s0, predictor = scan.s0, _predictor(fit, response, scan.acquisition)

    def compare(start: int, stop: int) -> None:
        measured = scan.signal[start:stop] / s0[start:stop, None].astype(np.float64)
        error = predictor(start, stop) - measured
        residual[start:stop] = np.sqrt(np.mean(error**2, axis=1))

    compute.map_chunks(compare, len(fit))
    return residual


def _predictor(fit: FibreFit, response: Response, acquisition: Acquisition) -> Callable[[int, int], np.ndarray]:
    """Return a function from a run of voxels to their S / S0."""
    if fit.harmonics is None or fit.corrections is None:
        return partial(_predict_spikes, fit, response, acquisition)
    gains = degree_gains(response.bundle, acquisition.bvals)[:, sh_degrees(FOD_DEGREE) // 2]
    fibres = 4 * np.pi * gains * sh_basis(acquisition.directions, FOD_DEGREE)
    atoms = np.hstack([fibres, response.isotropic_signal(acquisition), response.correction_signal(acquisition.bvals)])
    atoms, weights = atoms.T.astype(np.float32), (fit.harmonics, fit.isotropic, fit.corrections)
    return lambda start, stop: np.maximum(np.hstack([part[start:stop] for part in weights]) @ atoms, 0)


def _predict_spikes(fit: FibreFit, response: Response, acquisition: Acquisition, start: int, stop: int) -> np.ndarray:
    offsets = fit.offsets[start : stop + 1]
    spikes = slice(offsets[0], offsets[-1])
    fibres = fit.axes[spikes] @ acquisition.directions.T.astype(np.float32)
    # From cosines to attenuations in place: with hundreds of volumes, temporaries cost more than the arithmetic.
    fibres *= fibres
    fibres *= response.axial - response.radial
    fibres += response.radial
    fibres *= -acquisition.bvals.astype(np.float32)
    np.exp(fibres, out=fibres)
    weights = csr_array(
        (fit.weights[spikes], np.arange(len(fibres)), offsets - offsets[0]), (stop - start, len(fibres))
    )
    return weights @ fibres + fit.isotropic[start:stop] @ response.isotropic_signal(acquisition).T
