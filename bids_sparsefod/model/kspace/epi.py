"""Echo-planar readouts: samples taken on the gradient's ramps, and the ghost that reversed lines leave."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from bids_sparsefod.model.kspace.encoding import central, to_kspace

_WEAKEST_MODE = 0.02  # of the strongest: what the samples hardly see is left out, not amplified
_SLOPE_PADDING = 8
_CURVED_DEGREE = 3
_CONVINCING_CURVE = 12.0  # an F statistic


@dataclass(frozen=True)
class Lobe:
    """One trapezoid of the readout gradient, in microseconds. Sampling begins ``delay`` after it does."""

    ramp_up: float
    flat_top: float
    ramp_down: float
    delay: float
    dwell: float

    @property
    def duration(self) -> float:
        """From the foot of one ramp to the foot of the other."""
        return self.ramp_up + self.flat_top + self.ramp_down

    def positions(self, n_samples: int) -> np.ndarray:
        """Return k of a forward readout's samples, in cycles per pixel. A reversed readout has the opposite.

        The sampled part of the lobe spans one cycle per pixel, and the echo comes when half its area has passed.
        """
        first, last, whole = self._area(np.array([self.delay, self.delay + n_samples * self.dwell, self.duration]))
        return (self._area(self.delay + (np.arange(n_samples) + 0.5) * self.dwell) - whole / 2) / (last - first)

    def _area(self, times: np.ndarray) -> np.ndarray:
        rising = np.clip(times, 0, self.ramp_up)
        flat = np.clip(times - self.ramp_up, 0, self.flat_top)
        falling = np.clip(times - self.ramp_up - self.flat_top, 0, self.ramp_down)
        return rising**2 / (2 * self.ramp_up or 1) + flat + falling - falling**2 / (2 * self.ramp_down or 1)


def fourier_matrix(positions: np.ndarray, n_pixels: int) -> np.ndarray:
    """Return the (n_samples, n_pixels) transform to samples at ``positions``, in cycles per pixel."""
    return np.exp(-2j * np.pi * np.outer(positions, np.arange(n_pixels) - n_pixels // 2)) / np.sqrt(n_pixels)


def unfolded_width(positions: np.ndarray) -> int:
    """Return how many pixels the samples at ``positions`` can tell apart."""
    return int(1 / np.abs(np.diff(positions)).max() + 1e-6)


def regridding_matrix(positions: np.ndarray, n_pixels: int) -> np.ndarray:
    """Return the (n_samples, n_pixels) least-squares map to the even samples of ``n_pixels``. It keeps the mean noise.

    The profile is fitted as far out as the samples allow, so that what lies beside the image does not fold into it.
    """
    width = max(unfolded_width(positions), n_pixels)
    profile = np.linalg.pinv(fourier_matrix(positions, width), _WEAKEST_MODE)[central(n_pixels, width)]
    return (to_kspace(profile.T, axes=(-1,)) * np.sqrt(n_pixels) / np.linalg.norm(profile)).astype(np.complex64)


def ghost_phase(forward: np.ndarray, reverse: np.ndarray) -> np.ndarray:
    """Return the (n_pixels,) phase of reversed lines over forward ones, from (n, n_coils, n_pixels) navigators.

    It is a line, which a gradient delay causes, or a cubic where the navigators clearly show one. With one direction
    acquired before and after the other, the mean cancels the phase that grows with time off resonance.
    """
    product = np.sum(reverse.mean(axis=0, dtype=complex) * forward.mean(axis=0).conj(), axis=0)
    n_pixels = len(product)
    # The strongest frequency gives the slope with no unwrapping, however steep it is.
    spectrum = fft.fft(product, _SLOPE_PADDING * n_pixels)
    peak = np.abs(spectrum).argmax()
    rough = np.angle(spectrum[peak]) + 2 * np.pi * fft.fftfreq(len(spectrum))[peak] * np.arange(n_pixels)
    line, line_misfit = _fit_phase(product, rough, 1)
    curve, curve_misfit = _fit_phase(product, line, _CURVED_DEGREE)
    gain = (line_misfit - curve_misfit) / (_CURVED_DEGREE - 1)
    return curve if gain * (n_pixels - _CURVED_DEGREE - 1) > _CONVINCING_CURVE * curve_misfit else line


def _fit_phase(values: np.ndarray, start: np.ndarray, degree: int) -> tuple[np.ndarray, float]:
    """Add a polynomial to ``start`` so that it follows the phase of ``values``; also return the weighted misfit."""
    weights = np.sqrt(np.abs(values))
    terms = np.vander(np.linspace(-1, 1, len(values)), degree + 1)
    phase = start
    for _ in range(2):  # The second pass mends what had wrapped round in the first.
        remainder = np.angle(values * np.exp(-1j * phase))
        phase = phase + terms @ np.linalg.lstsq(terms * weights[:, None], remainder * weights)[0]
    return phase, float(np.sum((weights * np.angle(values * np.exp(-1j * phase))) ** 2))
