"""How closely a fit should follow one shell's noisy samples: the eta of equation 8, when it is not given."""

import numpy as np

from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.signal.ridgelets import HarmonicFrame
from bids_sparsefod.model.sphere import count_axes, label_axes

# The best fit takes up part of the noise, and most of it when directions are few: about this many directions
# leave half of the noise's energy in the residual. benchmarks/ridgelets.py sweeps eta round the resulting rule.
_HALF_NOISE_DIRECTIONS = 36
_NOISE_VOXELS = 5000
_NOISE_DEGREES = (8, 6, 4, 2)
_MIN_NOISE_SAMPLES = 200  # degrees of freedom, which give the noise to 5%


def residual_bounds(scan: MaskedScan, volumes: np.ndarray, sigma: float) -> np.ndarray:
    """Return each voxel's eta, in S / S0, for a shell's ``volumes`` and their noise in intensity units."""
    labels = label_axes(scan.acquisition.directions[volumes])
    repeats = np.bincount(labels)
    squared = np.full(len(scan), noise_bound(sigma, len(repeats)) ** 2)
    # Repeats differ by noise alone, and only wild coefficients could fit that difference.
    for label in np.flatnonzero(repeats > 1):
        squared += repeats[label] * scan.signal[:, volumes[labels == label]].var(axis=1, dtype=np.float64)
    return np.sqrt(squared) / scan.s0


def noise_bound(sigma: float, n_directions: int) -> float:
    """Return the l2 norm, in the units of ``sigma``, of the noise that a good fit leaves in its residual."""
    return float(sigma * n_directions / np.sqrt(n_directions + _HALF_NOISE_DIRECTIONS))


def largest_possible_noise(scan: MaskedScan, volumes: np.ndarray) -> float:
    """Return what a harmonic fit leaves unexplained on one shell, which is the noise plus any finer detail.

    A smoothed or denoised shell has less noise than its b=0 volumes or its background suggest.
    """
    signal = scan.signal[:: max(len(scan) // _NOISE_VOXELS, 1), volumes].astype(np.float64)
    brightness = signal.mean(axis=1)
    signal = signal[brightness >= brightness.mean()]  # Near the noise floor, magnitudes vary less than the noise.
    directions = scan.acquisition.directions[volumes]
    for frame in map(HarmonicFrame, _NOISE_DEGREES):
        samples = len(signal) * (len(volumes) - len(frame))
        if samples >= _MIN_NOISE_SAMPLES and len(frame) <= count_axes(directions):
            span = np.linalg.qr(frame.sample(directions)).Q
            return float(np.sqrt(np.sum((signal - signal @ span @ span.T) ** 2) / samples))
    return np.inf
