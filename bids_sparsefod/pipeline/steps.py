"""The steps before a fit, in their order: check (in ``io``), field, align and resample once, mask, load and repair.

Each takes the scan that the one before returned. The field may be left out, and so may aligning with it. Steps import
what needs numba when they run, so that a graph can be built without it.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_sparsefod.errors import BadDataError, UsageError
from bids_sparsefod.io.dwi.checking import CheckedScan
from bids_sparsefod.io.dwi.masks import load_mask
from bids_sparsefod.io.dwi.passes import mean_images
from bids_sparsefod.pipeline.account import reasons_to_keep
from bids_sparsefod.pipeline.loading import LoadedScan, read_voxels, repair_voxels
from bids_sparsefod.pipeline.parts import part_gains
from bids_sparsefod.pipeline.soundness import with_sound_reference
from bids_sparsefod.preparation.brain_mask import automatic_mask
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute


def estimate_field(checked: CheckedScan, *, keep_distortion: bool = False, compute: Compute = SERIAL) -> CheckedScan:
    """Estimate the field that distorts a scan from its field maps, and name those that are not used."""
    if checked.motion is not None or checked.field is not None:
        raise UsageError(
            "The field comes before alignment, and once. Give EstimateField the checked_file of CheckScan."
        )
    if not checked.files.fieldmaps:
        return checked
    if warnings := reasons_to_keep(checked.files, keep_distortion):
        return replace(checked, warnings=checked.warnings + warnings)
    from bids_sparsefod.pipeline.distortion import with_field

    return with_field(with_sound_reference(checked), compute)


def align_scan(
    checked: CheckedScan, path: Path, *, keep_motion: bool = False, compute: Compute = SERIAL
) -> CheckedScan:
    """Measure a scan's motion. If there is anything to undo, resample the scan into a new file at ``path``."""
    from bids_sparsefod.pipeline.alignment import resampled, with_motion

    if checked.motion is not None:
        raise UsageError("This scan has been aligned already. Give AlignScan the checked_file of CheckScan.")
    checked = checked if checked.field else with_sound_reference(checked)
    checked = with_motion(checked, None if checked.mask == "computed" else find_mask(checked), keep_motion, compute)
    is_moved = checked.motion is not None and checked.motion.corrected
    return resampled(checked, path, compute) if is_moved or checked.field or not checked.has_one_grid else checked


def find_mask(checked: CheckedScan, compute: Compute = SERIAL) -> np.ndarray:
    """Return the scan's (x, y, z) bool mask: the one given, which moves with the first b=0, or one from its means."""
    if checked.mask_file and checked.field and checked.resampled:
        from bids_sparsefod.pipeline.alignment import moved_mask

        return moved_mask(checked, load_mask(checked.mask_file, checked.grid)[0])
    if checked.mask_file:
        return load_mask(checked.mask_file, checked.grid)[0]
    if checked.mask == "none":
        return np.ones(checked.grid.shape, bool)
    b0, mean = checked.means or mean_images(checked.read(compute), checked.acquisition.weighted, checked.grid.shape)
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
    """Read the voxels inside a mask, by default :func:`find_mask`'s, repair them, and check the gradient table."""
    loaded = read_voxels(checked, find_mask(checked, compute) if mask is None else mask, compute)
    return repair_voxels(checked, loaded, keep_outliers, compute)


def whole_volumes(checked: CheckedScan, mask: np.ndarray, compute: Compute = SERIAL) -> Iterator[np.ndarray]:
    """Yield the flattened volumes for export, with the parts' gains matched within a mask, but nothing repaired."""
    from bids_sparsefod.pipeline.alignment import seen_volumes

    gains, inside = np.ones(1), np.flatnonzero(mask.T)
    if len(checked.images) > 1:
        every = zip(checked.read(compute), checked.acquisition.weighted, strict=True)
        gains = part_gains(checked, np.column_stack([flat[inside] for flat, is_weighted in every if not is_weighted]))
    volumes = seen_volumes(checked, compute) if checked.resampled else checked.read(compute)
    return (flat * gain for flat, gain in zip(volumes, gains[checked.parts].tolist(), strict=True))
