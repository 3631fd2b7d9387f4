"""What scanners, heads and pipelines do to a scan, imitated for training, tests and benchmarks."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage, signal, spatial
from scipy.spatial.transform import Rotation

from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.model.scan.neighbours import neighbourhood

MOTION, EDDY_SHIFT = 0.15, 0.5  # voxels, at most
DRIFT, FLICKER = 0.015, 0.04  # largest standard deviations of a volume's gain, and of a patch of a slice's
FEWEST_PLANES = 8  # A thinner slab keeps its slices.

Processed = tuple[np.ndarray, np.ndarray]  # the data, and the (4, 4) transform from their indices to the input's


def regrid(
    data: np.ndarray, factors: float | tuple[float, ...], *, order: int = 3, centred: bool = False, degrees: float = 0
) -> Processed:
    """Interpolate with splines so that the first voxel stays in place, or else the middle of the image."""
    old, zoom = np.array(data.shape[:3]), np.broadcast_to(factors, 3)
    new = np.round(old * zoom).astype(int) if centred else ((old - 1) * zoom).astype(int) + 1
    to_old = np.eye(4)
    to_old[:3, :3] = Rotation.from_rotvec(np.multiply(degrees, [0.6, 0.5, 0.6]), degrees=True).as_matrix() / zoom
    to_old[:3, 3] = centred * ((old - 1) / 2 - to_old[:3, :3] @ (new - 1) / 2)
    volumes = [
        ndimage.affine_transform(
            volume, to_old, output_shape=tuple(new), order=order, mode="mirror" if degrees else "nearest"
        )
        for volume in np.moveaxis(data, 3, 0)
    ]
    return np.stack(volumes, -1), to_old


def zero_fill(data: np.ndarray) -> Processed:
    """Double the matrix of each slice."""
    for axis in (0, 1):
        data = signal.resample(data, 2 * data.shape[axis], axis=axis)
    return np.abs(data), np.diag([0.5, 0.5, 1, 1])


def processed(scan: MaskedScan, step: Callable[..., Processed], *arguments: Any, **keywords: Any) -> MaskedScan:
    """Return a scan that fills its grid after :func:`regrid` or :func:`zero_fill`."""
    data, to_old = step(unmask(scan.signal, scan.mask), *arguments, **keywords)
    values = np.ascontiguousarray(np.maximum(data, 1e-3).reshape(-1, data.shape[3]), np.float32)
    return MaskedScan(values, np.ones(data.shape[:3], bool), scan.affine @ to_old, scan.acquisition)


def coarser(scan: MaskedScan, factor: float) -> MaskedScan:
    """Enlarge the voxels by cropping k-space, as a scanner would, which keeps the noise white."""
    old = np.array(scan.mask.shape)
    new = np.where(old < FEWEST_PLANES, old, np.round(old / factor)).astype(int)
    volumes = unmask(scan.signal, scan.mask)[_nearest_inside(scan.mask)]  # The mask's border would ring.
    for axis in np.flatnonzero(new != old):
        volumes = signal.resample(volumes, new[axis], axis=axis)
    mask = ndimage.affine_transform(scan.mask.astype(float), old / new, output_shape=tuple(new), order=1) > 0.5
    mask &= (volumes[..., ~scan.acquisition.weighted] > 0).all(axis=3)
    return _with_signal(replace(scan, mask=mask, affine=scan.affine @ np.diag([*old / new, 1])), volumes[mask])


def blurred(scan: MaskedScan, width: float) -> MaskedScan:
    """Blur within the mask, by a Gaussian whose standard deviation is ``width`` times the voxels' shortest side."""
    sides = np.linalg.norm(scan.affine[:3, :3], axis=0)
    widths = width * sides.min() / sides
    values = ndimage.gaussian_filter(unmask(scan.signal, scan.mask), (*widths, 0))[scan.mask]
    return _with_signal(scan, values / ndimage.gaussian_filter(scan.mask.astype("f4"), widths)[scan.mask, None])


def unsteady(scan: MaskedScan, rng: np.random.Generator) -> MaskedScan:
    """Shift and scale each volume a little, as motion, eddy currents and drift do in a scan that is not corrected."""
    neighbours, steps = neighbourhood(scan)
    encoding = scan.affine[:3, rng.integers(2)] / np.linalg.norm(scan.affine[:3, :2], axis=0).mean()
    shifts = rng.uniform(0, MOTION) * rng.normal(size=(3, len(scan.acquisition)))
    shifts += rng.uniform(0, EDDY_SHIFT) * np.outer(encoding, rng.normal(size=len(scan.acquisition)))
    values = scan.signal * (1 + rng.uniform(0, DRIFT) * rng.normal(size=len(scan.acquisition)))
    for j in np.flatnonzero(np.linalg.norm(steps, axis=1) < 1.2):
        change = (scan.signal[neighbours[:, j]] - scan.signal) * (neighbours[:, j, None] >= 0)
        values += 0.5 * change * (steps[j] @ shifts)
    return _with_signal(scan, values)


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
    values = np.where(table.weighted, s0 * np.minimum(scan.signal / s0, 1) ** power, scan.signal)
    return _with_signal(replace(scan, acquisition=Acquisition(table.bvals * power, table.directions)), values)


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
    values = np.einsum("vij,vj->vi", components, kept * np.einsum("vi,vij->vj", scan.signal, components))
    return _with_signal(scan, np.maximum(values, 1e-3))


def moved_and_back(scan: MaskedScan, order: int = 1) -> MaskedScan:
    """Shift each volume by up to half a voxel, and back with splines of that order. A few slices move only in plane."""
    nearest = _nearest_inside(scan.mask)
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, (len(scan.acquisition), 3)) * np.greater(scan.mask.shape, 4)
    volumes = [
        ndimage.shift(ndimage.shift(volume, shift, mode="nearest"), -shift, order=order, mode="nearest")[scan.mask]
        for volume, shift in zip(np.moveaxis(unmask(scan.signal, scan.mask)[nearest], 3, 0), shifts, strict=True)
    ]
    return _with_signal(scan, np.column_stack(volumes))


def interpolated(scan: MaskedScan, softness: float, rng: np.random.Generator) -> MaskedScan:
    """A quick stand-in for :func:`moved_and_back`. A ``softness`` of one blurs as much as linear interpolation."""
    parts = rng.uniform(size=(3, len(scan.acquisition)))
    values = scan.signal
    for step, share in zip(np.eye(3, dtype=int), softness * parts * (1 - parts) / 2, strict=True):
        beside = scan.rows_beside(slice(None), np.array([step, -step]))
        values = values + share * sum((values[rows] - values) * (rows[:, None] >= 0) for rows in beside.T)
    return _with_signal(scan, values)


def _nearest_inside(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True))


def _with_signal(scan: MaskedScan, values: np.ndarray) -> MaskedScan:
    return replace(scan, signal=np.abs(values).astype("f4", order="C"))
