"""Volumes whose odd and even slices disagree, as when the head moves within an interleaved volume."""

import numpy as np
from scipy import special

from bids_sparsefod.preparation.brightness import self_weighted_quantile

_STRIPED = 0.04  # of tissue's signal. Sound heads have none, and a shift of every other slice by 3 mm gives 0.05.
_CHANCE = 15.0  # over the root of the number of windows: about four standard errors, as windows overlap
_TAPS = 7
_WINDOW = special.comb(_TAPS - 1, np.arange(_TAPS))
_NEXT_FREQUENCY = 0.6  # of the alternating one. Noise has as much power there, and anatomy has more.
_LINES_ACROSS = 20  # each side of a slice
_FEWEST_SLICES, _FEWEST_VOXELS = 16, 500
_TISSUE = 0.5  # of the typical signal
_SPIKES = 99  # percentile


def is_striped(volume: np.ndarray) -> bool:
    """Whether an (x, y, z) volume is striped across any axis: a file's third is not always that of its slices."""
    return any(_stripe_depth(volume, axis) > _STRIPED for axis in range(3))


def _stripe_depth(volume: np.ndarray, axis: int) -> float:
    """Return the root mean square of what alternates from slice to slice beyond chance, over tissue's signal."""
    slices = np.moveaxis(volume, axis, -1)
    lines = slices[tuple(slice(None, None, max(side // _LINES_ACROSS, 1)) for side in slices.shape[:2])]
    lines = np.nan_to_num(lines, posinf=0, neginf=0).clip(0).astype(np.float32)
    if lines.shape[2] < _FEWEST_SLICES or not lines.any():
        return 0.0
    typical = self_weighted_quantile(np.minimum(lines, np.percentile(lines[lines > 0], _SPIKES)).ravel(), 0.5)
    windows = np.lib.stride_tricks.sliding_window_view(lines, _TAPS, axis=2)
    windows = windows[windows @ (_WINDOW / _WINDOW.sum()) > _TISSUE * typical]
    if len(windows) < _FEWEST_VOXELS:
        return 0.0
    alternating, beside = (_filter(frequency) for frequency in (1, _NEXT_FREQUENCY))
    power, usual = (np.mean(np.square(windows @ taps)) for taps in (alternating, beside))
    excess = power - usual * (1 + _CHANCE / np.sqrt(len(windows)))
    return float(np.sqrt(max(excess, 0)) / np.abs(alternating).sum() / typical)


def _filter(frequency: float) -> np.ndarray:
    """Return taps that pass a share of the highest frequency, pass no even signal, and keep the power of noise."""
    taps = _WINDOW * np.cos(np.pi * frequency * (np.arange(_TAPS) - _TAPS // 2))
    taps -= _WINDOW * taps.sum() / _WINDOW.sum()
    return taps / np.linalg.norm(taps)
