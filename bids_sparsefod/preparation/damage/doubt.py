"""Findings that cover much of a scan. Each presumes that the other volumes are sound, so the check is suspect."""

from dataclasses import replace

import numpy as np

from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.scan.planes import slice_numbers
from bids_sparsefod.preparation.damage.survey import Damage

_MOST_REPAIRED = 0.4  # of the values of a shell, or of all weighted ones
_FEWEST_VOLUMES = 6  # for a shell to be judged alone


def doubtful_volumes(scan: MaskedScan, damage: Damage) -> np.ndarray:
    """Return which of the (n_volumes,) have findings that are too widespread to act on.

    Values that are exactly zero do not count, since replacing them loses nothing.
    """
    acquisition, index = scan.acquisition, slice_numbers(scan.mask, damage.axis)
    overwritten = np.zeros(len(acquisition))
    for volume in {*np.flatnonzero(damage.spoilt | damage.slices.any(axis=0)).tolist(), *damage.blanks}:
        touched = damage.slices[index, volume] | damage.spoilt[volume]
        touched[damage.blanks.get(volume, [])] = True
        overwritten[volume] = np.count_nonzero(scan.signal[touched, volume]) / len(scan)
    doubtful = np.zeros(len(acquisition), bool)
    for group in (np.flatnonzero(acquisition.weighted), *acquisition.shells):
        if len(group) >= _FEWEST_VOLUMES and overwritten[group].mean() > _MOST_REPAIRED:
            doubtful[group] = overwritten[group] > 0
    return doubtful


def sparing(damage: Damage, volumes: np.ndarray) -> Damage:
    """Return the damage without that of some (n_volumes,) bool volumes."""
    blanks = {volume: rows for volume, rows in damage.blanks.items() if not volumes[volume]}
    return replace(damage, spoilt=damage.spoilt & ~volumes, slices=damage.slices & ~volumes, blanks=blanks)
