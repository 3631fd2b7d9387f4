"""The one way in: find a scan's damage, repair it, and account for it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.scan.planes import slice_numbers
from bids_sparsefod.preparation.cleaning import odd_volumes
from bids_sparsefod.preparation.damage.account import Account
from bids_sparsefod.preparation.damage.doubt import doubtful_volumes, sparing
from bids_sparsefod.preparation.damage.repair import repair
from bids_sparsefod.preparation.damage.survey import Damage, survey
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

# What an OutlierMap marks.
SOUND, SPOILT_VOLUME, DAMAGED_SLICE, ZERO_FILLED, GAIN_CHANGE = range(5)


@dataclass(frozen=True, eq=False)
class OutlierMap:
    """A scan as it came, in (n_slices, n_volumes) arrays with a column for every volume of the file.

    Attributes
    ----------
    excess
        The natural logarithm of each slice's signal over its prediction; NaN where it was not judged.
    marks
        The fault of each, or ``SOUND``.
    axis : int
        The axis of the grid across which the slices lie.
    """

    excess: np.ndarray
    marks: np.ndarray
    axis: int


@dataclass(frozen=True, eq=False)
class Screened:
    """A scan that is ready to be fitted.

    Attributes
    ----------
    volumes : (n_volumes,) int array
        Its volumes' indices in the file.
    keys : dict
        What was found, as JSON values.
    is_sound : bool
        Whether no damage that was found is still in the scan.
    """

    scan: MaskedScan
    volumes: np.ndarray
    warnings: tuple[str, ...]
    keys: dict[str, Any] = field(default_factory=dict)
    outlier_map: OutlierMap | None = None
    is_sound: bool = True


def screen(
    scan: MaskedScan, volumes: np.ndarray, *, keep_outliers: bool = False, compute: Compute = SERIAL
) -> Screened:
    """Name a scan's damage and, unless it is to be kept, repair it. The scan's signal may be overwritten.

    ``volumes`` are the indices in the file by which messages name the scan's volumes.
    """
    damage = survey(scan, compute)
    if damage is None:
        return Screened(scan, volumes, odd_volumes(scan, volumes))
    odd, outlier_map = odd_volumes(scan, volumes, damage.gains), _map(scan, damage, volumes)
    doubtful = doubtful_volumes(scan, damage)
    damage = sparing(damage, doubtful)
    done = None if keep_outliers else repair(scan, damage)
    account = Account(damage, done, scan.acquisition, volumes, len(scan), doubtful)
    warnings = odd + account.warnings
    if done is None:
        return Screened(scan, volumes, warnings, account.keys, outlier_map, not outlier_map.marks.any())
    is_sound = (done.dropped == damage.spoilt).all() and (done.left_out or not any(done.hopeless.values()))
    is_sound = is_sound and not doubtful.any()
    return Screened(done.scan, volumes[~done.dropped], warnings, account.keys, outlier_map, bool(is_sound))


def _map(scan: MaskedScan, damage: Damage, volumes: np.ndarray) -> OutlierMap:
    index = slice_numbers(scan.mask, damage.axis)
    excess = np.full((len(damage.excess), volumes.max() + 1), np.nan, np.float32)
    excess[:, volumes] = damage.excess + np.log(damage.gains)
    marks = np.full(excess.shape, SOUND, np.uint8)
    marks[:, volumes[1:][np.diff(damage.gains) != 0]] = GAIN_CHANGE
    marks[:, volumes] = np.where(damage.slices, DAMAGED_SLICE, marks[:, volumes])
    for volume, rows in damage.blanks.items():
        marks[index[rows], volumes[volume]] = ZERO_FILLED
    marks[:, volumes[damage.spoilt]] = SPOILT_VOLUME
    return OutlierMap(excess, marks, damage.axis)
