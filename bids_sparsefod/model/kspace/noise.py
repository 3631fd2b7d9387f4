"""The noise and the signal level of a k-space scan, and the coil combinations that make its noise white."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.model.kspace.encoding import central, to_image
from bids_sparsefod.model.kspace.modulation import centre_windows
from bids_sparsefod.model.kspace.samples import MIN_CENTRE_LINES, KSpace, KSpaceSlice, centre_width, line_step

MAX_VIRTUAL_COILS = 12
_SURVEYED_SLICES = 5
_QUIET_QUANTILE = 0.1
_NORMAL_DECILE = 1.2816  # standard deviations from the mean to that quantile
_NORMAL_MEDIAN_MODULUS = 0.6745
_BRIGHT_QUANTILE = 0.75
_THIRD_DIFFERENCE = np.array([1.0, -3, 3, -1])
_LEAST_CENTRAL_ENERGY = 0.15  # in the central quarter of k-space, where even pure noise has 0.25
_DEAD_CHANNEL = 1e-4  # of the mean noise variance


@dataclass(frozen=True, eq=False)
class Levels:
    """What one look at a few slices tells of the whole scan, in the samples' units.

    Attributes
    ----------
    signal : float
        The typical intensity of the diffusion-weighted images inside the object.
    sigma : float
        Standard deviation of the noise in the real or the imaginary part of one sample.
    source : str
        Where ``sigma`` came from: "given", "noise scans" or "data".
    whitener : (n_coils, n_coils) array, optional
        Makes the coils' noise independent and equal, and keeps its mean variance.
    """

    signal: float
    sigma: float
    source: str
    whitener: np.ndarray | None


def measure_levels(kspace: KSpace, sigma: float | None = None) -> Levels:
    """Measure the signal, and the noise unless ``sigma`` is given."""
    covariance, n_slices = kspace.noise_covariance, kspace.shape[2]
    whitener = None if covariance is None else _whitener(covariance)
    surveyed = np.unique(((np.arange(_SURVEYED_SLICES) + 0.5) * n_slices / _SURVEYED_SLICES).astype(int))
    survey = [row for index in surveyed if (row := _survey(kspace, index, whitener))]
    survey = survey or [row for index in range(n_slices) if (row := _survey(kspace, index, whitener))]
    if not survey:
        raise BadDataError("All diffusion-weighted samples are zero. Convert the raw data again, to a new file.")
    energies, totals, central_energies, sigmas = np.transpose(survey)
    if central_energies.sum() < _LEAST_CENTRAL_ENERGY * energies.sum():
        raise BadDataError(
            "The signal is not at the centre of k-space. Check the header's encodingLimits and the readouts' "
            "center_sample; in an array, k = 0 belongs at index n // 2."
        )
    signal = float(energies.sum() / totals.sum())
    if sigma is not None:
        return Levels(signal, sigma, "given", whitener)
    if covariance is not None:
        return Levels(signal, float(np.sqrt(covariance.diagonal().real.mean() / 2)), "noise scans", whitener)
    return Levels(signal, float(np.median(sigmas)), "data", whitener)


def virtual_coils(kspace: KSpaceSlice, whitener: np.ndarray | None) -> KSpaceSlice:
    """Return the slice with white noise, and at most its ``MAX_VIRTUAL_COILS`` principal coil combinations."""
    if whitener is not None:
        kspace = kspace.mixed(whitener)
    if kspace.samples.shape[1] <= MAX_VIRTUAL_COILS:
        return kspace
    samples = kspace.samples.reshape(*kspace.samples.shape[:2], -1)
    _, components = np.linalg.eigh(sum(image.astype(complex) @ image.conj().T for image in samples))
    return kspace.mixed(components[:, -MAX_VIRTUAL_COILS:].conj().T)


def _whitener(covariance: np.ndarray) -> np.ndarray | None:
    variances, axes = np.linalg.eigh(covariance)
    if variances.mean() <= 0:
        return None
    # A channel without noise is unplugged or a copy of another, and must not be amplified.
    gains = np.sqrt(variances.mean() / np.where(variances > _DEAD_CHANNEL * variances.mean(), variances, np.inf))
    return (axes * gains) @ axes.conj().T


def _survey(kspace: KSpace, index: int, whitener: np.ndarray | None) -> tuple[float, ...] | None:
    """Return a slice's summed power, intensity and central power, and its noise; None if it is empty."""
    weighted = virtual_coils(kspace.read_slice(index).select(kspace.sampling.acquisition.weighted), whitener)
    if not weighted.samples.any():
        return None
    intensity = np.linalg.norm(to_image(weighted.samples).astype(complex), axis=1)
    # Without its centre, an image keeps only one part in R of its energy.
    folded = centre_width(weighted.lines) < MIN_CENTRE_LINES
    intensity[folded] *= np.sqrt(line_step(weighted.lines[folded]))[:, None, None]
    n_read, n_lines = weighted.samples.shape[2:]
    middle = weighted.samples[:, :, central(n_read // 2, n_read), central(n_lines // 2, n_lines)].astype(complex)
    # Signal can only raise either estimate, so the smaller is the better.
    sigma = min(_noise_beside_object(weighted), _noise_in_phase(weighted))
    energy = np.sum(intensity**2)
    central_share = np.vdot(middle, middle).real / np.linalg.norm(weighted.samples.astype(complex)) ** 2
    return energy, intensity.sum(), central_share * energy, sigma


def _noise_beside_object(kspace: KSpaceSlice) -> float:
    """The noise at the quietest places along the readout, where the outer lines hold no signal."""
    images, lines = np.nonzero(kspace.lines)
    distance = np.abs(lines - kspace.lines.shape[1] // 2)
    images, lines = (indices[distance >= np.median(distance)] for indices in (images, lines))
    profiles = to_image(kspace.samples[images, :, :, lines], axes=(-1,)).astype(complex)
    power = np.mean(np.abs(profiles) ** 2 * kspace.lines[images, lines, None, None], axis=(0, 1))
    chance = max(1 - _NORMAL_DECILE / np.sqrt(profiles[..., 0].size), 0.5)  # how low pure noise would put the quantile
    return float(np.sqrt(np.quantile(power, _QUIET_QUANTILE) / chance / kspace.readout.mean() / 2))


def _noise_in_phase(kspace: KSpaceSlice) -> float:
    """The noise from the roughness of the phase along the readout, which serves when the object fills the image."""
    n_read = kspace.samples.shape[2]
    windows = centre_windows(kspace)[:, n_read // 2]
    # Folded images serve too: their phase is rough only where two parts of the object overlap.
    folded = centre_width(kspace.lines) < MIN_CENTRE_LINES
    windows[folded] = kspace.lines[folded] > 0
    gains = np.mean(windows**2 / np.maximum(kspace.lines, 1), axis=1)
    images = to_image(kspace.samples * (windows / np.sqrt(gains)[:, None])[:, None, None]).astype(complex)
    runs = sliding_window_view(images, len(_THIRD_DIFFERENCE), axis=2)
    weakest = sliding_window_view(np.abs(images), len(_THIRD_DIFFERENCE), axis=2).min(axis=-1)
    runs = runs[weakest > np.quantile(weakest, _BRIGHT_QUANTILE)]
    if not (len(runs) and kspace.readout.all()):
        return np.inf
    roughness = np.unwrap(np.angle(runs)) @ _THIRD_DIFFERENCE
    spread = np.linalg.norm(_THIRD_DIFFERENCE / np.abs(runs), axis=1)
    return float(np.median(np.abs(roughness) / spread) / _NORMAL_MEDIAN_MODULUS)
