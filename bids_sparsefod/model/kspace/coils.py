"""Coil sensitivities from a few central lines of any contrast, by ESPIRiT (Uecker et al. 2014).

Dividing blurred coil images by their root sum of squares is wrong near every edge, and unfolding turns that error into
ghosts. The relations between neighbouring samples do not depend on the object, so they give the coils without it.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from bids_sparsefod.model.kspace.encoding import central, to_image
from bids_sparsefod.model.kspace.modulation import hann_window, normalised
from bids_sparsefod.model.kspace.samples import KSpaceSlice, centre_width

_KERNEL = 5  # samples along each axis
_MOST_SAMPLES = 33  # along each axis
_WEAKEST_KERNEL, _SURE_KERNEL = 0.005, 0.1  # of the largest singular value: never kept below, and always above
_SQUARINGS = 4
_CHUNK = 16  # places along the readout


def calibrate_coils(centre: KSpaceSlice, sigma: float) -> np.ndarray:
    """Return (n_coils, n_read, n_lines) sensitivities with a unit sum of squares, from one image with noise ``sigma``.

    They carry the smooth phase of that image.
    """
    samples = centre.samples[0]
    _, n_read, n_lines = samples.shape
    width, height = (min(int(centre_width(each)), _MOST_SAMPLES) for each in (centre.readout, centre.lines[0]))
    blurred = to_image(samples * np.outer(hann_window(n_read, width), hann_window(n_lines, height)).astype(np.float32))
    lags = _projection_lags(samples[:, central(width, n_read), central(height, n_lines)], sigma)
    along, across = _waves(n_read, lags.shape[0]), _waves(n_lines, lags.shape[1])
    by_line = np.einsum("yb,abcd->aycd", across, lags, optimize=True)
    sensitivities = normalised(blurred)
    for start in range(0, n_read, _CHUNK):
        rows = slice(start, start + _CHUNK)
        # At each pixel the coils are the eigenvector whose eigenvalue is one. Powers find it, and keep the phase.
        operator = np.tensordot(along[rows], by_line, 1)
        for _ in range(_SQUARINGS):
            operator = operator @ operator
            operator /= np.maximum(np.einsum("xycc->xy", operator).real, np.finfo(np.float32).eps)[..., None, None]
        sensitivities[:, rows] = np.einsum("xycd,dxy->cxy", operator, sensitivities[:, rows])
    return normalised(sensitivities)


def _projection_lags(block: np.ndarray, sigma: float) -> np.ndarray:
    """Return the projection on the span of the block's patches, as a (lag, lag, n_coils, n_coils) convolution."""
    n_coils = len(block)
    width, height = (min(_KERNEL, size // 2 + 1) for size in block.shape[1:])
    patches = sliding_window_view(block, (width, height), axis=(1, 2)).transpose(3, 4, 0, 1, 2)
    patches = patches.reshape(width * height * n_coils, -1).astype(complex)
    energies, kernels = linalg.eigh(patches @ patches.conj().T)
    noise = 2 * sigma**2 * np.sum(np.sqrt(patches.shape)) ** 2  # the largest energy that noise alone would give
    kernels = kernels[:, energies >= np.clip(noise, _WEAKEST_KERNEL**2 * energies[-1], _SURE_KERNEL**2 * energies[-1])]
    projection = (kernels @ kernels.conj().T).reshape(width, height, n_coils, width, height, n_coils)
    lags = np.zeros((2 * width - 1, 2 * height - 1, n_coils, n_coils), np.complex64)
    for a, b in np.ndindex(width, height):
        lags[a : a + width, b : b + height] += projection[a, b, :, ::-1, ::-1].transpose(1, 2, 0, 3)
    return lags / (width * height)


def _waves(n_pixels: int, n_lags: int) -> np.ndarray:
    pixels, lags = (np.arange(size) - size // 2 for size in (n_pixels, n_lags))
    return np.exp(2j * np.pi * np.outer(pixels, lags) / n_pixels).astype(np.complex64)
