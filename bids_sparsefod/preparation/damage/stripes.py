"""Volumes whose odd and even slices disagree, as when the head moves within an interleaved volume."""

from functools import cache
from math import comb

import numpy as np

from bids_sparsefod.preparation.brightness import self_weighted_quantile

_STRIPED = 0.04  # of tissue's signal. Sound heads have none, and a shift of every other slice by 3 mm gives 0.05.
_CHANCE = 15.0  # over the root of the number of windows: about four standard errors, as windows overlap
_TAPS = 7
_WINDOW = np.array([comb(_TAPS - 1, k) for k in range(_TAPS)], float)
_NEXT_FREQUENCY = 0.6  # of the alternating one. Noise has as much power there, and anatomy has more.
_LINES_ACROSS = 20  # each side of a slice
_FEWEST_SLICES, _FEWEST_VOXELS = 16, 500
_TISSUE = 0.5  # of the typical signal
_SPIKES = 99  # percentile


def is_striped(volume: np.ndarray) -> bool:
    """Whether an (x, y, z) volume is striped across any axis: a file's third is not always that of its slices."""
    every = [_some_lines(volume, axis) for axis in range(3) if volume.shape[axis] >= _FEWEST_SLICES]
    if not (every and len(some := every[0][every[0] > 0])):
        return False
    typical = self_weighted_quantile(np.minimum(some, np.percentile(some, _SPIKES)), 0.5)
    return any(_stripe_depth(lines / typical) > _STRIPED for lines in every)


def _some_lines(volume: np.ndarray, axis: int) -> np.ndarray:
    """Return (n_lines, length) magnitudes along an axis."""
    slices = np.moveaxis(volume, axis, -1)
    lines = slices[tuple(slice(None, None, max(side // _LINES_ACROSS, 1)) for side in slices.shape[:2])]
    lines = lines.astype(np.float32, order="C").reshape(-1, lines.shape[2])
    return np.where((lines > 0) & (lines < np.inf), lines, 0)


def _stripe_depth(lines: np.ndarray) -> float:
    """Return the root mean square of what alternates along lines beyond chance, in tissue whose signal is one."""
    level, alternating, beside = lines @ _filters(lines.shape[1])
    if (count := np.count_nonzero(tissue := level > _TISSUE)) < _FEWEST_VOXELS:
        return 0.0
    power, usual = (np.mean(np.square(each[tissue])) for each in (alternating, beside))
    excess = power - usual * (1 + _CHANCE / np.sqrt(count))
    return float(np.sqrt(max(excess, 0)) / np.abs(_filter(1)).sum())


@cache
def _filters(length: int) -> np.ndarray:
    """Return the (3, length, n_windows) matrices for a line's local mean, its alternation, and the next frequency."""
    every = _WINDOW / _WINDOW.sum(), _filter(1), _filter(_NEXT_FREQUENCY)
    return np.array([[np.convolve(row, taps, "valid") for row in np.eye(length)] for taps in every], np.float32)


def _filter(frequency: float) -> np.ndarray:
    """Return taps that pass a share of the highest frequency, pass no even signal, and keep the power of noise."""
    taps = _WINDOW * np.cos(np.pi * frequency * (np.arange(_TAPS) - _TAPS // 2))
    taps -= _WINDOW * taps.sum() / _WINDOW.sum()
    return taps / np.linalg.norm(taps)
