import numpy as np
from dictionary_problems import RESPONSE, fit_of, random_axes

from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.model.fibres.prediction import fit_residual, predict_signal
from bids_sparsefod.model.scan.masked import MaskedScan

ACQUISITION = even_scheme(10, (1000, 3000))
AXES = random_axes(3)
VOXELS = [[(AXES[0], 0.5), (AXES[1], 0.3)], [], [(AXES[2], 1.0)]]
ISOTROPIC = np.array([[0.15, 0.05], [0.2, 0.8], [0, 0]])


def tensor_signal(tensor):
    return np.exp(-ACQUISITION.bvals * np.einsum("ij,jk,ik->i", ACQUISITION.directions, tensor, ACQUISITION.directions))


def tensor_mixture(spikes, isotropic, axial, radial, grey):
    tensors = [(radial * np.eye(3) + (axial - radial) * np.outer(axis, axis), weight) for axis, weight in spikes]
    tensors += [(grey * np.eye(3), isotropic[0]), (RESPONSE.free * np.eye(3), isotropic[1])]
    return sum(weight * tensor_signal(tensor) for tensor, weight in tensors)


def test_prediction_is_the_mixture_of_tensors():
    diffusivities = RESPONSE.axial, RESPONSE.radial, RESPONSE.grey
    expected = [tensor_mixture(*voxel, *diffusivities) for voxel in zip(VOXELS, ISOTROPIC, strict=True)]
    repeats = (400, 1)  # More than one chunk.
    fit = fit_of(VOXELS * 400, np.tile(ISOTROPIC, repeats))
    np.testing.assert_allclose(predict_signal(fit, RESPONSE, ACQUISITION), np.tile(expected, repeats), atol=1e-6)


def test_residual_is_the_root_mean_square_in_units_of_s0():
    fit = fit_of(VOXELS, ISOTROPIC)
    signal = 500 * predict_signal(fit, RESPONSE, ACQUISITION)
    signal[1, -1] += 50
    scan = MaskedScan(signal, np.ones((3, 1, 1), bool), np.eye(4), ACQUISITION)
    np.testing.assert_allclose(fit_residual(fit, RESPONSE, scan), [0, 0.1 / np.sqrt(21), 0], atol=1e-6)
