"""Writing a scan's motion as a table of confounds, and the scan itself after alignment."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.io.derivatives.destinations import Destination
from bids_sparsefod.io.derivatives.sidecars import describe_image
from bids_sparsefod.io.dwi.checking import CheckedScan
from bids_sparsefod.io.dwi.gradients import write_gradients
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
    "The measured scan, resampled into the position of its first b=0, with its gradients rotated. Voxels that left "
    "the field of view are zero, and damage is not repaired."
)
_UNCHANGED = "The measured scan as it came, because it was not resampled: see Input.Motion.Outcome."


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


def write_aligned(
    checked: CheckedScan, volumes: Iterable[np.ndarray], sidecar: dict[str, Any], destination: Destination
) -> list[Path]:
    """Write a scan's volumes as an ordinary BIDS scan. The image comes last, so it never stands without gradients."""
    bval, bvec, json_path, image = (
        destination.described_path("aligned", f"dwi.{extension}") for extension in ("bval", "bvec", "json", "nii.gz")
    )
    grid, unmasked = checked.grid, np.ones(1, bool)
    keys = {
        "Description": _ALIGNED if checked.resampled else _UNCHANGED,
        **{key: sidecar[key] for key in _OF_THE_SCAN},
    }
    write_gradients(checked.acquisition, grid.affine, bval, bvec)
    write_json(keys | describe_image(unmasked, unmasked, sidecar["Sources"], image.name), json_path)
    shape = (*grid.shape, len(checked.volumes))
    return [bval, bvec, json_path, save_volumes(volumes, shape, grid.affine, image, grid.space)]
