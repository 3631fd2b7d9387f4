"""Finding slices that have lost much of their signal, before anything is aligned.

This only keeps them from misleading the alignment and from spreading into sound slices. ``damage/`` judges and repairs.
"""

import numpy as np
from scipy import ndimage

_WINDOW = 7  # slices; a dip must be narrower
_DIP = 0.8  # of the signal that the slices on both sides suggest
_AMPLE = 0.25  # Of the fullest slice. At the ends of the head, motion changes a slice's sum as much as dropout does.
_EMPTY = 0.05  # of the same slice in other volumes, or of the fullest


def slice_sums(volume: np.ndarray) -> list[np.ndarray]:
    """Return the sum of each slice of an (x, y, z) volume, across each axis."""
    columns = volume.sum(axis=2)
    return [columns.sum(axis=1), columns.sum(axis=0), volume.sum(axis=(0, 1))]


def slice_gains(sums: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """Return the share of its signal that each of (n_volumes, n_slices) slices has kept: one, unless it has dropout."""
    gains = np.ones(sums.shape)
    for group in groups:
        own = sums[group].astype(float)
        padded = np.pad(own, [(0, 0), (_WINDOW, _WINDOW)], mode="edge")  # Or the slope at an end would be a dip.
        closed = ndimage.grey_closing(padded, size=(1, _WINDOW))[:, _WINDOW:-_WINDOW]
        dips = np.divide(own, closed, out=np.ones_like(own), where=closed > _AMPLE * closed.max(axis=1, keepdims=True))
        # The fissure between the hemispheres is a dip too, and motion takes it to other slices.
        usual = np.quantile(ndimage.minimum_filter1d(dips, _WINDOW), 0.5, axis=0, method="higher")
        found = np.divide(dips, usual, out=np.ones_like(dips), where=dips < _DIP * usual)
        typical = np.median(own, axis=0)
        gains[group] = np.where((own < _EMPTY * typical) & (typical > _EMPTY * typical.max()), 0, found)
    return gains
