"""The images that an atlas is laid on: any tool's FOD, and maps on its grid."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.dwi.masks import load_mask
from bids_sparsefod.io.files.nifti_reader import Grid, load_image, open_image, reorder_onto
from bids_sparsefod.model.harmonics import harmonic_degree, sh_degrees


@dataclass(frozen=True, eq=False)
class FODImages:
    """(n_voxels, n_coefficients) ``harmonics`` and (n_voxels,) ``maps`` at ``np.nonzero(mask)``."""

    harmonics: np.ndarray
    mask: np.ndarray
    grid: Grid
    maps: dict[str, np.ndarray]
    warnings: tuple[str, ...]


def load_fod(fod_file: str, mask_file: str | None, map_files: Mapping[str, str]) -> FODImages:
    """With no mask, the brain is where the FOD is not zero, and any holes in that: a lesion may have no fibres."""
    image = open_image(fod_file)
    degree = harmonic_degree(image.n_volumes)
    if degree < 2 or len(sh_degrees(degree)) != image.n_volumes:
        raise BadDataError(
            f"{fod_file} has {image.n_volumes} volumes, so it is not an FOD in MRtrix3's basis, "
            "which has 6, 15, 28, 45 or more. Give the param-fod image."
        )
    if mask_file:
        mask, warnings = load_mask(mask_file, image.grid)
    else:
        mask, warnings = ndimage.binary_fill_holes(np.nan_to_num(next(image.volumes())) != 0), ()
    harmonics = np.empty((np.count_nonzero(mask), image.n_volumes), np.float32)
    for index, volume in enumerate(image.volumes()):
        harmonics[:, index] = volume[mask]
    harmonics[~np.isfinite(harmonics).all(axis=1)] = 0
    maps = {name: _load_map(path, image.grid)[mask] for name, path in map_files.items()}
    return FODImages(harmonics, mask, image.grid, maps, warnings)


def _load_map(path: str, grid: Grid) -> np.ndarray:
    values, affine = load_image(path, grid)
    ordered = reorder_onto(values.reshape(values.shape[:3]), affine, grid) if values[0, 0, 0].size == 1 else None
    if ordered is None:
        raise BadDataError(f"{path} is not one volume on the FOD's grid ({grid}). Give a map of the same scan.")
    return ordered
