"""From a scan's files to its voxels in three steps: check, mask, load."""

import math
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError, MissingInputError
from bids_sparsefod.io.dwi.gradients import DEFAULT_SETTINGS, b0_threshold, check_tables, read_table
from bids_sparsefod.io.dwi.masks import load_mask
from bids_sparsefod.io.dwi.passes import flat_volumes, gather, mean_images
from bids_sparsefod.io.dwi.scan_files import GradientSettings, ScanFiles
from bids_sparsefod.io.dwi.table_faults import normalised_if_true, table_warnings
from bids_sparsefod.io.files.nifti_reader import Grid, ImageFile, open_image
from bids_sparsefod.model.notes import is_note, note
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.frames import bvec_frame
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.brain_mask import automatic_mask
from bids_sparsefod.preparation.cleaning import clean_scan
from bids_sparsefod.preparation.damage.screening import OutlierMap, screen
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_NOT_PREPROCESSED = (
    "The scan is not marked as preprocessed. Motion and distortion correction are not this program's job: "
    "for best results run QSIPrep or the like first."
)
_BRAIN_SHARE = 0.3  # Of a field of view, generously.
_GAIN_TOLERANCE = 0.05


@dataclass(frozen=True, eq=False)
class CheckedScan:
    """A scan whose headers, gradients and mask file are sound. No voxel of it is held.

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

    @property
    def grid(self) -> Grid:
        return self.images[0].grid

    @property
    def mask_file(self) -> str | None:
        return None if self.mask in ("computed", "none") else self.mask


@dataclass(frozen=True, eq=False)
class LoadedScan:
    """A scan's voxels, its unmasked (x, y, z) mean b=0 image, and every warning and estimate since it was checked."""

    scan: MaskedScan
    b0: np.ndarray
    warnings: tuple[str, ...]
    estimates: dict[str, Any]
    outlier_map: OutlierMap | None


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
        read_table(part, grid.affine, settings, image.n_volumes, files.from_qsiprep)
        for part, image in zip(files.parts, images, strict=True)
    ]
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
        if not image.grid.matches(images[0].grid):
            raise BadDataError(f"{image.path} is not on the grid of {images[0].path}. Align and join the parts first.")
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


def find_mask(checked: CheckedScan, compute: Compute = SERIAL) -> np.ndarray:
    """Return the scan's (x, y, z) bool mask. Only one that has to be computed costs a pass through the image."""
    if checked.mask_file:
        return load_mask(checked.mask_file, checked.grid)[0]
    if checked.mask == "none":
        return np.ones(checked.grid.shape, bool)
    volumes = flat_volumes(checked.images, checked.volumes, compute)
    mask = automatic_mask(*mean_images(volumes, checked.acquisition.weighted, checked.grid.shape), checked.grid.affine)
    if not mask.any():
        raise BadDataError(
            f"{checked.files.images[0]}: the computed mask is empty, as no tissue stands out at b=0. "
            "Check that the image is not blank, or give --mask FILE."
        )
    return mask


def load_scan(
    checked: CheckedScan, mask: np.ndarray | None = None, *, keep_outliers: bool = False, compute: Compute = SERIAL
) -> LoadedScan:
    """Read the voxels inside a mask, by default :func:`find_mask`'s, holding no more of the image than those."""
    mask = find_mask(checked, compute) if mask is None else mask
    signal, b0 = gather(flat_volumes(checked.images, checked.volumes, compute), checked.acquisition.weighted, mask)
    gain_warnings = _match_gains(checked, signal)
    try:
        scan, voxel_warnings = clean_scan(signal, mask, checked.grid.affine, checked.acquisition, compute)
    except BadDataError as error:
        raise BadDataError(f"{checked.files.images[0]}: {error}") from error
    if n_outside := np.count_nonzero(b0.gaps() & ~mask):
        voxel_warnings += (note(f"Found NaN or infinite values at b=0 in {n_outside:,} voxels outside the mask."),)
    screened = screen(scan, checked.volumes, keep_outliers=keep_outliers, compute=compute)
    scan, damage = screened.scan, screened.warnings
    raw = note(_NOT_PREPROCESSED) if all(map(is_note, damage)) else _NOT_PREPROCESSED
    table = table_warnings(
        scan, checked.convention, checked.settings.bvec_fix, is_sound=screened.is_sound, compute=compute
    )
    dropped = np.setdiff1d(checked.volumes, screened.volumes).tolist()
    estimates = checked.estimates | {
        "UnusedVolumes": sorted(checked.estimates["UnusedVolumes"] + dropped),
        "MaskVoxels": len(scan),
        "Outliers": screened.keys or None,
    }
    warnings = (
        (raw,) * (not checked.files.preprocessed) + checked.warnings + gain_warnings + voxel_warnings + damage + table
    )
    return LoadedScan(scan, b0.image(), warnings, estimates, screened.outlier_map)


def _match_gains(checked: CheckedScan, signal: np.ndarray) -> tuple[str, ...]:
    """Scale the parts of a split scan, in place, to the same b=0 signal: the receiver may be tuned anew for each."""
    if len(checked.images) == 1:
        return ()
    edges = np.searchsorted(checked.volumes, np.cumsum([0] + [image.n_volumes for image in checked.images]))
    warnings, reference = [], None
    for image, start, stop in zip(checked.images, edges, edges[1:], strict=False):
        unweighted = signal[:, start:stop][:, ~checked.acquisition.weighted[start:stop]]
        usable = unweighted[np.isfinite(unweighted) & (unweighted > 0)]
        if not len(usable):
            continue
        level = float(np.percentile(usable, 90))  # Tissue even with no mask, and no spike.
        reference = reference or level
        if abs(level / reference - 1) > _GAIN_TOLERANCE:
            signal[:, start:stop] *= reference / level
            warnings.append(
                f"{Path(image.path).name} was scaled by {reference / level:.3g} to match the first part's b=0."
            )
    return tuple(warnings)
