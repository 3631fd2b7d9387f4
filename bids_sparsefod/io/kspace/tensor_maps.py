"""The images of a k-space method, and what their sidecars say of each."""

from typing import Any

import numpy as np

from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.derivatives.sidecars import TENSOR_ENCODING, VECTOR_ENCODING
from bids_sparsefod.model.kspace.fit import TensorFit
from bids_sparsefod.model.tensor import fractional_anisotropy, mean_diffusivity, principal_direction

_SIDECARS: dict[str, dict[str, Any]] = {
    "tensor": {
        "Description": "Diffusion tensor in world axes, in MRtrix3's order, which is not that of BEP016's tensors.",
        "VolumeLabels": ["xx", "yy", "zz", "xy", "xz", "yz"],
        "Units": "mm^2/s",
        "OrientationEncoding": TENSOR_ENCODING,
    },
    "fa": {"Description": "Fractional anisotropy."},
    "md": {"Description": "Mean diffusivity.", "Units": "mm^2/s"},
    "v1": {"Description": "Unit eigenvector of the largest eigenvalue.", "OrientationEncoding": VECTOR_ENCODING},
    "s0": {"Description": "The image without diffusion weighting.", "Units": "arbitrary"},
}


def tensor_maps(fit: TensorFit, mask: np.ndarray, mask_warnings: tuple[str, ...] = ()) -> Maps:
    """Return the images of a fit inside an (x, y, z) bool mask."""
    tensors = fit.tensors[mask]
    images = {
        "tensor": tensors,
        "fa": fractional_anisotropy(tensors).astype(np.float32),
        "md": mean_diffusivity(tensors),
        "v1": principal_direction(tensors).astype(np.float32),
        "s0": fit.s0[mask],
    }
    estimates = fit.estimates | {"VoxelsNotConverged": int(mask[:, :, ~fit.converged].sum())}
    return Maps(mask, fit.affine, images, _SIDECARS, estimates, fit.warnings + mask_warnings)
