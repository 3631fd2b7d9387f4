"""How far one scan's tensor maps lie from another's."""

import numpy as np

from bids_sparsefod.model.tensor import fractional_anisotropy, mean_diffusivity


def rmse(estimate: np.ndarray, reference: np.ndarray) -> float:
    """Return the root of the mean squared difference."""
    return float(np.sqrt(np.mean((estimate.astype(float) - reference) ** 2)))


def score_tensors(estimate: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """Return ``fa_rmse`` and ``md_rmse`` (in mm^2/s) of (n_voxels, 6) tensors."""
    measures = {"fa_rmse": fractional_anisotropy, "md_rmse": mean_diffusivity}
    return {name: rmse(measure(estimate), measure(reference)) for name, measure in measures.items()}
