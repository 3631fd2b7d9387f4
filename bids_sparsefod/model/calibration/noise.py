"""The noise level of a scan, from how its signals vary within small patches.

Anatomy fills only a few principal components of a patch's signals, and the others follow the Marchenko-Pastur law of
pure noise. This needs neither repeated volumes, nor air, nor more directions than a model has unknowns.
"""

from dataclasses import dataclass

import numpy as np

from bids_sparsefod.model.calibration.rician import rician_variance, signal_from_mean
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.scan.neighbours import block_offsets, spread_rows
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

ASSUMED_SNR = 30.0

_PATCHES = 1500
_PATCH_VOXELS = 27
_PATCH_REACH = 2  # voxels; lets a single slice fill most of a patch
_SMALLEST_PATCH = 6
_HIGHEST_SNR = 300.0  # Noise-free simulations still need a positive level.
_SMOOTHING = 0.07  # of the mask's longest side
_LEAST_SMOOTHING = 4.0  # voxels
_LARGEST_RATIO = 3.0  # between the local level and the typical one


@dataclass(frozen=True, eq=False)
class Noise:
    """The standard deviation of the noise is ``sigma * profile``.

    Attributes
    ----------
    sigma : float
        The typical level, in the scan's intensity units.
    profile : (n_voxels,) float32 array
        Smooth and near one. Coil arrays make the middle of the head noisier than its rim.
    measured : bool
        False if there were too few voxels, and ``sigma`` comes from ``ASSUMED_SNR``.
    """

    sigma: float
    profile: np.ndarray
    measured: bool = True


def estimate_noise(scan: MaskedScan, compute: Compute = SERIAL) -> Noise:
    """Estimate the Gaussian noise that underlies the scan's magnitudes."""
    typical_s0, flat = float(np.median(scan.s0)), np.ones(len(scan), np.float32)
    if len(scan) < _SMALLEST_PATCH:
        return Noise(typical_s0 / ASSUMED_SNR, flat, measured=False)
    positions = np.argwhere(scan.mask)
    rows = _patch_rows(scan, positions)
    scattered = rows.shape[1] < _SMALLEST_PATCH
    if scattered:  # Voxels that are not neighbours still share most principal components.
        rows, size = spread_rows(scan, _PATCHES), min(len(scan), _PATCH_VOXELS)
        rows = rows[: len(rows) - len(rows) % size].reshape(-1, size)

    def measure(start: int, stop: int) -> np.ndarray:
        patches = scan.signal[rows[start:stop]][..., scan.acquisition.weighted]
        return _patch_levels(patches.astype(float), typical_s0 / _HIGHEST_SNR)

    levels = np.concatenate(compute.map_chunks(measure, len(rows), chunk=_PATCHES // 8))
    sigma = float(np.median(levels))
    if scattered:
        return Noise(sigma, flat)
    return Noise(sigma, _smooth_profile(levels / sigma, positions[rows[:, 0]], scan.mask, compute))


def _patch_rows(scan: MaskedScan, positions: np.ndarray) -> np.ndarray:
    """Return (n_patches, patch_size) rows: some voxels from all over the mask, each followed by those nearest to it."""
    rows = np.full(np.add(scan.mask.shape, 2 * _PATCH_REACH), -1, np.int32)
    rows[tuple((positions + _PATCH_REACH).T)] = np.arange(len(scan))
    offsets = np.vstack([[0, 0, 0], block_offsets(scan.affine, _PATCH_REACH)])
    offsets = offsets[np.argsort(np.square(offsets).sum(axis=1), kind="stable")]
    nearby = rows[tuple((positions[spread_rows(scan, _PATCHES), None] + _PATCH_REACH + offsets).T)].T
    counts = (nearby >= 0).sum(axis=1)
    size = min(_PATCH_VOXELS, int(np.median(counts)))
    nearby = nearby[counts >= size]
    return np.take_along_axis(nearby, np.argsort(nearby < 0, axis=1, kind="stable")[:, :size], axis=1)


def _patch_levels(patches: np.ndarray, lowest: float) -> np.ndarray:
    """Return the noise level of each of (n_patches, n_voxels, n_volumes) patches."""
    means = patches.mean(axis=1)
    variance = _bulk_variance(patches - means[:, None])[:, None]
    sigma = np.maximum(np.sqrt(variance), lowest)
    for _ in range(5):  # Magnitudes near the noise floor vary less than the noise does.
        share = rician_variance(signal_from_mean(means, sigma), sigma).mean(axis=1, keepdims=True) / sigma**2
        sigma = np.maximum(np.sqrt(variance / share), lowest)
    return sigma[:, 0]


def _bulk_variance(centred: np.ndarray) -> np.ndarray:
    """Remove each patch's components until the largest that is left could be noise, and return the rest's variance."""
    short, long = sorted((centred.shape[1] - 1, centred.shape[2]))
    energy = np.linalg.svd(centred, compute_uv=False)[:, :short] ** 2
    removed = np.arange(short)
    variance = np.cumsum(energy[:, ::-1], axis=1)[:, ::-1] / ((short - removed) * (long - removed))
    bulk_edge = variance * (np.sqrt(short - removed) + np.sqrt(long - removed)) ** 2
    return variance[np.arange(len(centred)), np.argmax(energy <= bulk_edge, axis=1)]


def _smooth_profile(ratios: np.ndarray, centres: np.ndarray, mask: np.ndarray, compute: Compute) -> np.ndarray:
    """Return the geometric mean of the patches' ratios under a Gaussian window round each voxel."""
    width = max(_SMOOTHING * np.ptp(centres, axis=0).max(), _LEAST_SMOOTHING)
    x, y, z = (
        np.exp(-0.5 * np.minimum(np.subtract.outer(np.arange(size), centre) ** 2 / width**2, 100))
        for size, centre in zip(mask.shape, centres.T, strict=True)
    )
    logarithms = np.log(np.clip(ratios, 1 / _LARGEST_RATIO, _LARGEST_RATIO))

    def smooth(plane: int, _: int) -> np.ndarray:
        used = mask[plane].any(axis=1)
        window, inside = y[used] * x[plane], mask[plane, used]
        return ((window * logarithms) @ z.T)[inside] / (window @ z.T)[inside]

    return np.exp(np.concatenate(compute.map_chunks(smooth, len(mask), chunk=1))).astype(np.float32)
