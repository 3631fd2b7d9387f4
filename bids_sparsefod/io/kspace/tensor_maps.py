"""The images of a k-space method, and what their sidecars say of each."""

from typing import Any

import numpy as np

from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.derivatives.tensor_images import TENSOR_SIDECARS, tensor_images
from bids_sparsefod.model.kspace.fit import TensorFit

_SIDECARS: dict[str, dict[str, Any]] = TENSOR_SIDECARS | {
    "s0": {"Description": "The image without diffusion weighting.", "Units": "arbitrary"},
}


def tensor_maps(fit: TensorFit, mask: np.ndarray, mask_warnings: tuple[str, ...] = ()) -> Maps:
    """Return the images of a fit inside an (x, y, z) bool mask."""
    images = tensor_images(fit.tensors[mask], ("tensor", "fa", "md", "v1")) | {"s0": fit.s0[mask]}
    estimates = fit.estimates | {"VoxelsNotConverged": int(mask[:, :, ~fit.converged].sum())}
    return Maps(mask, fit.affine, images, _SIDECARS, estimates, fit.warnings + mask_warnings)
