"""Opening a scan's files, and refusing those that cannot be used."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError, MissingInputError
from bids_sparsefod.io.dwi.gradients import DEFAULT_SETTINGS, b0_threshold, check_tables, read_table
from bids_sparsefod.io.dwi.masks import load_mask
from bids_sparsefod.io.dwi.passes import Gathered, flat_volumes
from bids_sparsefod.io.dwi.scan_files import FieldMap, GradientSettings, ScanFiles
from bids_sparsefod.io.dwi.table_faults import has_blank_table, normalised_if_true
from bids_sparsefod.io.files.nifti_reader import Grid, ImageFile, open_image
from bids_sparsefod.model.notes import note
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.frames import bvec_frame
from bids_sparsefod.preparation.geometry.estimates import Motion
from bids_sparsefod.preparation.geometry.field.estimates import Field
from bids_sparsefod.solvers.kernels.compute import Compute

_BRAIN_SHARE = 0.3  # Of a field of view, generously.


@dataclass(frozen=True, eq=False)
class CheckedScan:
    """A scan whose headers, gradients and mask file are sound.

    Attributes
    ----------
    volumes : (n_volumes,) int array
        Which volumes of the images, taken one after the other, the acquisition describes.
    convention : {"bids", "voxel", "world"}
        How the scan's .bvec is meant.
    mask : str
        ``"computed"``, ``"none"`` or the path of a file.
    n_voxels : int
        The size of the mask; a generous guess if it is still to be computed.
    estimates : dict
        JSON values with CamelCase keys for the sidecar.
    field, fieldmap : optional
        The field that is to be undone, and the files that it came from.
    motion : Motion, optional
        Once it has been measured. If it is corrected, the acquisition is that of the aligned volumes.
    means, gathered
        The two mean images or the mask's voxels, if they were read while the scan was aligned and still hold.
    striped : tuple of int
        The volumes whose odd and even slices disagree, once the motion has been measured.
    resampled : ImageFile, optional
        The volumes that are used, after the one resampling. Later steps read these in place of ``images``.
    """

    files: ScanFiles
    images: tuple[ImageFile, ...]
    acquisition: Acquisition
    volumes: np.ndarray
    settings: GradientSettings
    convention: str
    mask: str
    n_voxels: int
    warnings: tuple[str, ...]
    estimates: dict[str, Any]
    motion: Motion | None = None
    means: tuple[np.ndarray, ...] = ()
    gathered: Gathered | None = None
    resampled: ImageFile | None = None
    field: Field | None = None
    fieldmap: FieldMap | None = None
    striped: tuple[int, ...] = ()

    def read(self, compute: Compute) -> Iterator[np.ndarray]:
        """Yield each volume that is used, flattened in the file's order: resampled if the scan is, but not repaired."""
        if self.resampled:
            return flat_volumes([self.resampled], np.arange(len(self.volumes)), compute)
        return flat_volumes(self.images, self.volumes, compute)

    @property
    def sources(self) -> tuple[str, ...]:
        """Every file that shapes the result."""
        paths = [path for part in self.files.parts for path in part.paths] + list(
            self.fieldmap.paths if self.fieldmap else ()
        )
        return tuple(dict.fromkeys([*paths, *filter(None, [self.mask_file])]))

    @property
    def has_one_grid(self) -> bool:
        return all(image.grid.matches(self.grid) for image in self.images)

    @property
    def parts(self) -> np.ndarray:
        """(n_volumes,) which of the images each volume comes from."""
        return np.repeat(np.arange(len(self.images)), [image.n_volumes for image in self.images])[self.volumes]

    @property
    def grid(self) -> Grid:
        return self.images[0].grid

    @property
    def mask_file(self) -> str | None:
        return None if self.mask in ("computed", "none") else self.mask


def check_scan(
    files: ScanFiles, settings: GradientSettings = DEFAULT_SETTINGS, mask: Path | str = "auto"
) -> CheckedScan:
    """Refuse a scan for any fault that shows without reading its voxels. ``mask`` is "auto", "none" or a file.

    Only if the vectors are scaled is the image read, since its decay then decides the b-values and so the shells.
    """
    if files.fault:
        raise (BadDataError if files.readable else MissingInputError)(files.fault)
    images = _open_parts(files)
    grid = images[0].grid
    tables = [
        read_table(part, image.grid.affine, settings, image.n_volumes, files.from_qsiprep)
        for part, image in zip(files.parts, images, strict=True)
    ]
    for image, stored in zip(images, tables, strict=True):
        if has_blank_table(stored.bvals, image):
            raise BadDataError(
                f"{image.path} has diffusion-weighted volumes, to judge by their brightness, but its gradient table is "
                f"all zeros ({', '.join(stored.files)}). Convert the scan again, or get the gradients from the scanner."
            )
    threshold = b0_threshold(settings, files.from_qsiprep)
    normalised = normalised_if_true(tables, images, threshold) if settings.scale_bvals else None
    table = check_tables(normalised or tables, settings, files.from_qsiprep)
    mask, n_voxels, mask_warnings = _check_mask((files.mask or "computed") if mask == "auto" else str(mask), grid)
    warnings = chain(
        files.warnings,
        *(image.warnings for image in images),
        table.warnings,
        _convention_note(files, settings, tables[0].convention, grid),
        mask_warnings,
        _unused_mask_note(files) if mask == "computed" else (),
    )
    convention, acquisition = tables[0].convention, table.acquisition
    estimates = {
        "BvecConvention": convention,
        "BvecFix": settings.bvec_fix or None,
        "GradientFiles": [Path(file).name for stored in tables for file in stored.files],
        "B0Threshold": threshold,
        "BValueScaling": settings.scale_bvals and not normalised,
        "Mask": mask,
        "UnusedVolumes": np.setdiff1d(range(sum(image.n_volumes for image in images)), table.volumes).tolist(),
    }
    return CheckedScan(
        files, images, acquisition, table.volumes, settings, convention, mask, n_voxels, tuple(warnings), estimates
    )


def _open_parts(files: ScanFiles) -> tuple[ImageFile, ...]:
    images = tuple(open_image(path) for path in files.images)
    for image in images:
        if image.n_volumes == 1 and len(images) == 1:
            raise BadDataError(
                f"{image.path} is a 3-D image, with one volume. Give the 4-D series with a volume for each gradient."
            )
        if image.n_volumes not in (1, *image.volume_shape):
            raise BadDataError(
                f"{image.path} has shape {image.grid.shape + image.volume_shape}. "
                "Give a 4-D image, with coils combined and one echo."
            )
        if not image.grid.is_near(images[0].grid):
            raise BadDataError(f"{image.path} is not on a grid like that of {images[0].path}. Fit the parts apart.")
    return images


def _convention_note(files: ScanFiles, settings: GradientSettings, convention: str, grid: Grid) -> tuple[str, ...]:
    """Speak up where a pipeline may have copied QSIPrep's .bvec, nothing shows whether it did, and it would matter."""
    guessed = files.after_qsiprep and settings.bvec_convention == "auto" and not files.parts[0].world_table
    if not guessed or np.allclose(bvec_frame(grid.affine, convention), bvec_frame(grid.affine, "voxel")):
        return ()
    message = (
        "Another pipeline wrote this dataset after QSIPrep, so the .bvec was read by the BIDS rule. "
        "If that pipeline only copied QSIPrep's .bvec, pass --bvec-convention voxel, or the fibres are mirrored."
    )
    return (note(message),)


def _unused_mask_note(files: ScanFiles) -> tuple[str, ...]:
    if not files.unused_masks:
        return ()
    stem = "_".join(piece for piece in files.name.split("_") if not piece.startswith("desc-"))
    message = (
        f"A mask was computed, and {', '.join(Path(path).name for path in files.unused_masks)} passed over. To use it, "
        f"give --mask FILE, or save it as NIfTI under the name {stem}_desc-brain_mask.nii.gz."
    )
    return (note(message),)


def _check_mask(mask: str, grid: Grid) -> tuple[str, int, tuple[str, ...]]:
    if mask in ("computed", "none"):
        return mask, math.ceil(math.prod(grid.shape) * (1 if mask == "none" else _BRAIN_SHARE)), ()
    inside, warnings = load_mask(mask, grid)
    return str(Path(mask).absolute()), int(inside.sum()), warnings
