"""Diffusion tensors, as (..., 6) arrays in mm^2/s and in MRtrix3's order: xx, yy, zz, xy, xz, yz."""

import numpy as np

from bids_sparsefod.model.scan.acquisition import Acquisition

_ROWS, _COLUMNS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
_MATRIX_ENTRIES = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]
_MULTIPLICITY = np.array([1, 1, 1, 2, 2, 2])
_IDENTITY = np.array([1, 1, 1, 0, 0, 0])
_SMALLEST_ATTENUATION = 1e-3  # Keeps the logarithm of a zero finite.
_CHUNK = 4096  # voxels


def design_matrix(acquisition: Acquisition) -> np.ndarray:
    """Return the (n_volumes, 6) matrix for which ``S / S0 = exp(-design @ tensor)``."""
    directions = acquisition.directions
    return acquisition.bvals[:, None] * directions[:, _ROWS] * directions[:, _COLUMNS] * _MULTIPLICITY


def fit_tensors(signal: np.ndarray, acquisition: Acquisition, *, weighted: bool = True) -> np.ndarray:
    """Fit a tensor and S0 to the logarithm of each row of an (n_voxels, n_volumes) signal, in any unit.

    ``weighted`` repeats the fit with the first fit's squared signal as weights, which undoes the way that the
    logarithm inflates the noise of weak signals. The (n_voxels, 6) tensors are in the axes of the acquisition.
    It stays ours because it is about 15 times as fast as DIPY's ``TensorModel``, on 5,000 voxels of 30 directions.
    """
    scale = acquisition.bvals.max()
    design = np.column_stack([-design_matrix(acquisition) / scale, np.ones(len(acquisition))])
    solver = np.linalg.pinv(design).T
    tensors = np.empty((len(signal), 6))
    for start in range(0, len(signal), _CHUNK):
        rows = signal[start : start + _CHUNK]
        largest = np.maximum(rows.max(axis=1, keepdims=True), np.finfo(np.float32).tiny)
        logarithm = np.log(np.maximum(rows / largest, _SMALLEST_ATTENUATION))
        fitted = logarithm @ solver
        if weighted:
            fitted = _refit(logarithm, design, fitted)
        tensors[start : start + _CHUNK] = fitted[:, :6] / scale
    return tensors


def _refit(logarithm: np.ndarray, design: np.ndarray, first: np.ndarray) -> np.ndarray:
    size = design.shape[1]
    weights = np.exp(2 * np.clip(first @ design.T, np.log(_SMALLEST_ATTENUATION), 0))
    products = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    normal = (weights @ products).reshape(-1, size, size) + 1e-12 * np.eye(size)
    residual = weights * (logarithm - first @ design.T)
    return first + np.linalg.solve(normal, (residual @ design)[..., None])[..., 0]


def as_matrices(tensors: np.ndarray) -> np.ndarray:
    """Return (..., 3, 3) symmetric matrices."""
    return tensors[..., _MATRIX_ENTRIES]


def from_matrices(matrices: np.ndarray) -> np.ndarray:
    """Return the (..., 6) form of symmetric matrices."""
    return matrices[..., _ROWS, _COLUMNS]


def mean_diffusivity(tensors: np.ndarray) -> np.ndarray:
    return tensors[..., :3].mean(axis=-1)


def anisotropic_part(tensors: np.ndarray) -> np.ndarray:
    """Return the tensors less their isotropic part."""
    return tensors - mean_diffusivity(tensors)[..., None] * _IDENTITY


def inner_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the sum of products of all nine entries, which no rotation of both tensors changes."""
    return (first * second) @ _MULTIPLICITY


def fractional_anisotropy(tensors: np.ndarray) -> np.ndarray:
    """Return FA: zero for a zero tensor, and at most one even where noise makes an eigenvalue negative."""
    deviation = anisotropic_part(tensors)
    total = np.maximum(inner_product(tensors, tensors), np.finfo(float).tiny)
    return np.sqrt(np.minimum(1.5 * inner_product(deviation, deviation) / total, 1))


def eigenvalues(tensors: np.ndarray) -> np.ndarray:
    """Return (..., 3) eigenvalues, largest first, as the trigonometric roots of the characteristic cubic."""
    deviation = anisotropic_part(tensors.astype(float, copy=False))
    spread = np.sqrt(inner_product(deviation, deviation) / 6)[..., None]
    xx, yy, zz, xy, xz, yz = np.moveaxis(deviation / np.where(spread > 0, spread, 1), -1, 0)
    determinant = xx * yy * zz + 2 * xy * xz * yz - xx * yz**2 - yy * xz**2 - zz * xy**2
    angle = np.arccos(np.clip(determinant / 2, -1, 1))[..., None] / 3
    return mean_diffusivity(tensors)[..., None] + 2 * spread * np.cos(angle + np.array([0, -2, 2]) * np.pi / 3)


def principal_direction(tensors: np.ndarray) -> np.ndarray:
    """Return the (..., 3) unit eigenvector of the largest eigenvalue; zero for a tensor that is exactly isotropic."""
    values = eigenvalues(tensors)
    # Removing the other two eigenvalues leaves a multiple of v v^T, whose largest row is the most accurate.
    second, third = (as_matrices(tensors - values[..., [index]] * _IDENTITY) for index in (1, 2))
    outer = second @ third
    largest = np.argmax(np.einsum("...ij,...ij->...i", outer, outer), axis=-1)
    direction = np.take_along_axis(outer, largest[..., None, None], axis=-2)[..., 0, :]
    length = np.linalg.norm(direction, axis=-1, keepdims=True)
    return direction / np.where(length > 0, length, 1)
