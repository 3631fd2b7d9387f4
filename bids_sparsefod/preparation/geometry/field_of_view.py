"""Treating as missing the values of voxels that motion took out of the field of view."""

from dataclasses import replace

import numpy as np

from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.gradient_table import determines_tensor
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.preparation.damage.prediction import Gaps, Predictor, gap_patterns

_FEWEST_SEEN = 0.4  # of the weighted volumes


def seen_enough(mask: np.ndarray, gaps: Gaps, acquisition: Acquisition) -> np.ndarray:
    """Return an (x, y, z) mask without the voxels that were in view too seldom for their gaps to be predicted."""
    kept = np.ones(np.count_nonzero(mask), bool)
    for rows, missing in gap_patterns(gaps, len(acquisition)):
        seen = acquisition.weighted & ~missing
        often = seen.sum() >= _FEWEST_SEEN * acquisition.weighted.sum()
        kept[rows] = often and determines_tensor(acquisition.directions[seen])
    return unmask(kept, mask)


def with_gaps_predicted(scan: MaskedScan, gaps: Gaps) -> MaskedScan:
    """Return the scan with its gaps overwritten by a prediction from the other volumes and the neighbours."""
    if gaps:
        Predictor(scan, gaps).fill()
    return replace(scan)  # A new object, as the old one may remember its mean b=0.
