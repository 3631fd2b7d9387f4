"""The images that follow from diffusion tensors, and what their sidecars say of each."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from bids_sparsefod.io.derivatives.sidecars import TENSOR_ENCODING, VECTOR_ENCODING
from bids_sparsefod.model.tensor import eigenvalues, fractional_anisotropy, mean_diffusivity, principal_direction

TENSOR_SIDECARS: dict[str, dict[str, Any]] = {
    "tensor": {
        "Description": "Diffusion tensor in world axes, in MRtrix3's order, which is not that of BEP016's tensors.",
        "VolumeLabels": ["xx", "yy", "zz", "xy", "xz", "yz"],
        "Units": "mm^2/s",
        "OrientationEncoding": TENSOR_ENCODING,
    },
    "fa": {"Description": "Fractional anisotropy."},
    "md": {"Description": "Mean diffusivity.", "Units": "mm^2/s"},
    "ad": {"Description": "Axial diffusivity: the largest eigenvalue.", "Units": "mm^2/s"},
    "rd": {"Description": "Radial diffusivity: the mean of the two smaller eigenvalues.", "Units": "mm^2/s"},
    "v1": {"Description": "Unit eigenvector of the largest eigenvalue.", "OrientationEncoding": VECTOR_ENCODING},
}
_MEASURES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "tensor": np.asarray,
    "fa": fractional_anisotropy,
    "md": mean_diffusivity,
    "ad": lambda tensors: eigenvalues(tensors)[:, 0],
    "rd": lambda tensors: eigenvalues(tensors)[:, 1:].mean(axis=1),
    "v1": principal_direction,
}


def tensor_images(tensors: np.ndarray, params: Iterable[str] = tuple(_MEASURES)) -> dict[str, np.ndarray]:
    """Return float32 images of (n_voxels, 6) tensors, by their ``param`` labels."""
    return {param: _MEASURES[param](tensors).astype(np.float32) for param in params}
