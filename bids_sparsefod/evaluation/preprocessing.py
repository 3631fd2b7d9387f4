"""What pipelines do to a scan, simulated on (x, y, z, n_volumes) arrays, to measure what that costs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation

from bids_sparsefod.model.scan.masked import MaskedScan, unmask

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


def smooth(data: np.ndarray, width: float) -> Processed:
    """Blur with a Gaussian whose standard deviation is ``width`` voxels."""
    return ndimage.gaussian_filter(data, (width, width, width, 0), mode="nearest"), np.eye(4)


def correct_motion(data: np.ndarray) -> Processed:
    """Move each volume by part of a voxel, and back with linear interpolation."""
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, (data.shape[3], 3))
    volumes = [
        ndimage.shift(ndimage.shift(volume, shift, mode="nearest"), -shift, order=1, mode="nearest")
        for volume, shift in zip(np.moveaxis(data, 3, 0), shifts, strict=True)
    ]
    return np.stack(volumes, -1), np.eye(4)


def denoise(data: np.ndarray, sigma: float) -> Processed:
    """Keep, in each voxel, the principal components of the cube round it that stand above noise of a known level."""
    cubes = sliding_window_view(data, (3, 3, 3), axis=(0, 1, 2)).reshape(*np.subtract(data.shape[:3], 2), -1, 27)
    powers, components = np.linalg.eigh(cubes @ cubes.swapaxes(-1, -2))
    kept = components * (powers > sigma**2 * (27**0.5 + data.shape[3] ** 0.5) ** 2)[..., None, :]
    kept = np.pad(kept, [(1, 1)] * 3 + [(0, 0)] * 2, mode="edge")
    return np.einsum("...vc,...wc,...w->...v", kept, kept, data, optimize=True), np.eye(4)


def processed(scan: MaskedScan, step: Callable[..., Processed], *arguments: Any, **keywords: Any) -> MaskedScan:
    """Return a scan that fills its grid after one of the steps above."""
    data, to_old = step(unmask(scan.signal, scan.mask), *arguments, **keywords)
    values = np.ascontiguousarray(np.maximum(data, 1e-3).reshape(-1, data.shape[3]), np.float32)
    return MaskedScan(values, np.ones(data.shape[:3], bool), scan.affine @ to_old, scan.acquisition)
