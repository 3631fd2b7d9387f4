"""Moments of the magnitude of a signal with complex Gaussian noise."""

import numpy as np

FLOOR_EXCESS = np.pi / 2 - 1  # At zero signal the squared mean is sigma^2 (1 + this).
# Real values have no floor until their negative ones are set to zero. Their mean is then within a twentieth of sigma
# of that of magnitudes with this share of the noise, and equal to it at zero signal.
REAL_FLOOR = 1 / np.pi


def rician_mean(signal: np.ndarray, sigma: float | np.ndarray) -> np.ndarray:
    """Return the expected magnitude, within 0.5%: exact at zero signal and in the limit of high SNR."""
    power, variance = np.square(signal), np.square(sigma)
    return np.sqrt(power + variance * (1 + FLOOR_EXCESS * _floor_share(power, variance)))


def rician_variance(signal: np.ndarray, sigma: float | np.ndarray) -> np.ndarray:
    """Return the variance of the magnitude, which falls to 0.43 sigma^2 at zero signal."""
    power, variance = np.square(signal), np.square(sigma)
    return variance * (1 - FLOOR_EXCESS * _floor_share(power, variance))


def signal_from_mean(mean: np.ndarray, sigma: float | np.ndarray) -> np.ndarray:
    """Return the signal whose expected magnitude is ``mean``; zero at and below the noise floor."""
    variance = np.square(sigma)
    power = np.maximum(np.square(mean) - variance, 0)
    for _ in range(4):
        power = np.maximum(np.square(mean) - variance * (1 + FLOOR_EXCESS * _floor_share(power, variance)), 0)
    return np.sqrt(power)


def _floor_share(power: np.ndarray, variance: float | np.ndarray) -> np.ndarray:
    return variance / (variance + 0.5 * power)
