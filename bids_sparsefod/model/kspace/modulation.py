"""Coil sensitivities and each image's phase, from the fully sampled centre of k-space."""

import numpy as np

from bids_sparsefod.model.kspace.encoding import to_image, to_kspace
from bids_sparsefod.model.kspace.samples import KSpaceSlice, centre_width

_COIL_BANDWIDTH = 8.0  # cycles per field of view: the standard deviation of a Gaussian window
_WEAK_SIGNAL = 1e-3  # of the largest energy; below it, sensitivities are left as they are


def estimate_sensitivities(unweighted: KSpaceSlice) -> np.ndarray:
    """Return (n_coils, n_read, n_lines) sensitivities with a unit sum of squares, from low-resolution b=0 images.

    They share an arbitrary phase, which :func:`estimate_phases` takes out again.
    """
    if unweighted.samples.shape[1] == 1:
        return np.ones_like(unweighted.samples[0])
    blurred = to_image(unweighted.samples * (centre_windows(unweighted) * _coil_window(unweighted))[:, None])
    offsets = unit(np.sum(blurred * blurred[0].conj(), axis=1, keepdims=True))
    return normalised(np.sum(blurred * offsets.conj(), axis=0))


def estimate_phases(kspace: KSpaceSlice, sensitivities: np.ndarray) -> np.ndarray:
    """Return (n_images, n_read, n_lines) factors of unit modulus: the phase of each image's windowed centre."""
    return unit(combine_coils(to_image(kspace.samples * centre_windows(kspace)[:, None]), sensitivities))


def refine_phases(
    kspace: KSpaceSlice, sensitivities: np.ndarray, phases: np.ndarray, images: np.ndarray, windows: np.ndarray
) -> np.ndarray:
    """Correct phases, given rough real images, by the detail that passes k-space ``windows``.

    Blurring an image bends its phase wherever the magnitude has an edge. Once the known phase is taken out there is
    little left to bend, so the blurred remainder is a good correction.
    """
    model = images * phases
    remainder = combine_coils(_filled_in(kspace, sensitivities, model), sensitivities) * model.conj()
    return phases * unit(blur(remainder, windows))


def refine_sensitivities(unweighted: KSpaceSlice, sensitivities: np.ndarray, model: np.ndarray) -> np.ndarray:
    """Correct sensitivities by a local regression of the coils' images on ``model``, the complex b=0 images."""
    if len(sensitivities) == 1:
        return sensitivities
    window = _coil_window(unweighted)
    residual = _filled_in(unweighted, sensitivities, model) - sensitivities * model[:, None]
    energy = np.abs(blur(np.sum(np.abs(model) ** 2, axis=0), window))
    correction = blur(np.sum(residual * model[:, None].conj(), axis=0), window)
    return normalised(sensitivities + _divide(correction, energy + _WEAK_SIGNAL * energy.max()))


def combine_coils(coil_images: np.ndarray, sensitivities: np.ndarray) -> np.ndarray:
    """Turn (n_images, n_coils, x, y) images into (n_images, x, y) complex ones."""
    return np.sum(coil_images * sensitivities.conj(), axis=1)


def centre_windows(kspace: KSpaceSlice, widening: int = 1) -> np.ndarray:
    """Return (n_images, n_read, n_lines) windows over each image's centre, and no window for a complete image."""
    n_read, n_lines = kspace.samples.shape[2:]
    windows = np.ones((len(kspace.lines), n_read, n_lines), np.float32)
    for window, lines in zip(windows, kspace.lines, strict=True):
        if not (lines.all() and kspace.readout.all()):
            width = float(centre_width(lines))
            # Along the readout, as much blur as across it: that keeps noise out of the phase.
            read_width = min(width * max(n_read / n_lines, 1), float(centre_width(kspace.readout)))
            window[:] = np.outer(hann_window(n_read, widening * read_width), hann_window(n_lines, widening * width))
    return windows


def hann_window(size: int, width: float) -> np.ndarray:
    """Return a window over the central ``width`` of ``size`` samples."""
    distance = np.abs(np.arange(size) - size // 2) / ((width + 1) / 2)
    return np.sin(np.pi / 2 * np.maximum(1 - distance, 0)) ** 2


def _coil_window(kspace: KSpaceSlice) -> np.ndarray:
    read, line = (np.arange(size, dtype=np.float32) - size // 2 for size in kspace.samples.shape[2:])
    return np.exp(-(read[:, None] ** 2 + line**2) / (2 * _COIL_BANDWIDTH**2))


def _filled_in(kspace: KSpaceSlice, sensitivities: np.ndarray, model: np.ndarray) -> np.ndarray:
    """The coils' images from the samples, with the model's values where there are none."""
    return to_image(np.where(kspace.sampled, kspace.samples, to_kspace(sensitivities * model[:, None])))


def blur(images: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Return complex images after a window over their k-space."""
    return to_image(to_kspace(images) * window)


def unit(values: np.ndarray) -> np.ndarray:
    """Return the phases of complex values as factors of unit modulus."""
    modulus = np.abs(values)
    return np.where(modulus > 0, _divide(values, modulus), 1)


def normalised(sensitivities: np.ndarray) -> np.ndarray:
    """Scale (n_coils, x, y) sensitivities to a unit sum of squares."""
    return _divide(sensitivities, np.linalg.norm(sensitivities, axis=0))


def _divide(values: np.ndarray, by: np.ndarray) -> np.ndarray:
    return values / np.maximum(by, np.finfo(by.dtype).tiny ** 0.5)
