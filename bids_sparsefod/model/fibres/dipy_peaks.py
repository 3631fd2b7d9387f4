"""Peaks and FODs in the forms that DIPY's trackers and viewers take."""

from typing import Any

import numpy as np

from bids_sparsefod.model.harmonics import harmonic_degree, sh_basis
from bids_sparsefod.model.scan.masked import unmask

# What DIPY's own peaks_from_model stores for its EuDX tracker.
_EUDX_ANGLE, _EUDX_TOTAL_WEIGHT = 60.0, 0.5
_CHUNK = 8192  # fibres compared with the sphere at a time


def peaks_and_metrics(vectors: np.ndarray, mask: np.ndarray) -> Any:
    """Return DIPY's ``PeaksAndMetrics`` of (n_voxels, n_peaks, 3) vectors, which must be in the image's voxel axes.

    ``peak_dirs`` are exact. ``peak_indices``, which EuDX follows, name the nearest vertices of DIPY's default sphere.
    """
    from dipy.data import default_sphere
    from dipy.direction.peaks import PeaksAndMetrics

    sizes = np.linalg.norm(vectors, axis=-1).astype(float)
    present = sizes > 0
    directions = vectors / np.where(present, sizes, 1)[..., None]
    chunks = np.split(directions[present], range(_CHUNK, present.sum(), _CHUNK))
    nearest = [np.abs(chunk @ default_sphere.vertices.T).argmax(axis=1) for chunk in chunks]

    pam = PeaksAndMetrics()
    pam.sphere = default_sphere
    pam.peak_dirs = unmask(directions, mask)
    pam.peak_values = pam.qa = unmask(sizes, mask)
    pam.peak_indices = np.full(pam.peak_values.shape, -1, np.int32)
    pam.peak_indices[pam.peak_values > 0] = np.concatenate(nearest)
    pam.ang_thr, pam.total_weight = _EUDX_ANGLE, _EUDX_TOTAL_WEIGHT
    pam.B = pam.gfa = pam.shm_coeff = pam.odf = None
    return pam


def dipy_harmonics(harmonics: np.ndarray, voxel_to_world: np.ndarray) -> np.ndarray:
    """Turn (n, n_coefficients) harmonics in MRtrix3's basis into DIPY's default one, in voxel axes and as float64.

    A row vector in voxel axes times the (3, 3) ``voxel_to_world`` is in the axes that the harmonics have now.
    """
    from dipy.data import default_sphere
    from dipy.reconst.shm import convert_sh_descoteaux_tournier

    degree, world = harmonic_degree(harmonics.shape[1]), default_sphere.vertices @ voxel_to_world
    world /= np.linalg.norm(world, axis=1, keepdims=True)
    turn = np.linalg.lstsq(sh_basis(default_sphere.vertices, degree), sh_basis(world, degree))[0]
    return harmonics @ convert_sh_descoteaux_tournier(turn.T)
