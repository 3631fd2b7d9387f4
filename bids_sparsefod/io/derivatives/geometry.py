"""Writing a scan's motion as a table of confounds, its field, and the scan itself after alignment."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.io.derivatives.destinations import Destination
from bids_sparsefod.io.derivatives.sidecars import describe_image
from bids_sparsefod.io.dwi.checking import CheckedScan
from bids_sparsefod.io.dwi.gradients import write_gradients
from bids_sparsefod.io.dwi.phase_encoding import number_in, read_sidecars
from bids_sparsefod.io.files.atomic import write_json
from bids_sparsefod.io.files.nifti_writer import save_image, save_volumes
from bids_sparsefod.io.files.tables import write_table
from bids_sparsefod.preparation.geometry.estimates import Motion

_SINCE = "of the head since the first b=0"
_COLUMNS = {
    **{f"trans_{axis}": (f"Translation {_SINCE}, along the scanner's {axis} axis (RAS)", "mm") for axis in "xyz"},
    **{
        f"rot_{axis}": (f"Rotation {_SINCE}, about the middle of the grid: the rotation vector's {axis}", "rad")
        for axis in "xyz"
    },
    "framewise_displacement": ("Sum of the absolute changes since the volume before, with rotations at 50 mm", "mm"),
    "eddy_displacement": ("Root mean square displacement of the head's tissue by eddy currents", "mm"),
}
_OF_THE_SCAN = ("FormatVersion", "SoftwareVersion", "Sources", "Input")  # A scan's methods share these files.
_ALIGNED = (
    "The measured scan, resampled once into the position of its first b=0: see Input.Motion and Input.Distortion. Its "
    "gradients are rotated, voxels that left the field of view are zero, and damage is not repaired."
)
_UNCHANGED = "The measured scan, which was not resampled: see Input.Motion.Outcome."
_FIELD = "The off-resonance field that was undone, in the undistorted head. Outside the head it is only a continuation."
# Of the acquisition's keys: links within its own dataset, and what holds only for the slices as they were acquired.
_LINKS = ("B0FieldIdentifier", "B0FieldSource", "IntendedFor", "MultipartID", "RawSources")
_OF_SLICES = ("SliceTiming", "SliceEncodingDirection")


def write_confounds(checked: CheckedScan, motion: Motion, destination: Destination) -> list[Path]:
    """Write a row for every volume of the scan's files; n/a where it was not used or not measured."""
    values = np.full((sum(image.n_volumes for image in checked.images), len(_COLUMNS)), np.nan)
    distortions = np.where(motion.measured, motion.distortions, np.nan)
    values[checked.volumes] = np.column_stack([motion.parameters, motion.framewise_displacement, distortions])
    rows = (dict(zip(_COLUMNS, row, strict=True)) for row in (values.round(6) + 0.0).tolist())
    keys = {name: {"Description": description, "Units": units} for name, (description, units) in _COLUMNS.items()}
    return [
        write_json(keys, destination.described_path("confounds", "timeseries.json")),
        write_table(rows, list(_COLUMNS), destination.described_path("confounds", "timeseries.tsv")),
    ]


def save_field(checked: CheckedScan, path: Path) -> Path | None:
    """Write a scan's field in Hz, if it has one and its polarity and readout time are known."""
    if checked.field is None or checked.field.mm_per_hertz is None:
        return None
    return save_image(checked.field.shift / checked.field.mm_per_hertz, checked.grid.affine, path, checked.grid.space)


def write_field(checked: CheckedScan, sidecar: dict[str, Any], destination: Destination) -> list[Path]:
    """Write what :func:`save_field` does among a scan's outputs, with a sidecar."""
    if (path := save_field(checked, destination.field_path(".nii.gz"))) is None:
        return []
    keys = {"Description": _FIELD, "Units": "Hz", **_own_keys(sidecar, path)}
    return [write_json(keys, destination.field_path(".json")), path]


def write_aligned(
    checked: CheckedScan, volumes: Iterable[np.ndarray], sidecar: dict[str, Any], destination: Destination, label: str
) -> list[Path]:
    """Write a scan's volumes as an ordinary BIDS scan. The image comes last, so it never stands without gradients."""
    bval, bvec, json_path, image = (
        destination.described_path(label, f"dwi.{extension}") for extension in ("bval", "bvec", "json", "nii.gz")
    )
    grid, keys = checked.grid, _acquisition_keys(checked)
    write_gradients(checked.acquisition, grid.affine, bval, bvec)
    description = _ALIGNED if checked.resampled else _UNCHANGED
    write_json(keys | {"Description": description} | _own_keys(sidecar, image), json_path)
    times = {number_in(read_sidecars(each.path), "RepetitionTime") or each.repetition_time for each in checked.images}
    shape, time = (*grid.shape, len(checked.volumes)), times.pop() if len(times) == 1 else None
    return [bval, bvec, json_path, save_volumes(volumes, shape, grid.affine, image, grid.space, time)]


def _own_keys(sidecar: dict[str, Any], image: Path) -> dict[str, Any]:
    unmasked = np.ones(1, bool)
    return {key: sidecar[key] for key in _OF_THE_SCAN} | describe_image(
        unmasked, unmasked, sidecar["Sources"], image.name
    )


def _acquisition_keys(checked: CheckedScan) -> dict[str, Any]:
    """Return the keys that the sidecars of all parts share, and that hold for the aligned scan too."""
    first, *others = (read_sidecars(image.path) for image in checked.images)
    stale = _LINKS + (_OF_SLICES if checked.resampled else ())
    return {
        key: value
        for key, value in first.items()
        if key not in stale and all(each.get(key) == value for each in others) and _is_json(value)
    }


def _is_json(value: Any) -> bool:
    """Python reads NaN and Infinity, which no sidecar may hold."""
    try:
        return bool(json.dumps(value, allow_nan=False))
    except ValueError:
        return False
