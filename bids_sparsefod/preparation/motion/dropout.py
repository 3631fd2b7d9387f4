"""Finding slices that have lost much of their signal, before anything is aligned.

This only keeps them from misleading the alignment and from spreading into sound slices. ``damage/`` judges and repairs.
"""

import numpy as np
from scipy import ndimage

_WINDOW = 7  # slices; a dip must be narrower
_DIP = 0.8  # of the signal that the slices on both sides suggest
_AMPLE = 0.25  # Of the fullest slice. At the ends of the head, motion changes a slice's sum as much as dropout does.
_EMPTY = 0.02  # of the same slice in other volumes


def slice_sums(volume: np.ndarray) -> list[np.ndarray]:
    """Return the sum of each slice of an (x, y, z) volume, across each axis."""
    columns = volume.sum(axis=2)
    return [columns.sum(axis=1), columns.sum(axis=0), volume.sum(axis=(0, 1))]


def slice_gains(sums: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """Return the share of its signal that each of (n_volumes, n_slices) slices has kept: one, unless it has dropout."""
    gains = np.ones(sums.shape)
    for group in groups:
        own = sums[group].astype(float)
        closed = ndimage.grey_closing(own, size=(1, _WINDOW), mode="nearest")
        dips = np.divide(own, closed, out=np.ones_like(own), where=closed > _AMPLE * closed.max(axis=1, keepdims=True))
        # The fissure between the hemispheres is a dip too, and motion takes it to other slices.
        usual = ndimage.minimum_filter1d(np.quantile(dips, 0.5, axis=0, method="higher"), _WINDOW)
        found = np.divide(dips, usual, out=np.ones_like(dips), where=dips < _DIP * usual)
        gains[group] = np.where(own < _EMPTY * np.median(own, axis=0), 0, found)
    return gains
