"""What scanners, heads and preprocessing do to a scan, so that two brains can stand for many."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, spatial

from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.scan.neighbours import neighbourhood

MOTION, EDDY_SHIFT = 0.15, 0.5  # voxels, at most; the volumes of `sherbrooke` lie about 0.3 apart
DRIFT, FLICKER = 0.015, 0.04  # largest standard deviations of a volume's gain, and of a patch of a slice's


def unsteady(scan: MaskedScan, rng: np.random.Generator) -> MaskedScan:
    """Shift and scale each volume a little, as motion, eddy currents and drift do in a scan that is not corrected."""
    neighbours, steps = neighbourhood(scan)
    encoding = scan.affine[:3, rng.integers(2)] / np.linalg.norm(scan.affine[:3, :2], axis=0).mean()
    shifts = rng.uniform(0, MOTION) * rng.normal(size=(3, len(scan.acquisition)))
    shifts += rng.uniform(0, EDDY_SHIFT) * np.outer(encoding, rng.normal(size=len(scan.acquisition)))
    signal = scan.signal * (1 + rng.uniform(0, DRIFT) * rng.normal(size=len(scan.acquisition)))
    for j in np.flatnonzero(np.linalg.norm(steps, axis=1) < 1.2):
        change = (scan.signal[neighbours[:, j]] - scan.signal) * (neighbours[:, j, None] >= 0)
        signal += 0.5 * change * (steps[j] @ shifts)
    return _with_signal(scan, signal)


def flickering(scan: MaskedScan, rng: np.random.Generator) -> MaskedScan:
    """Scale patches of each slice, as the pulse and ghosts do. No preprocessing undoes that."""
    width = rng.uniform(1, 6)
    field = ndimage.gaussian_filter(
        rng.standard_normal((*scan.mask.shape, len(scan.acquisition)), "f4"), width, axes=(0, 1)
    )
    return _with_signal(scan, scan.signal * (1 + rng.uniform(0, FLICKER) * field[scan.mask] / field.std()))


def more_weighted(scan: MaskedScan, power: float) -> MaskedScan:
    """Imitate b-values ``power`` times as high, as if diffusion were Gaussian."""
    table, s0 = scan.acquisition, scan.s0[:, None]
    signal = np.where(table.weighted, s0 * np.minimum(scan.signal / s0, 1) ** power, scan.signal)
    return _with_signal(replace(scan, acquisition=Acquisition(table.bvals * power, table.directions)), signal)


def noisier(scan: MaskedScan, sigma: float, rng: np.random.Generator) -> MaskedScan:
    real, imaginary = sigma * rng.normal(size=(2, *scan.signal.shape))
    return _with_signal(scan, np.hypot(scan.signal + real, imaginary))


def denoised(scan: MaskedScan) -> MaskedScan:
    """Keep the principal components of each voxel's surroundings that stand above the noise, as MP-PCA does."""
    positions, size = np.argwhere(scan.mask), 49 if len(scan.acquisition) > 25 else 27
    patches = scan.signal[spatial.KDTree(positions).query(positions, size)[1]]
    short, long = sorted(patches.shape[1:])
    energy, components = np.linalg.eigh(patches.swapaxes(1, 2) @ patches.astype(float))
    energy, components, counts = energy[:, -short:] / long, components[..., -short:], np.arange(1, short + 1)
    could_be_noise = (energy - energy[:, :1]) / (4 * np.sqrt(counts / long)) < energy.cumsum(axis=1) / counts
    kept = counts > (counts * could_be_noise).max(axis=1, keepdims=True)
    signal = np.einsum("vij,vj->vi", components, kept * np.einsum("vi,vij->vj", scan.signal, components))
    return _with_signal(scan, np.maximum(signal, 1e-3))


def interpolated(scan: MaskedScan, softness: float, rng: np.random.Generator) -> MaskedScan:
    """Blur each volume as moving it by part of a voxel does: with a ``softness`` of one, as linear interpolation."""
    parts = rng.uniform(size=(3, len(scan.acquisition)))
    signal = scan.signal
    for step, share in zip(np.eye(3, dtype=int), softness * parts * (1 - parts) / 2, strict=True):
        beside = scan.rows_beside(slice(None), np.array([step, -step]))
        signal = signal + share * sum((signal[rows] - signal) * (rows[:, None] >= 0) for rows in beside.T)
    return _with_signal(scan, signal)


def _with_signal(scan: MaskedScan, signal: np.ndarray) -> MaskedScan:
    return replace(scan, signal=np.abs(signal).astype("f4", order="C"))
