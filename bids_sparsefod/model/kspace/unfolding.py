"""Parallel imaging by SENSE, and from it the phases of images that lack the centre of k-space."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from bids_sparsefod.model.kspace.encoding import to_image, to_kspace
from bids_sparsefod.model.kspace.modulation import blur, combine_coils, hann_window, unit
from bids_sparsefod.model.kspace.samples import KSpaceSlice, centre_width

_NARROWEST_WINDOW = 7  # samples
_WIDENING = 1.6
_SETTLING_PASSES = 8
_WORTHWHILE = 0.98  # of the best score so far: what a wider window must get below
_OUTLINE_BLUR = 1.5  # pixels
_PASSES = 3  # with each window
_FILLING_GAIN = 2.0  # Filling in partial Fourier up to doubles the variance of the noise.
_LINES = (-1,)
_CHUNK = 16  # places along the readout


class Unfolding:
    """Minimises ``||P F C x - d||^2 + damping ||x - guess||^2`` over complex images that share their lines.

    Lines are whole, so each place along the readout is a small system of its own, and is inverted once.
    """

    def __init__(self, kspace: KSpaceSlice, sensitivities: np.ndarray, damping: float) -> None:
        lines = kspace.lines[0].astype(np.float32)
        identity = np.eye(len(lines), dtype=np.complex64)
        folding = to_image(lines[:, None] * to_kspace(identity, axes=(0,)), axes=(0,))
        coils = sensitivities.transpose(1, 0, 2)
        self._inverse = np.empty((len(coils), *identity.shape), np.complex64)
        for start in range(0, len(coils), _CHUNK):
            some = coils[start : start + _CHUNK]
            self._inverse[start : start + _CHUNK] = np.linalg.inv(
                folding * (some.conj().mT @ some) + damping * identity
            )
        self._damping = damping
        self._folded = np.stack(
            [combine_coils(to_image(image[None] * lines), sensitivities)[0] for image in kspace.samples]
        )

    @property
    def noise_gain(self) -> np.ndarray:
        """The (n_read, n_lines) variance of the images' noise over that of a sample."""
        squares = np.vecdot(self._inverse, self._inverse).real
        return np.diagonal(self._inverse, axis1=1, axis2=2).real - self._damping * squares

    def __call__(self, guess: np.ndarray | float = 0.0) -> np.ndarray:
        """Return (n_images, n_read, n_lines) images, which follow ``guess`` in what the samples leave open."""
        right = np.ascontiguousarray((self._folded + self._damping * guess).transpose(1, 2, 0))
        return np.ascontiguousarray((self._inverse @ right).transpose(2, 0, 1))


@dataclass(frozen=True, eq=False)
class Unfolded:
    """(n_images, n_read, n_lines) magnitudes and their smooth phases, as factors of unit modulus.

    ``noise`` is each image's variance where it is bright.
    """

    images: np.ndarray
    phases: np.ndarray
    noise: np.ndarray


def unfold_images(kspace: KSpaceSlice, sensitivities: np.ndarray, damping: float, sigma: float) -> Unfolded:
    """Reconstruct images of similar contrast, whose samples have the noise ``sigma``."""
    shape = (len(kspace.samples), *kspace.samples.shape[2:])
    images, phases, noise = np.empty(shape, np.float32), np.empty(shape, np.complex64), np.empty(shape[0])
    patterns, groups = np.unique(kspace.lines, axis=0, return_inverse=True)
    for group, lines in enumerate(patterns):
        alike = groups == group
        unfolding = Unfolding(kspace.select(alike), sensitivities, damping)
        acquired = np.flatnonzero(lines)
        spanned = (np.arange(len(lines)) >= acquired[0]) & (np.arange(len(lines)) <= acquired[-1])
        split = _split_phase(unfolding, kspace.readout, spanned)
        images[alike], phases[alike] = split.images, split.phases
        # Errors of phase raise the one estimate, and a sigma that was measured on signal the other.
        brightness = split.images.mean(axis=0)
        gain = np.sum(brightness * unfolding.noise_gain) / (brightness.sum() or 1)
        noise[alike] = np.minimum(split.noise, _FILLING_GAIN * gain * sigma**2)
    return Unfolded(images, phases, noise)


def _split_phase(unfolding: Unfolding, readout: np.ndarray, spanned: np.ndarray) -> Unfolded:
    """Follow each image's phase through ever wider windows, and keep the one that cross-validates best.

    A phase that is too smooth loses signal, and one that is too detailed turns noise into signal. What stays out
    of phase measures the noise.
    """
    unfolded = unfolding()
    n_images, n_read, n_lines = unfolded.shape
    # Only the band that is covered on both sides of k = 0 tells phase from magnitude.
    read_band, line_band = int(centre_width(readout)), int(centre_width(spanned))
    importance = np.abs(unfolded).mean(axis=0)

    def window_of(width: float) -> np.ndarray:
        along, across = hann_window(n_read, min(width, read_band)), hann_window(n_lines, min(width, line_band))
        return np.outer(along, across).astype(np.float32)

    width = float(_NARROWEST_WINDOW)
    phases = ramps = _phase_ramps(unfolded)
    for _ in range(_SETTLING_PASSES):
        # Afresh each time, so that no vortex of the first, folded images stays in the phase.
        phases = ramps * unit(blur(unfolded * ramps.conj(), window_of(width)))
        unfolded = unfolding(_guess(unfolded, phases, spanned))
    best_images, best_phases, best_scores = np.abs(unfolded), phases.copy(), np.full(n_images, np.inf)
    while True:
        window = window_of(width)
        for _ in range(_PASSES):
            phases = phases * unit(blur(unfolded * phases.conj() * importance, window))
            unfolded = unfolding(_guess(unfolded, phases, spanned))
        absorbed = np.sum(1 - (1 - window) ** _PASSES) / (read_band * line_band)  # the share of the noise in the phase
        scores = np.sum(importance * (unfolded * phases.conj()).imag ** 2, axis=(1, 2)) / (1 - absorbed) ** 2
        better = scores < best_scores * _WORTHWHILE
        best_images[better], best_phases[better] = np.abs(unfolded[better]), phases[better]
        best_scores[better] = scores[better]
        if width >= max(read_band, line_band) or not better.any():
            seen = importance.sum() * (read_band * line_band) / (n_read * n_lines)
            return Unfolded(best_images, best_phases, best_scores / (seen or 1))
        width *= _WIDENING


def _phase_ramps(images: np.ndarray) -> np.ndarray:
    """Return the linear phase of each image's strongest sample: a turning head moves the echo away from k = 0."""
    spectra = np.abs(to_kspace(images)).reshape(len(images), -1)
    peaks = np.arange(spectra.shape[1]) == spectra.argmax(axis=1, keepdims=True)
    return unit(to_image(peaks.reshape(images.shape).astype(np.complex64)))


def _guess(unfolded: np.ndarray, phases: np.ndarray, spanned: np.ndarray) -> np.ndarray:
    """Return what the next unfolding leans on.

    That is the blurred mean of the real images, so that damping holds down noise but leaves nothing folded. Beyond the
    ``spanned`` lines it is each image itself, which fills in what partial Fourier left out.
    """
    images = np.maximum((unfolded * phases.conj()).real, 0)
    mean = images.mean(axis=0)
    levels = images.sum(axis=(1, 2), keepdims=True) / (mean.sum() or 1)
    outline = levels * gaussian_filter(mean, _OUTLINE_BLUR)
    if spanned.all():
        return outline * phases
    return outline * phases + to_image(to_kspace((images - outline) * phases, _LINES) * ~spanned, _LINES)
