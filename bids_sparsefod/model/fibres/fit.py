"""What every fibre method returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class FibreFit:
    """Each voxel's fibre orientation distribution as a few weighted axes ("spikes"), stored as sparse rows.

    A voxel's S / S0 is the weighted sum of the response turned to its spikes' axes, plus the isotropic signals.

    Attributes
    ----------
    offsets : (n_voxels + 1,) int64 array
        Voxel ``v`` owns spikes ``offsets[v]:offsets[v + 1]``.
    axes : (n_spikes, 3) float32 array
        Unit vectors in world axes.
    weights : (n_spikes,) float32 array
        Positive fractions of S0.
    isotropic : (n_voxels, 2) float32 array
        Grey-matter-like and free-water fractions of S0.
    converged : (n_voxels,) bool array
    resolved : bool
        Whether each spike is a fibre of its own. Otherwise spikes lie on a grid, and nearby ones make one peak.
    uncertainty : (n_spikes,) float32 array, optional
        Half-angle in degrees of the cone that holds the true fibre with 90% probability. Resolved fits only.
    harmonics : (n_voxels, 45) float32 array, optional
        A whole FOD in MRtrix3's basis, which integrates to the fibres' fraction of S0. The spikes are then only its
        peaks: the fibres' signal is this, convolved with the response's ``bundle``.
    corrections : (n_voxels, 2) float32 array, optional
        With ``harmonics``: weights of the response's ``correction_signal``, which make each shell's mean right.
    densities : (n_voxels, 3) float32 array, optional
        With ``harmonics``: of fibres, grey-matter-like tissue and fluid. The first is the written FOD's integral.
    lobe_scale : (n_voxels,) float32 array, optional
        With ``densities``: the factor that brings the other ``harmonics`` to their scale.
    pooled_s0 : (n_voxels,) float32 array, optional
        The b=0 signal averaged with like neighbours', if the method has weighed those.
    estimates : dict
        JSON values with CamelCase keys for the sidecar: what the method chose or found.
    """

    offsets: np.ndarray
    axes: np.ndarray
    weights: np.ndarray
    isotropic: np.ndarray
    converged: np.ndarray
    resolved: bool = False
    uncertainty: np.ndarray | None = None
    harmonics: np.ndarray | None = None
    corrections: np.ndarray | None = None
    densities: np.ndarray | None = None
    lobe_scale: np.ndarray | None = None
    pooled_s0: np.ndarray | None = None
    estimates: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.isotropic)
