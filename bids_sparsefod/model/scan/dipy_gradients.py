"""DIPY's gradient table as ours."""

from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError, UsageError
from bids_sparsefod.model.scan.acquisition import Acquisition


def from_gtab(gtab: Any) -> Acquisition:
    """Return a DIPY ``GradientTable``'s weighting, in its own axes and with its own idea of which volumes are b=0."""
    if not hasattr(gtab, "b0s_mask"):
        raise UsageError(f"gtab is a {type(gtab).__name__}. Give a DIPY GradientTable, from read_gtab or DIPY.")
    if gtab.btens is not None and np.any(np.linalg.matrix_rank(gtab.btens, rtol=1e-3) > 1):
        raise BadDataError("gtab has planar or spherical b-tensors. Keep only the linearly encoded volumes.")
    vectors = np.where(gtab.b0s_mask[:, None], 0.0, gtab.bvecs)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return Acquisition(np.where(gtab.b0s_mask, 0.0, gtab.bvals), vectors / np.where(lengths > 0, lengths, 1))
