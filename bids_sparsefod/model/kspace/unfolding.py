"""Parallel imaging by SENSE, and from it the phases of images that lack the centre of k-space."""

from dataclasses import dataclass

import numpy as np

from bids_sparsefod.model.kspace.encoding import to_image, to_kspace
from bids_sparsefod.model.kspace.modulation import blur, combine_coils, hann_window, unit
from bids_sparsefod.model.kspace.samples import KSpaceSlice, centre_width

_NARROWEST_WINDOW = 7  # samples
_WIDENING = 1.6
_PASSES = 3  # with each window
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
    """Magnitudes, their smooth phases as factors of unit modulus, and :attr:`Unfolding.noise_gain` for each."""

    images: np.ndarray
    phases: np.ndarray
    noise_gain: np.ndarray


def unfold_images(kspace: KSpaceSlice, sensitivities: np.ndarray, damping: float) -> Unfolded:
    """Reconstruct each image on its own. All three results are (n_images, n_read, n_lines)."""
    shape = (len(kspace.samples), *kspace.samples.shape[2:])
    images, phases, gains = np.empty(shape, np.float32), np.empty(shape, np.complex64), np.empty(shape, np.float32)
    patterns, groups = np.unique(kspace.lines, axis=0, return_inverse=True)
    for group, lines in enumerate(patterns):
        alike = groups == group
        unfolding = Unfolding(kspace.select(alike), sensitivities, damping)
        acquired = np.flatnonzero(lines)
        spanned = (np.arange(len(lines)) >= acquired[0]) & (np.arange(len(lines)) <= acquired[-1])
        images[alike], phases[alike] = _split_phase(unfolding, kspace.readout, spanned)
        gains[alike] = unfolding.noise_gain
    return Unfolded(images, phases, gains)


def _split_phase(unfolding: Unfolding, readout: np.ndarray, spanned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Follow each image's phase through ever wider windows, and keep the one that cross-validates best.

    A phase that is too smooth loses signal, and one that is too detailed turns noise into signal. Each pass also fills
    what partial Fourier left out, beyond the ``spanned`` lines, from the real image of the pass before.
    """
    # Only the band that is covered on both sides of k = 0 tells phase from magnitude.
    read_band, line_band = int(centre_width(readout)), int(centre_width(spanned))
    unfolded = unfolding()
    n_images, n_read, n_lines = unfolded.shape
    width = float(_NARROWEST_WINDOW)
    phases, weights = np.ones_like(unfolded), np.ones(unfolded.shape, np.float32)
    best_images, best_phases, best_scores = np.zeros_like(weights), phases.copy(), np.full(n_images, np.inf)
    importance = np.abs(unfolded).mean(axis=0)
    while True:
        window = np.outer(hann_window(n_read, min(width, read_band)), hann_window(n_lines, min(width, line_band)))
        for _ in range(_PASSES):
            phases = phases * unit(blur(unfolded * phases.conj() * weights, window.astype(np.float32)))
            if not spanned.all():
                model = np.maximum((unfolded * phases.conj()).real, 0) * phases
                unfolded = unfolding(to_image(to_kspace(model, _LINES) * ~spanned, _LINES))
            weights = importance
        demodulated = unfolded * phases.conj()
        absorbed = np.sum(1 - (1 - window) ** _PASSES) / (read_band * line_band)  # the share of the noise in the phase
        scores = np.sum(importance * demodulated.imag**2, axis=(1, 2)) / (1 - absorbed) ** 2
        better = scores < best_scores
        best_images[better], best_phases[better], best_scores[better] = (
            np.abs(unfolded[better]),
            phases[better],
            scores[better],
        )
        if width >= max(read_band, line_band) or not better.any():
            return best_images, best_phases
        width *= _WIDENING
