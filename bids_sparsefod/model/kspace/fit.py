"""What the k-space methods return."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bids_sparsefod.model.tensor import fractional_anisotropy, mean_diffusivity, principal_direction


@dataclass(frozen=True, eq=False)
class TensorFit:
    """Diffusion tensors on the whole grid. Outside the object they fit noise.

    Attributes
    ----------
    tensors : (x, y, z, 6) float32 array
        Positive semi-definite, in mm^2/s and world axes, in MRtrix3's order: xx, yy, zz, xy, xz, yz.
    s0 : (x, y, z) float32 array
    weighted_mean : (x, y, z) float32 array
        The mean of the modelled diffusion-weighted images, which tells brain from scalp.
    affine : (4, 4) array
    converged : (z,) bool array
        Whether each slice met its stopping rule.
    estimates : dict
        JSON values with CamelCase keys for the sidecar: what the method chose or found.
    """

    tensors: np.ndarray
    s0: np.ndarray
    weighted_mean: np.ndarray
    affine: np.ndarray
    converged: np.ndarray
    estimates: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def fa(self) -> np.ndarray:
        """(x, y, z) fractional anisotropy."""
        return fractional_anisotropy(self.tensors)

    @property
    def md(self) -> np.ndarray:
        """(x, y, z) mean diffusivity in mm^2/s."""
        return mean_diffusivity(self.tensors)

    @property
    def v1(self) -> np.ndarray:
        """(x, y, z, 3) unit principal directions in world axes."""
        return principal_direction(self.tensors)
