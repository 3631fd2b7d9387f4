"""The one list of a result's headline numbers, which the subject's report and the group's table both read."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_sparsefod.errors import SparseFODError
from bids_sparsefod.io.derivatives.records import Record
from bids_sparsefod.io.files.tables import MISSING, read_table
from bids_sparsefod.io.files.text import read_json

_SCORES_TAIL = "_desc-evaluation_metrics.tsv"
_FA_TAIL = "_param-fa_dwimap.json"


@dataclass(frozen=True)
class Metric:
    """A column of ``group_metrics.tsv``.

    Attributes
    ----------
    keys : str
        Where a sidecar has the value: keys joined by dots, and after a bar where else to look. "Scores"
        stands for the table of scores, and "Tensor" for the sidecar of the FA image.
    scale, style
        A page shows the value times ``scale``, in the format ``style``.
    least_spread
        Differences of this size between scans never matter, however alike the other scans are.
    """

    column: str
    label: str
    description: str
    keys: str
    style: str = "{:.3g}"
    scale: float = 1
    units: str | None = None
    least_spread: float = 0

    def show(self, value: float | None) -> str:
        """Return a value as a page shows it."""
        return "n/a" if value is None else self.style.format(value * self.scale)


_SHARE: dict[str, Any] = {"style": "{:.1f}%", "scale": 100, "least_spread": 0.01}
_DISPLACEMENT: dict[str, Any] = {"style": "{:.2f} mm", "units": "mm", "least_spread": 0.3}
_DIFFUSIVITY: dict[str, Any] = {"style": "{:.2f} µm²/ms", "scale": 1e3, "units": "mm^2/s"}

# fmt: off
METRICS = {metric.column: metric for metric in (
    Metric("n_directions", "Directions", "Number of distinct gradient axes that were used; repeats count once",
           "Input.Directions|Input.Shells.Directions", "{:.0f}"),
    Metric("snr", "SNR at b=0", "The b=0 signal of fibre voxels over the standard deviation of the noise",
           "Calibration.SNR", "{:.1f}"),
    Metric("resolution", "Effective resolution", "Side of a cube as large as a voxel was before any interpolation",
           "Calibration.EffectiveResolution", "{:.2f} mm", units="mm", least_spread=0.1),
    Metric("response_axial", "Axial response", "Diffusivity of the response along the fibre",
           "Calibration.Response.Axial", **_DIFFUSIVITY),
    Metric("response_radial", "Radial response", "Diffusivity of the response across the fibre",
           "Calibration.Response.Radial", **_DIFFUSIVITY),
    Metric("mask_volume", "Mask volume", "Volume of the mask",
           "Quality.MaskVolume", "{:,.1f} mL", units="mL"),
    Metric("share_no_fibre", "No fibre", "Fraction of the mask's voxels that have no peak",
           "Quality.NoFibreShare", **_SHARE),
    Metric("share_one_fibre", "One fibre", "Fraction of the mask's voxels that have one peak",
           "Quality.OneFibreShare", **_SHARE),
    Metric("share_crossing", "Crossing fibres", "Fraction of the mask's voxels that have two or more peaks",
           "Quality.CrossingShare", **_SHARE),
    Metric("share_three_or_more", "Three or more", "Fraction of the mask's voxels that have three or more peaks",
           "Quality.ThreeOrMoreShare", **_SHARE),
    Metric("fibre_fraction", "Fibre fraction", "Mean over the mask of the fibres' fraction of the b=0 signal",
           "Quality.MeanFibreFraction", "{:.2f}", least_spread=0.01),
    Metric("free_fraction", "Free-water fraction", "Mean over the mask of free water's fraction of the b=0 signal",
           "Quality.MeanFreeFraction", "{:.2f}", least_spread=0.01),
    Metric("fibre_density", "Fibre density", "Mean over the mask of the apparent fibre density, the FOD's integral",
           "Quality.MeanFibreDensity", "{:.2f}", least_spread=0.01),
    Metric("white_density", "White matter's density", "Median fibre density of the voxels that look like white matter",
           "Estimates.WhiteMatterDensity", "{:.2f}", least_spread=0.01),
    Metric("uncertainty", "Uncertainty", "Median half-angle of the 90% cone round each voxel's first peak",
           "Quality.MedianUncertainty", "{:.1f}°", units="degree"),
    Metric("residual", "Residual", "Median over the mask of the fit's root-mean-square error in S/S0",
           "Quality.MedianResidual", "{:.3f}"),
    Metric("nonzeros", "Non-zero coefficients", "Mean number of non-zero coefficients for each voxel and shell",
           "Quality.MeanNonZeros", "{:.1f}"),
    Metric("acceleration", "Acceleration", "Net undersampling factor of the diffusion-weighted k-space",
           "Estimates.Acceleration", "{:.2f}"),
    Metric("fa", "Median FA", "Median fractional anisotropy over the mask",
           "Quality.MedianFA|Tensor.Quality.MedianFA", "{:.3f}"),
    Metric("md", "Median MD", "Median mean diffusivity over the mask",
           "Quality.MedianMD|Tensor.Quality.MedianMD", **_DIFFUSIVITY),
    Metric("n_unconverged", "Voxels not converged", "Number of voxels in which the solver stopped at its limit",
           "Estimates.VoxelsNotConverged", "{:,.0f}", least_spread=100),
    Metric("mean_fd", "Mean FD", "Mean framewise displacement of the head, from each volume to the next",
           "Input.Motion.MeanFramewiseDisplacement", **_DISPLACEMENT),
    Metric("max_fd", "Largest FD", "Largest framewise displacement of the head",
           "Input.Motion.MaxFramewiseDisplacement", **_DISPLACEMENT),
    Metric("max_shift", "Largest shift", "Largest shift of the mask's tissue by susceptibility that was undone",
           "Input.Distortion.MaxShift", "{:.1f} mm", units="mm", least_spread=3),
    Metric("n_outlier_volumes", "Outlying volumes", "Number of volumes far darker or brighter than predicted",
           "Input.Outliers.Counts.Volumes", "{:.0f}", least_spread=0.5),
    Metric("n_outlier_slices", "Outlying slices", "Number of such slices in the other volumes",
           "Input.Outliers.Counts.Slices", "{:,.0f}", least_spread=3),
    Metric("n_zero_filled", "Zero-filled voxels", "Number of voxels that left the field of view in some volumes",
           "Input.Outliers.Counts.ZeroFilledVoxels", "{:,.0f}", least_spread=500),
    Metric("n_gain_changes", "Changes of gain", "Number of volumes at which the gain changes",
           "Input.Outliers.Counts.GainChanges", "{:.0f}", least_spread=0.25),
    Metric("success", "Success", "Voxels whose peaks match those of the reference within 20 degrees",
           "Scores.success", "{:.1f}%", units="%"),
    Metric("nearest", "Angular error", "Mean angle from each reference fibre to its nearest peak",
           "Scores.nearest", "{:.1f}°", units="degree"),
)}
# fmt: on


def read_metrics(output_dir: Path, record: Record) -> dict[str, float]:
    """Return, by column, the metrics that a result has."""
    known = record.sidecar | {
        "Scores": _read_scores(output_dir, record),
        "Tensor": _read_tensor_keys(output_dir, record),
    }
    places = [(column, keys) for column, metric in METRICS.items() for keys in reversed(metric.keys.split("|"))]
    return {column: value for column, keys in places if (value := _look_up(known, keys.split("."))) is not None}


def _read_scores(output_dir: Path, record: Record) -> dict[str, float]:
    paths = [output_dir / name for name in record.outputs if name.endswith(_SCORES_TAIL)]
    try:
        rows = [row for path in paths for row in read_table(path)]
        return {name: float(row[name]) for row in rows for name in ("success", "nearest") if row[name] != MISSING}
    except (SparseFODError, KeyError, TypeError, ValueError):  # The table has been removed or edited.
        return {}


def _read_tensor_keys(output_dir: Path, record: Record) -> dict[str, Any]:
    try:
        return next((read_json(output_dir / name) for name in record.outputs if name.endswith(_FA_TAIL)), {})
    except SparseFODError:  # The sidecar has been removed or edited.
        return {}


def _look_up(value: Any, keys: list[str]) -> float | None:
    """Follow ``keys`` down to a finite number, summing over the items of a list on the way."""
    if isinstance(value, list):
        return sum(_look_up(item, keys) or 0 for item in value)
    if keys:
        return _look_up(value.get(keys[0]), keys[1:]) if isinstance(value, Mapping) else None
    return value if isinstance(value, int | float) and math.isfinite(value) else None
