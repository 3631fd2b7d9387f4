"""What pipelines do to a scan, on plain (x, y, z, n_volumes) arrays. Each step also returns its index transform."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation

from bids_sparsefod.model.scan.masked import MaskedScan, unmask


def regrid(data, factors, *, order=3, centred=False, degrees=0):
    """Interpolate so that the first voxel stays in place, or else the middle of the image."""
    old, factors = np.array(data.shape[:3]), np.broadcast_to(factors, 3)
    new = np.round(old * factors).astype(int) if centred else ((old - 1) * factors).astype(int) + 1
    to_old = np.eye(4)
    to_old[:3, :3] = Rotation.from_rotvec(np.multiply(degrees, [0.6, 0.5, 0.6]), degrees=True).as_matrix() / factors
    to_old[:3, 3] = centred * ((old - 1) / 2 - to_old[:3, :3] @ (new - 1) / 2)
    volumes = [
        ndimage.affine_transform(
            volume, to_old, output_shape=tuple(new), order=order, mode="mirror" if degrees else "nearest"
        )
        for volume in np.moveaxis(data, 3, 0)
    ]
    return np.stack(volumes, -1), to_old


def zero_fill(data):
    """Double the matrix of each slice."""
    for axis in (0, 1):
        data = signal.resample(data, 2 * data.shape[axis], axis=axis)
    return np.abs(data), np.diag([0.5, 0.5, 1, 1])


def smooth(data, width):
    return ndimage.gaussian_filter(data, (width, width, width, 0), mode="nearest"), np.eye(4)


def correct_motion(data):
    """Move each volume by part of a voxel, and back with linear interpolation."""
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, (data.shape[3], 3))
    volumes = [
        ndimage.shift(ndimage.shift(volume, shift, mode="nearest"), -shift, order=1, mode="nearest")
        for volume, shift in zip(np.moveaxis(data, 3, 0), shifts, strict=True)
    ]
    return np.stack(volumes, -1), np.eye(4)


def denoise(data, sigma):
    """Keep, in each voxel, the principal components of the cube round it that stand above noise of a known level."""
    cubes = sliding_window_view(data, (3, 3, 3), axis=(0, 1, 2)).reshape(*np.subtract(data.shape[:3], 2), -1, 27)
    powers, components = np.linalg.eigh(cubes @ cubes.swapaxes(-1, -2))
    kept = components * (powers > sigma**2 * (27**0.5 + data.shape[3] ** 0.5) ** 2)[..., None, :]
    kept = np.pad(kept, [(1, 1)] * 3 + [(0, 0)] * 2, mode="edge")
    return np.einsum("...vc,...wc,...w->...v", kept, kept, data, optimize=True), np.eye(4)


def processed(scan, step, *arguments, **keywords):
    """Return a scan that fills its grid after one of the steps above."""
    data, to_old = step(unmask(scan.signal, scan.mask), *arguments, **keywords)
    values = np.ascontiguousarray(np.maximum(data, 1e-3).reshape(-1, data.shape[3]), np.float32)
    return MaskedScan(values, np.ones(data.shape[:3], bool), scan.affine @ to_old, scan.acquisition)
