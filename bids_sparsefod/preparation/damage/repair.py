"""Keeping a scan's damage from every method: each gets a complete scan, without what cannot be trusted."""

from dataclasses import dataclass, field, replace

import numpy as np

from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.gradient_table import determines_tensor
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.model.scan.planes import slice_numbers
from bids_sparsefod.preparation.damage.blanks import with_rims
from bids_sparsefod.preparation.damage.prediction import Gaps, Predictor, gap_patterns, gap_rows
from bids_sparsefod.preparation.damage.survey import Damage

_MOST_LEFT_OUT = 0.5  # of the mask
_CHUNK = 16384  # voxels


@dataclass(frozen=True, eq=False)
class Repair:
    """A scan after its repair, and what could not be mended.

    Attributes
    ----------
    dropped : (n_volumes,) bool array
        Which volumes of the damaged scan are gone.
    hopeless : dict
        For each volume with damaged slices or blanks, in how many of those voxels too little was left to predict from.
    left_out : int
        How many such voxels were taken out of the mask: all, or none if they are most of it.
    """

    scan: MaskedScan
    dropped: np.ndarray
    hopeless: dict[int, int] = field(default_factory=dict)
    left_out: int = 0


def repair(scan: MaskedScan, damage: Damage) -> Repair:
    """Even out gains, drop spoilt volumes and predict damaged values.

    The scan's signal is overwritten, since there may be no room for a copy.
    """
    acquisition, signal = scan.acquisition, scan.signal
    if (damage.gains != 1).any():
        signal /= damage.gains.astype(np.float32)
    dropped = _droppable(acquisition, damage.spoilt)
    gaps = _gaps(scan, damage, dropped)
    hopeless = np.zeros(len(scan), bool)
    for rows, missing in gap_patterns(gaps, len(acquisition)):
        hopeless[rows] = not _suffices(acquisition, ~missing & ~damage.spoilt)
    counts = {volume: int(np.count_nonzero(hopeless[rows])) for volume, rows in gaps.items()}
    kept = ~hopeless if hopeless.mean() <= _MOST_LEFT_OUT else np.ones(len(scan), bool)

    scan = _without(scan, kept, ~dropped)
    new_row, new_volume = np.cumsum(kept) - 1, np.cumsum(~dropped) - 1
    gaps = {int(new_volume[volume]): new_row[rows[~hopeless[rows]]] for volume, rows in gaps.items()}
    if len(gap_rows(gaps)):
        Predictor(scan, gaps).fill()
    # A new object, as the old one may remember its mean b=0.
    return Repair(replace(scan), dropped, counts, int(np.count_nonzero(~kept)))


def _suffices(acquisition: Acquisition, kept: np.ndarray) -> bool:
    return bool((kept & ~acquisition.weighted).any()) and determines_tensor(acquisition.directions[kept])


def _droppable(acquisition: Acquisition, spoilt: np.ndarray) -> np.ndarray:
    """Return the spoilt volumes, but for the weighted or the unweighted ones if too few of those would be left."""
    kinds = (spoilt & acquisition.weighted, spoilt & ~acquisition.weighted)
    return np.any([kind & _suffices(acquisition, ~kind) for kind in kinds], axis=0)


def _gaps(scan: MaskedScan, damage: Damage, dropped: np.ndarray) -> Gaps:
    """Return the values to predict. Nothing predicts a lone b=0, so its damaged slices are rescaled in place."""
    gaps, index = with_rims(damage.blanks, scan), slice_numbers(scan.mask, damage.axis)
    for volume in np.flatnonzero(damage.slices.any(axis=0)).tolist():
        rows = np.flatnonzero(damage.slices[index, volume])
        if is_lone_b0(scan.acquisition, dropped, volume):
            scan.signal[rows, volume] /= np.exp(damage.excess[index[rows], volume])
        else:
            gaps[volume] = np.union1d(gaps.get(volume, rows), rows)
    return gaps


def is_lone_b0(acquisition: Acquisition, dropped: np.ndarray, volume: int) -> bool:
    """Whether a volume is the only unweighted one that is kept."""
    return np.flatnonzero(~acquisition.weighted & ~dropped).tolist() == [volume]


def _without(scan: MaskedScan, voxels: np.ndarray, volumes: np.ndarray) -> MaskedScan:
    """Return the scan of some voxels and volumes, moved to the front of the same memory."""
    if voxels.all() and volumes.all():
        return replace(scan)
    flat, end = scan.signal.reshape(-1), 0
    for start in range(0, len(scan), _CHUNK):
        values = scan.signal[start : start + _CHUNK][np.ix_(voxels[start : start + _CHUNK], volumes)].ravel()
        flat[end : end + len(values)] = values
        end += len(values)
    signal = flat[:end].reshape(-1, np.count_nonzero(volumes))
    return replace(scan, signal=signal, mask=unmask(voxels, scan.mask), acquisition=scan.acquisition.select(volumes))
