"""What the sidecars and the user are told of a scan's motion."""

from typing import Any

import numpy as np

from bids_sparsefod.model.notes import note
from bids_sparsefod.model.scan.gradient_table import list_volumes
from bids_sparsefod.preparation.geometry.estimates import Motion


def motion_keys(motion: Motion) -> dict[str, Any]:
    """Return the sidecar's ``Motion`` object. Lengths are in mm."""
    keys: dict[str, Any] = {"Outcome": motion.outcome}
    if motion.outcome == "unsettled":
        return keys
    lengths = {
        "MeanFramewiseDisplacement": np.nanmean(motion.framewise_displacement),
        "MaxFramewiseDisplacement": np.nanmax(motion.framewise_displacement),
        "MaxDisplacement": motion.displacements.max(),
        "MaxEddyDisplacement": motion.distortions.max(),
    }
    return keys | {
        **{key: round(float(length), 3) for key, length in lengths.items()},
        "PhaseEncodingAxis": None if motion.phase_axis is None else "ijk"[motion.phase_axis],
        "PhaseEncodingFromSidecar": motion.stated_axis is not None and motion.stated_axis == motion.phase_axis,
        "B0Matched": motion.b0_matched,
    }


def motion_warnings(motion: Motion, numbers: np.ndarray, fitted: np.ndarray) -> tuple[str, ...]:
    """Say what was found and done. ``numbers`` are the volumes' indices in the file; ``fitted`` were kept."""
    used = np.isin(numbers, fitted)

    def named(message: str, chosen: np.ndarray) -> list[str]:
        return [message.format(list_volumes(chosen & used, numbers))] if (chosen & used).any() else []

    if motion.outcome == "unsettled":
        plainly_off = named(
            "The head seems to have moved in {}, but its motion could not be measured, so nothing was corrected. "
            "Look at those volumes, and remove them or align the scan with another tool.",
            motion.misaligned,
        )
        unknown = (
            "Motion was neither measured nor corrected: the images show too little, as in a crop, slab or phantom."
        )
        noisy = "Motion was neither measured nor corrected: the weighted images are too faint against their noise."
        return tuple(plainly_off or [note(noisy if motion.faint.any() else unknown)])
    size = f"Head motion and eddy currents displaced the tissue by up to {motion.displacements[used].max():.2g} mm"
    warnings = []
    if motion.outcome == "kept":
        warnings += named(
            f"{size}, which can change the fibres: see {{}}. Run without --keep-motion to correct that.",
            motion.misaligned,
        )
    if motion.corrected:
        warnings.append(note(f"{size}. That was corrected."))
        warnings += named(
            "The head moved too far in {} for the correction to be trusted: motion within a volume, and the change in "
            "susceptibility distortion, remain. Look at the scan with --export aligned, and remove spoilt volumes.",
            motion.excessive,
        )
        warnings += named(
            "The images are too faint to align in {}. Each was given the head's position in the nearest other volume, "
            "which is right only if the shells were interleaved. --shells can leave them out.",
            motion.faint,
        )
    if None not in (motion.stated_axis, motion.phase_axis) and motion.stated_axis != motion.phase_axis:
        stated, found = ("ijk"[axis or 0] for axis in (motion.stated_axis, motion.phase_axis))
        warnings.append(
            f"The sidecar gives {stated} as the phase-encoding axis, but the eddy currents run along {found}, which "
            "was used for them. Correct PhaseEncodingDirection, since any field map depends on it."
        )
    warnings += named(
        "The head's position could not be found in {}, which may be damaged or have moved too far. "
        "Look at the scan, and remove spoilt volumes.",
        motion.doubtful,
    )
    if not motion.b0_matched:
        unmatched = (
            "The b=0 image could not be matched to the weighted ones, so the head was taken as still between them."
        )
        warnings.append(unmatched if motion.outcome != "negligible" else note(unmatched))
    return tuple(warnings)
