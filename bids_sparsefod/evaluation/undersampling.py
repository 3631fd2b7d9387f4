"""How well fewer directions reproduce a scan's own result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_sparsefod.errors import SparseFODError, UsageError
from bids_sparsefod.evaluation.left_out import score_left_out
from bids_sparsefod.evaluation.metrics import NMSE, Summary, score_peaks, signal_nmse
from bids_sparsefod.evaluation.schemes import subsample_volumes
from bids_sparsefod.methods.reconstruction import Reconstruction, check_fits_images
from bids_sparsefod.methods.table import find_method
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.gradient_table import check_table
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.scan.neighbours import spread_rows
from bids_sparsefod.model.signal.resampling import check_shells

_MOST_VOXELS = 100_000  # for the left-out scores, which more would not change


@dataclass(frozen=True, eq=False)
class SplitScan:
    """A scan cut down to ``count`` directions a shell, and the (n_voxels, n_left_out) signal that was left out."""

    count: int
    short: MaskedScan
    left_out: Acquisition
    left_out_signal: np.ndarray


def check_counts(acquisition: Acquisition, counts: Sequence[int], method: str) -> None:
    """Refuse, before any work, numbers of directions that the scheme lacks or that the method cannot fit."""
    row = find_method(method)
    check_fits_images(row)
    for count in counts:
        try:
            short = acquisition.select(subsample_volumes(acquisition, count))
            check_table(short.bvals, short.directions, b0_threshold=0)
            if row.family == "signal":
                check_shells(short)
        except SparseFODError as error:
            cause = str(error).split(". ")[0]
            raise UsageError(f"--undersample {count} is not possible. {cause}. Choose another number.") from None


def split_scan(scan: MaskedScan, count: int) -> SplitScan:
    """Keep the b=0 volumes and the most evenly spread ``count`` directions of each shell."""
    kept = np.isin(np.arange(len(scan.acquisition)), subsample_volumes(scan.acquisition, count))
    return SplitScan(count, scan.select(kept), scan.acquisition.select(~kept), scan.signal[:, ~kept])


def score_refit(refit: Reconstruction, split: SplitScan, full_peaks: np.ndarray) -> Summary:
    """Score the fit of ``split.short`` against the full scan's (n_voxels, k, 3) peaks and the left-out signal."""
    scores = score_peaks(refit.peaks, full_peaks, compute=refit.compute).summary()
    predicted = refit.predict(split.left_out)
    predicted *= split.short.s0[:, None]
    nmse = NMSE.mean(signal_nmse(predicted, split.left_out_signal))
    left_out = _score_highest_shell(refit, split)
    return {"directions": split.count, "volumes": len(split.short.acquisition), **scores, "nmse": nmse, **left_out}


def _score_highest_shell(refit: Reconstruction, split: SplitScan) -> Summary:
    """Score the FOD against what was left out of the highest shell that lost any, where crossings show best."""
    shell = (split.left_out.shells or [np.empty(0, int)])[-1]
    rows = spread_rows(split.short, _MOST_VOXELS)
    signal, directions = split.left_out_signal[np.ix_(rows, shell)], split.left_out.directions[shell]
    return score_left_out(refit.harmonics[rows], split.short.s0[rows], signal, directions, split.short.positions[rows])
