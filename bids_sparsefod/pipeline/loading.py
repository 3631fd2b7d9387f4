"""Reading the voxels of a scan's mask, and making them fit to be fitted."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError, UsageError
from bids_sparsefod.io.bids.names import Name
from bids_sparsefod.io.dwi.checking import CheckedScan
from bids_sparsefod.io.dwi.passes import gather
from bids_sparsefod.model.notes import is_note, note
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.pipeline.account import distortion_keys, geometry_warnings
from bids_sparsefod.pipeline.parts import check_tables, match_gains
from bids_sparsefod.pipeline.soundness import lasting_faults
from bids_sparsefod.preparation.cleaning import clean_scan
from bids_sparsefod.preparation.damage.screening import OutlierMap, screen
from bids_sparsefod.preparation.geometry.field_of_view import seen_enough, with_gaps_predicted
from bids_sparsefod.solvers.kernels.compute import Compute

_NOT_PREPROCESSED = {  # by whether a field is undone
    False: "The scan is not marked as preprocessed. Susceptibility distortion, which needs a field map, and motion "
    "within a volume were not corrected: if they matter, run QSIPrep or the like first.",
    True: "The scan is not marked as preprocessed. Motion within a volume is not corrected here: if it matters, run "
    "QSIPrep or the like first.",
}
_NOT_ALIGNED = (  # for a graph without the step that aligns
    "The scan is not marked as preprocessed. Motion and distortion correction are not part of this graph: "
    "add AlignScan, or run QSIPrep or the like first."
)
_FEW_UNSEEN = 0.1  # of the mask: about the two end slices of a slab


@dataclass(frozen=True, eq=False)
class LoadedScan:
    """A scan's voxels, its unmasked (x, y, z) mean b=0 image, and every warning and estimate since it was checked."""

    scan: MaskedScan
    b0: np.ndarray
    warnings: tuple[str, ...]
    estimates: dict[str, Any]
    outlier_map: OutlierMap | None = None


def read_voxels(checked: CheckedScan, mask: np.ndarray, compute: Compute) -> LoadedScan:
    """Return the usable voxels of an (x, y, z) mask, holding no more of the image than those.

    Voxels that were read while the motion was measured become the scan's own, and are overwritten.
    """
    weighted, n_masked, source = checked.acquisition.weighted, int(mask.sum()), checked.files.images[0]
    if not checked.resampled and (checked.field or not checked.has_one_grid):
        raise UsageError(
            "This scan has to be resampled before it is read. Give LoadScan the checked_file of AlignScan."
        )
    mask = seen_mask(checked, mask, compute)
    is_read = checked.gathered is not None and np.array_equal(checked.gathered.mask, mask)
    gathered = checked.gathered if checked.gathered and is_read else gather(checked.read(compute), weighted, mask)
    warnings = checked.warnings + match_gains(checked, gathered.signal)
    real = Name.of(Path(source)).entities.get("part") == "real"
    try:
        scan, voxel_warnings = clean_scan(
            gathered.signal, mask, checked.grid.affine, checked.acquisition, compute, real=real
        )
    except BadDataError as error:
        raise BadDataError(f"{source}: {error}") from error
    warnings += voxel_warnings
    if n_outside := np.count_nonzero(gathered.b0_gaps & ~mask):
        warnings += (note(f"Found NaN or infinite values at b=0 in {n_outside:,} voxels outside the mask."),)
    if checked.resampled:
        from bids_sparsefod.pipeline.alignment import footprint

        left = footprint(checked, scan.mask, compute)
        stretch = None if left.stretch is None else unmask(left.stretch, scan.mask)
        scan = replace(with_gaps_predicted(scan, left.gaps), noise_kept=left.noise_kept, stretch=stretch)
        warnings += _unseen_note(n_masked - int(mask.sum()), n_masked)
    return LoadedScan(scan, gathered.b0, warnings, checked.estimates)


def seen_mask(checked: CheckedScan, mask: np.ndarray, compute: Compute) -> np.ndarray:
    """Return an (x, y, z) mask without the voxels that were too seldom in the field of view."""
    if not checked.resampled:
        return mask
    from bids_sparsefod.pipeline.alignment import footprint

    mask = seen_enough(mask, footprint(checked, mask, compute).gaps, checked.acquisition)
    if not mask.any():
        raise BadDataError(
            f"{checked.files.images[0]}: motion took all of the mask out of the field of view. Give a larger mask."
        )
    return mask


def _unseen_note(n_unseen: int, n_masked: int) -> tuple[str, ...]:
    message = (
        f"Motion or distortion took {n_unseen:,} of {n_masked:,} voxels out of the field of view in too many volumes. "
        "They are left out, and are zero in the outputs."
    )
    return ((note(message) if n_unseen < _FEW_UNSEEN * n_masked else message),) * bool(n_unseen)


def repair_voxels(checked: CheckedScan, loaded: LoadedScan, keep_outliers: bool, compute: Compute) -> LoadedScan:
    """Repair a scan's damage, hold its gradient table against its anatomy, and complete the account of both."""
    screened = screen(loaded.scan, checked.volumes, keep_outliers=keep_outliers, compute=compute)
    scan, damage = screened.scan, screened.warnings
    raw = _NOT_ALIGNED if checked.motion is None else _NOT_PREPROCESSED[checked.field is not None]
    raw = note(raw) if all(map(is_note, damage)) else raw
    table = check_tables(checked, screened, compute)
    dropped = np.setdiff1d(checked.volumes, screened.volumes).tolist()
    estimates = loaded.estimates | {
        "UnusedVolumes": sorted(checked.estimates["UnusedVolumes"] + dropped),
        "MaskVoxels": len(scan),
        "Outliers": screened.keys or None,
        "Distortion": distortion_keys(checked, scan.mask),
    }
    warnings = (raw,) * (not checked.files.preprocessed) + loaded.warnings
    warnings += geometry_warnings(checked, scan.mask, screened.volumes)
    return LoadedScan(
        scan, loaded.b0, warnings + damage + lasting_faults(checked, screened) + table, estimates, screened.outlier_map
    )
