"""From a scan's files to its voxels in four steps: check, align, mask, load."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bids_sparsefod.errors import BadDataError, MissingInputError, UsageError
from bids_sparsefod.io.dwi.gradients import DEFAULT_SETTINGS, b0_threshold, check_tables, read_table
from bids_sparsefod.io.dwi.masks import load_mask
from bids_sparsefod.io.dwi.passes import Gathered, flat_volumes, gather, mean_images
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
from bids_sparsefod.preparation.motion.account import motion_keys, motion_warnings
from bids_sparsefod.preparation.motion.estimates import Motion
from bids_sparsefod.preparation.motion.field_of_view import seen_enough, with_gaps_predicted
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

if TYPE_CHECKING:
    from bids_sparsefod.io.dwi.alignment import AlignedVolumes

_NOT_PREPROCESSED = (
    "The scan is not marked as preprocessed. Susceptibility distortion and motion within a volume are not corrected "
    "here: if they matter, run QSIPrep or the like first."
)
_NOT_ALIGNED = (  # for a graph without the step that aligns
    "The scan is not marked as preprocessed. Motion and distortion correction are not part of this graph: "
    "add AlignScan, or run QSIPrep or the like first."
)
_BRAIN_SHARE = 0.3  # Of a field of view, generously.
_GAIN_TOLERANCE = 0.05
_FEW_UNSEEN = 0.1  # of the mask: about the two end slices of a slab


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
    motion : Motion, optional
        Once it has been measured. If it is corrected, the acquisition is that of the aligned volumes.
    means, gathered
        The two mean images or the mask's voxels, if they were read while the motion was measured and still hold.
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

    @property
    def is_resampled(self) -> bool:
        return self.motion is not None and self.motion.corrected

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


def align_scan(
    checked: CheckedScan, *, keep_motion: bool = False, compute: Compute = SERIAL
) -> tuple[CheckedScan, Motion]:
    """Measure a scan's motion. If that matters and is not to be kept, the scan that is returned is read without it."""
    from bids_sparsefod.io.dwi.alignment import measure_files  # This needs numba, which checking a scan does not.

    if checked.motion is not None:
        raise UsageError("This scan has been aligned already. Give AlignScan the checked_file of CheckScan.")
    mask = None if checked.mask == "computed" else find_mask(checked)
    motion, means, gathered = measure_files(checked, mask, compute)
    if keep_motion and motion.corrected:
        motion = replace(motion, outcome="kept")
    checked = replace(checked, estimates=checked.estimates | {"Motion": motion_keys(motion)}, motion=motion)
    if motion.corrected:
        return replace(checked, acquisition=motion.rotated(checked.acquisition)), motion
    return replace(checked, means=means, gathered=gathered), motion


def _aligned_volumes(checked: CheckedScan, compute: Compute) -> "AlignedVolumes | None":
    if checked.motion is None or not checked.motion.corrected:
        return None
    from bids_sparsefod.io.dwi.alignment import AlignedVolumes

    return AlignedVolumes(checked.images, checked.volumes, checked.motion, compute)


def whole_volumes(checked: CheckedScan, compute: Compute = SERIAL) -> Iterator[np.ndarray]:
    """Yield each volume that is used, aligned if the scan is, but neither masked nor repaired."""
    aligned = _aligned_volumes(checked, compute)
    return aligned.whole() if aligned else flat_volumes(checked.images, checked.volumes, compute)


def find_mask(checked: CheckedScan, compute: Compute = SERIAL) -> np.ndarray:
    """Return the scan's (x, y, z) bool mask. Only one that has to be computed costs a pass through the image."""
    if checked.mask_file:
        return load_mask(checked.mask_file, checked.grid)[0]
    if checked.mask == "none":
        return np.ones(checked.grid.shape, bool)
    if aligned := _aligned_volumes(checked, compute):
        b0, mean = aligned.means(checked.acquisition)
    else:
        volumes = flat_volumes(checked.images, checked.volumes, compute)
        b0, mean = checked.means or mean_images(volumes, checked.acquisition.weighted, checked.grid.shape)
    mask = automatic_mask(b0, mean, checked.grid.affine)
    if not mask.any():
        raise BadDataError(
            f"{checked.files.images[0]}: the computed mask is empty, as no tissue stands out at b=0. "
            "Check that the image is not blank, or give --mask FILE."
        )
    return mask


def load_scan(
    checked: CheckedScan, mask: np.ndarray | None = None, *, keep_outliers: bool = False, compute: Compute = SERIAL
) -> LoadedScan:
    """Read the voxels inside a mask, by default :func:`find_mask`'s, holding no more of the image than those.

    Voxels that :func:`align_scan` has read already become the scan's own, and are overwritten.
    """
    mask = find_mask(checked, compute) if mask is None else mask
    weighted, n_masked = checked.acquisition.weighted, int(mask.sum())
    if aligned := _aligned_volumes(checked, compute):
        mask = seen_enough(mask, aligned.resampler.out_of_view(mask), checked.acquisition)
        if not mask.any():
            raise BadDataError(
                f"{checked.files.images[0]}: motion took all of the mask out of the field of view. Give a larger mask."
            )
    volumes = aligned.within(mask, weighted) if aligned else flat_volumes(checked.images, checked.volumes, compute)
    is_read = checked.gathered is not None and np.array_equal(checked.gathered.mask, mask)
    gathered = checked.gathered if checked.gathered and is_read else gather(volumes, weighted, mask)
    signal = gathered.signal
    gain_warnings = _match_gains(checked, signal)
    try:
        scan, voxel_warnings = clean_scan(signal, mask, checked.grid.affine, checked.acquisition, compute)
    except BadDataError as error:
        raise BadDataError(f"{checked.files.images[0]}: {error}") from error
    if n_outside := np.count_nonzero(gathered.b0_gaps & ~mask):
        voxel_warnings += (note(f"Found NaN or infinite values at b=0 in {n_outside:,} voxels outside the mask."),)
    if aligned:
        scan = with_gaps_predicted(scan, aligned.resampler.out_of_view(scan.mask))
        voxel_warnings += _unseen_note(n_masked - int(mask.sum()), n_masked)
    screened = screen(scan, checked.volumes, keep_outliers=keep_outliers, compute=compute)
    scan, damage = screened.scan, screened.warnings
    raw = _NOT_ALIGNED if checked.motion is None else _NOT_PREPROCESSED
    raw = note(raw) if all(map(is_note, damage)) else raw
    table = table_warnings(
        scan, checked.convention, checked.settings.bvec_fix, is_sound=screened.is_sound, compute=compute
    )
    dropped = np.setdiff1d(checked.volumes, screened.volumes).tolist()
    estimates = checked.estimates | {
        "UnusedVolumes": sorted(checked.estimates["UnusedVolumes"] + dropped),
        "MaskVoxels": len(scan),
        "Outliers": screened.keys or None,
    }
    warnings = (raw,) * (not checked.files.preprocessed) + checked.warnings + gain_warnings + voxel_warnings
    if checked.motion is not None:
        warnings += motion_warnings(checked.motion, checked.volumes, screened.volumes)
    if aligned:
        scan = replace(scan, noise_kept=aligned.resampler.noise_kept(scan.mask, weighted))
    return LoadedScan(scan, gathered.b0, warnings + damage + table, estimates, screened.outlier_map)


def _unseen_note(n_unseen: int, n_masked: int) -> tuple[str, ...]:
    message = (
        f"Motion took {n_unseen:,} of {n_masked:,} voxels out of the field of view in too many volumes. "
        "They are left out, and are zero in the outputs."
    )
    return ((note(message) if n_unseen < _FEW_UNSEEN * n_masked else message),) * bool(n_unseen)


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
