"""Bringing a mask file onto a scan's grid."""

from pathlib import Path

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.files.nifti_reader import Grid, load_image, open_image, reorder_onto
from bids_sparsefod.model.notes import note

_HIGHEST_PROBABILITY = 1.5  # Interpolation overshoots one. Higher values are labels or intensities.


def load_mask(path: Path | str, grid: Grid) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return a mask as an (x, y, z) bool array on ``grid``, and warnings about what that took."""
    image = open_image(path, grid)
    if image.n_volumes > 1:
        raise BadDataError(f"The mask {path} has {image.n_volumes} volumes. Give a mask with one.")
    values, affine = load_image(path, grid)
    stored, warnings = _binarise(values.reshape(image.grid.shape), Path(path).name)
    if not stored.any():
        raise BadDataError(
            f"The mask {path} is empty. Give another with --mask FILE, or remove it to have one computed."
        )
    mask = reorder_onto(stored, affine, grid)
    if mask is None:
        mask = _resample(stored, affine, grid)
        warnings += (
            f"The mask {Path(path).name} ({image.grid}) is on another grid than the scan ({grid}) and was resampled. "
            "It was not registered: check that it fits.",
        )
    if not mask.any():
        raise BadDataError(
            f"The mask {path} is empty on the scan's grid: the two do not overlap. Give a mask in the scan's space."
        )
    return np.ascontiguousarray(mask), image.warnings + warnings


def _binarise(values: np.ndarray, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Take positive values, but cut probabilities and interpolated masks at half, as their faint rim is not brain."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    top = values.max()
    between = (values > 0) & (values < top / 2)
    if top > _HIGHEST_PROBABILITY or not between.any():
        return values > 0, ()
    message = f"The mask {name} is not binary. Values of {top / 2:.2g} and above count as inside."
    return values >= top / 2, (note(message),)


def _resample(mask: np.ndarray, affine: np.ndarray, grid: Grid) -> np.ndarray:
    from scipy import ndimage

    to_mask = np.linalg.solve(affine, grid.affine)
    inside = ndimage.affine_transform(mask.astype(np.float32), to_mask, 0, grid.shape, order=1, mode="grid-constant")
    return inside >= 0.5
