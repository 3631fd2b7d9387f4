"""The noise level of a scan, from how its signals vary within small patches."""

from itertools import product

import numpy as np

from bids_sparsefod.model.rician import rician_variance, signal_from_mean
from bids_sparsefod.model.scan import MaskedScan

_PATCHES = 1000
_PATCH_VOXELS = 27
_PATCH_REACH = 2  # voxels; lets a single slice fill most of a patch
_SMALLEST_PATCH = 6
_HIGHEST_SNR = 1000.0  # Noise-free simulations still need a positive level.


def estimate_noise(scan: MaskedScan) -> float:
    """Return the standard deviation of the noise in each channel, in the scan's intensity units.

    Anatomy fills only a few principal components of a patch's signals, and the others follow the Marchenko-Pastur
    law of pure noise. This needs neither repeated volumes, nor air, nor more directions than a model has unknowns.
    """
    floor = float(np.median(scan.s0)) / _HIGHEST_SNR
    rows = _patch_rows(scan)
    if rows.shape[1] < _SMALLEST_PATCH:
        return floor
    patches = scan.signal[rows][..., scan.acquisition.weighted].astype(float)
    variance = _noise_variance(patches)
    means = patches.mean(axis=1)
    sigma = np.sqrt(variance)[:, None] + 1e-3 * floor
    for _ in range(5):  # Magnitudes near the noise floor vary less than the noise does.
        share = rician_variance(signal_from_mean(means, sigma), sigma).mean(axis=1, keepdims=True) / sigma**2
        sigma = np.sqrt(variance[:, None] / share) + 1e-3 * floor
    return max(float(np.median(sigma)), floor)


def _patch_rows(scan: MaskedScan) -> np.ndarray:
    """Return (n_patches, patch_size) rows: the nearest voxels in the mask to each of some evenly spread centres."""
    rows = np.full(np.add(scan.mask.shape, 2 * _PATCH_REACH), -1, np.int32)
    rows[(slice(_PATCH_REACH, -_PATCH_REACH),) * 3][scan.mask] = np.arange(len(scan))
    offsets = np.array(list(product(range(-_PATCH_REACH, _PATCH_REACH + 1), repeat=3)))
    offsets = offsets[np.argsort(np.square(offsets).sum(axis=1), kind="stable")]
    centres = np.flatnonzero(rows >= 0)[np.linspace(0, len(scan) - 1, min(len(scan), _PATCHES)).astype(int)]
    nearby = rows.ravel()[centres[:, None] + offsets @ rows.strides // rows.itemsize]
    counts = (nearby >= 0).sum(axis=1)
    size = min(_PATCH_VOXELS, int(np.median(counts)))
    nearby = nearby[counts >= size]
    return np.take_along_axis(nearby, np.argsort(nearby < 0, axis=1, kind="stable")[:, :size], axis=1)


def _noise_variance(patches: np.ndarray) -> np.ndarray:
    """Return the variance of the noise in each of (n_patches, n_voxels, n_volumes) patches."""
    centred = patches - patches.mean(axis=1, keepdims=True)
    short, long = sorted((patches.shape[1] - 1, patches.shape[2]))
    energy = np.linalg.svd(centred, compute_uv=False)[:, :short] ** 2
    removed = np.arange(short)
    variance = np.cumsum(energy[:, ::-1], axis=1)[:, ::-1] / ((short - removed) * (long - removed))
    bulk_edge = variance * (np.sqrt(short - removed) + np.sqrt(long - removed)) ** 2
    rank = np.argmax(energy <= bulk_edge, axis=1)
    return variance[np.arange(len(patches)), rank]
