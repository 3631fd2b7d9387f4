"""Fitted tensors as a scan of images, on which the gradient table can be checked."""

import numpy as np

from bids_sparsefod.model.kspace.encoding import central
from bids_sparsefod.model.kspace.fit import TensorFit
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.sphere import even_axes
from bids_sparsefod.model.tensor import design_matrix
from bids_sparsefod.preparation.brain_mask import automatic_mask

_MOST_SLICES = 24  # in the middle of the stack: ample evidence, in memory that does not grow with the scan
_DIRECTIONS = 6


def modelled_scan(fit: TensorFit, bval: float) -> MaskedScan | None:
    """Return the signal that the brain's tensors give at ``bval``, in s/mm^2, or None if there is no brain."""
    n_slices = fit.s0.shape[2]
    slab = np.s_[:, :, central(min(n_slices, _MOST_SLICES), n_slices)]
    s0 = fit.s0[slab]
    mask = automatic_mask(s0, fit.weighted_mean[slab], fit.affine) & (s0 > 0)
    if not mask.any():
        return None
    bvals = np.array([0.0] + _DIRECTIONS * [bval])
    acquisition = Acquisition(bvals, np.vstack([np.zeros(3), even_axes(_DIRECTIONS)]))
    signal = s0[mask][:, None] * np.exp(-fit.tensors[slab][mask] @ design_matrix(acquisition).T)
    return MaskedScan(signal.astype(np.float32), mask, fit.affine, acquisition)
