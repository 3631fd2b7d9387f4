"""The brain inside a mask that also holds air and scalp, which must not set the noise, the response or the scale."""

import numpy as np

from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.preparation.brightness import self_weighted_quantile

_DARK = 0.25  # of tissue's b=0 signal
_MOST_DARK = 0.2  # of the mask. Brain masks have under 0.1, from iron and from their rims.


def find_foreground(scan: MaskedScan) -> np.ndarray:
    """Return which (n_voxels,) voxels are brain: all, unless the mask holds much background."""
    everything = np.ones(len(scan), bool)
    if np.mean(scan.s0 < _DARK * self_weighted_quantile(scan.s0, 0.5)) <= _MOST_DARK:
        return everything
    from bids_sparsefod.preparation.brain_mask import automatic_mask

    weighted = scan.mean_of(np.flatnonzero(scan.acquisition.weighted))
    brain = automatic_mask(unmask(scan.s0, scan.mask), unmask(weighted, scan.mask), scan.affine)[scan.mask]
    return brain if brain.any() else everything
