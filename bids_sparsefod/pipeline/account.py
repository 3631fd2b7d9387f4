"""What the sidecars and the user are told of a scan's susceptibility distortion."""

from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.io.dwi.checking import CheckedScan
from bids_sparsefod.io.dwi.phase_encoding import read_encoding, read_sidecars
from bids_sparsefod.io.dwi.scan_files import ScanFiles
from bids_sparsefod.model.notes import note
from bids_sparsefod.preparation.geometry.account import motion_warnings

_MIXED = (
    "The scan's parts differ in phase encoding, and so in distortion, which was not corrected. "
    "Correct it, or fit the parts apart."
)


def reasons_to_keep(files: ScanFiles, keep_distortion: bool) -> tuple[str, ...]:
    """Return a warning for each of a scan's field maps, if none is to be tried."""
    if _is_corrected(files):
        reason = "the scan is marked as preprocessed, and is not corrected twice"
        # A preprocessed dataset often keeps its field maps. Only a user who names one expects it to be used.
        return tuple(
            each.unused(reason) if each.origin == "given" else note(each.unused(reason)) for each in files.fieldmaps
        )
    return tuple(each.unused("--keep-distortion was given") for each in files.fieldmaps if keep_distortion)


def _is_corrected(files: ScanFiles) -> bool:
    match read_sidecars(files.images[0]):
        case {"Input": {"Distortion": {"Outcome": "corrected"}}}:  # our own export, wherever it has been put
            return True
    return files.preprocessed


def distortion_keys(checked: CheckedScan, mask: np.ndarray) -> dict[str, Any]:
    """Return the sidecar's ``Distortion`` object. The largest shift is in mm, within an (x, y, z) mask."""
    field, source = checked.field, checked.fieldmap
    if field is None or source is None:
        return {"Outcome": "unused" if checked.files.fieldmaps else "absent"}
    return {
        "Outcome": "corrected",
        "Kind": source.kind,
        "FieldMapFiles": [Path(path).name for path in source.paths],
        "MaxShift": round(float(np.abs(field.shift[mask]).max() * np.linalg.norm(field.steps, axis=1).max()), 2),
        "AgreementBefore": round(field.before, 3) if field.after else None,
        "AgreementAfter": round(field.after, 3) if field.after else None,
    }


def geometry_warnings(checked: CheckedScan, mask: np.ndarray, fitted: np.ndarray) -> tuple[str, ...]:
    """Say what distortion and motion were found and undone. ``fitted`` are the numbers of the volumes that are kept."""
    moved = motion_warnings(checked.motion, checked.volumes, fitted) if checked.motion else ()
    return _distortion_warnings(checked, mask) + moved


def _distortion_warnings(checked: CheckedScan, mask: np.ndarray) -> tuple[str, ...]:
    """Say what was undone, or that the scan's parts do not fit each other without it."""
    if checked.field is not None and checked.fieldmap is not None:
        size = (
            f"Susceptibility distortion shifted the tissue by up to {distortion_keys(checked, mask)['MaxShift']:.2g} mm"
        )
        return (note(f"{size}. That was corrected with {checked.fieldmap.names}."),)
    if len(checked.images) == 1 or _is_corrected(checked.files):
        return ()
    first, *others = (read_encoding(image.path) for image in checked.images)
    return (_MIXED,) * any(first.relation(other) in ("opposite", "across") for other in others)
