"""A noise level that the user gives: a number, or a map such as ``dwidenoise -noise`` writes."""

import math
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from bids_sparsefod.errors import BadDataError, MissingInputError, UsageError
from bids_sparsefod.io.files.nifti_reader import ImageFile, load_image, open_image
from bids_sparsefod.model.scan.masked import MaskedScan

_LEAST_COVERED = 0.5  # of the mask
_LARGEST_RATIO = 5.0  # to the median; where a denoiser's window meets zeros, its level is near zero


def parse_noise(value: float | str | Path) -> float | Path | None:
    """Return a positive level, the absolute path of a map whose header is sound, or None for "auto"."""
    if value == "auto":
        return None
    try:
        sigma = float(str(value))
    except ValueError:
        path = Path(str(value)).expanduser().absolute()
        if not (path.is_file() or path.is_symlink()):
            raise MissingInputError(
                f"The noise level {str(value)!r} is neither a number nor a file that exists. "
                "Give a number such as 12.5, or the path of a NIfTI map."
            ) from None
        _open_map(path)
        return path
    if not 0 < sigma < math.inf:
        raise UsageError(f"The noise level is {value}. Give a standard deviation above zero, in the image's units.")
    return sigma


def load_noise_map(path: Path | str, scan: MaskedScan) -> np.ndarray:
    """Return the (n_voxels,) float32 levels of a map on any grid. Its median stands in where it has no value."""
    shape = _open_map(path).grid.shape
    values, affine = load_image(path)
    nearest = np.rint(apply_affine(np.linalg.solve(affine, scan.affine), np.argwhere(scan.mask))).astype(int)
    levels = values.reshape(shape)[tuple(np.clip(nearest, 0, np.subtract(shape, 1)).T)]
    known = ((nearest >= 0) & (nearest < shape)).all(axis=1) & np.isfinite(levels) & (levels > 0)
    if known.mean() < _LEAST_COVERED:
        raise BadDataError(
            f"The noise map {path} has a positive value in only {known.mean():.0%} of the scan's mask. "
            "Give a map in the scan's space, or its median as a number."
        )
    typical = np.median(levels[known])
    return np.clip(np.where(known, levels, typical), typical / _LARGEST_RATIO, typical * _LARGEST_RATIO)


def _open_map(path: Path | str) -> ImageFile:
    image = open_image(path)
    if image.n_volumes > 1:
        raise BadDataError(
            f"The noise map {path} has {image.n_volumes} volumes. Give one with the standard deviation in each voxel, "
            "as dwidenoise -noise writes it, and not the residuals."
        )
    return image
