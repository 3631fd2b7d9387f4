"""Writing NIfTI images, a volume at a time."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from bids_sparsefod.io.files.atomic import atomic_path
from bids_sparsefod.model.scan.frames import voxel_axes
from bids_sparsefod.model.scan.masked import unmask
from bids_sparsefod.model.scan.space import SCANNER_SPACE, Space

_NIFTI1_LARGEST_SIZE = np.iinfo(np.int16).max
_COLUMNS = 8  # Moved together, since one column alone costs a pass through all the rows.
_STORED_TYPES = {"bool": "uint8", "float16": "float32", "float64": "float32", "int64": "int32"}


def save_image(
    volume: np.ndarray, affine: np.ndarray, path: Path | str, space: Space = SCANNER_SPACE, *, nifti2: bool = False
) -> Path:
    """Write an array as .nii or .nii.gz, atomically. The same array always gives the same bytes."""
    planes = (volume[(..., *index[::-1])] for index in np.ndindex(volume.shape[:2:-1]))
    return _write(_header(volume.shape, volume.dtype, affine, space, nifti2), planes, path)


def save_masked(
    values: np.ndarray, mask: np.ndarray, affine: np.ndarray, path: Path | str, space: Space = SCANNER_SPACE
) -> Path:
    """Write (n_voxels,) or (n_voxels, n_volumes) values with zeros outside the mask, holding one volume at a time."""
    header = _header(mask.shape + values.shape[1:], values.dtype, affine, space, nifti2=False)
    return _write(header, _spread(values if values.ndim > 1 else values[:, None], mask), path)


def _spread(columns: np.ndarray, mask: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each column as a volume in the file's order, all in one buffer."""
    inside, volume = mask.ravel(order="F"), np.zeros(mask.size, columns.dtype)
    rows = unmask(np.arange(len(columns), dtype=np.int32), mask).ravel(order="F")[inside]
    for start in range(0, columns.shape[1], _COLUMNS):
        for column in np.ascontiguousarray(columns[:, start : start + _COLUMNS]).take(rows, axis=0).T:
            volume[inside] = column
            yield volume


def save_volumes(
    volumes: Iterable[np.ndarray],
    shape: tuple[int, ...],
    affine: np.ndarray,
    path: Path | str,
    space: Space = SCANNER_SPACE,
    repetition_time: float | None = None,
) -> Path:
    """Write a float32 image of a 4-D ``shape`` from its (x, y, z) volumes, holding one at a time."""
    header = _header(shape, np.dtype(np.float32), affine, space, nifti2=False)
    if repetition_time:
        header.set_xyzt_units(space.unit, "sec")
        header["pixdim"][4] = repetition_time
    return _write(header, volumes, path)


def file_positions(mask: np.ndarray) -> np.ndarray:
    """Return where the voxels of ``np.nonzero(mask)`` lie in a NIfTI volume, whose first axis runs fastest."""
    return np.ravel_multi_index(np.nonzero(mask), mask.shape, order="F")


def _header(
    shape: tuple[int, ...], dtype: np.dtype, affine: np.ndarray, space: Space, nifti2: bool
) -> nib.Nifti1Header:
    header = nib.Nifti2Header() if nifti2 or max(shape) > _NIFTI1_LARGEST_SIZE else nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_dtype(_STORED_TYPES.get(dtype.name, dtype.name))
    header.set_xyzt_units(space.unit)
    affine = space.as_stored(affine)
    header.set_sform(affine, code=space.sform_code)
    # A qform cannot hold shear, and one that contradicts the sform is worse than none.
    axes = voxel_axes(affine)
    header.set_qform(affine, code=space.qform_code if np.allclose(axes.T @ axes, np.eye(3), atol=1e-4) else "unknown")
    return header


def _write(header: nib.Nifti1Header, volumes: Iterable[np.ndarray], path: Path | str) -> Path:
    with atomic_path(path) as temporary, contextlib.ExitStack() as stack:
        file: Any = stack.enter_context(temporary.open("wb"))
        if Path(path).suffix == ".gz":
            file = stack.enter_context(igzip.IGzipFile(filename="", mode="wb", compresslevel=1, fileobj=file, mtime=0))
        header.write_to(file)
        for volume in volumes:
            file.write(volume.astype(header.get_data_dtype(), copy=False).ravel(order="F").view(np.uint8).data)
    return Path(path)
