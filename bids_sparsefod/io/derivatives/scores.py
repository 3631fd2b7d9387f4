"""Scoring images against reference images, and writing scores as maps and tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.evaluation.left_out import LEFT_OUT_METRICS
from bids_sparsefod.evaluation.metrics import NMSE, PEAK_METRICS, Metric, Summary, score_peaks, signal_nmse
from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.derivatives.sidecars import FORMAT_VERSION, describe_image
from bids_sparsefod.io.dwi.gradients import read_gradients
from bids_sparsefod.io.dwi.subsets import beside
from bids_sparsefod.io.files.atomic import write_json
from bids_sparsefod.io.files.nifti_reader import Grid, ImageFile, load_peaks, open_image
from bids_sparsefod.io.files.nifti_writer import save_masked
from bids_sparsefod.io.files.tables import write_table
from bids_sparsefod.model.scan.acquisition import SHELL_TOLERANCE, Acquisition
from bids_sparsefod.model.scan.masked import unmask
from bids_sparsefod.model.scan.space import Space
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_METRICS = PEAK_METRICS | {"nmse": NMSE} | LEFT_OUT_METRICS
_COUNT_COLUMNS = {
    "method": "The reconstruction method",
    "directions": "Directions kept in each shell",
    "volumes": "Volumes of the short scan, b=0 included",
    "n_voxels": "Voxels that were scored: those with a reference fibre",
}
_NOT_PEAKS = ("fod", "odf", "fractions", "tensor")  # our own images whose volumes happen to come in threes
_SAME_AXIS = np.cos(np.radians(1))


@dataclass(frozen=True, eq=False)
class ImageScores:
    """The (n_voxels,) map of each metric inside ``mask``, and their summary."""

    mask: np.ndarray
    affine: np.ndarray
    maps: dict[str, np.ndarray]
    summary: Summary
    space: Space


@dataclass(frozen=True)
class ScoreRow:
    """One row of a table of scores, on its way between steps."""

    values: Summary


def score_peak_images(
    estimate: Path,
    reference: Path,
    mask: np.ndarray | None = None,
    *,
    relative: float = 0.0,
    normalize: bool = False,
    compute: Compute = SERIAL,
) -> ImageScores:
    """Score one peaks image against another, on whose grid ``mask`` lies."""
    true, grid = _load_peaks(reference, None)[0], open_image(reference).grid
    inside = _reference_voxels(true, reference, mask)
    true = true[inside]
    try:
        found = _load_peaks(estimate, grid)[0][inside]
    except BadDataError as error:
        raise BadDataError(f"Cannot score against {reference}. {error}") from None
    scores = score_peaks(found, true, relative=relative, normalize=normalize, compute=compute)
    return ImageScores(inside, grid.affine, scores.maps, scores.summary(), grid.space)


def score_fitted_peaks(maps: Maps, reference: Path, compute: Compute = SERIAL) -> ImageScores:
    """Score a method's peaks as their image would be scored: a reference fibre outside the mask is missed."""
    true, _ = _load_peaks(reference, Grid(maps.mask.shape, maps.affine, maps.space))
    inside = _reference_voxels(true, reference, None)
    found = unmask(maps.images["peaks"], maps.mask)[inside]
    scores = score_peaks(found.reshape(len(found), -1, 3), true[inside], compute=compute)
    return ImageScores(inside, maps.affine, scores.maps, scores.summary(), maps.space)


def is_scan(path: Path) -> bool:
    """Whether an image is a diffusion-weighted scan, which has b-values beside it."""
    return beside(path, ".bval").exists()


def score_scan_images(estimate: Path, reference: Path, mask: np.ndarray | None = None) -> ImageScores:
    """Return the NMSE between the weighted volumes of two scans with one grid and one gradient table."""
    found, true = open_image(estimate), open_image(reference)
    if not true.grid.matches(found.grid):
        raise BadDataError(
            f"{estimate} ({found.grid}) is not on the grid of {reference} ({true.grid}), in size or in position. "
            "Give scans on one grid."
        )
    inside = np.ones(true.grid.shape, bool) if mask is None else mask
    (found_table, found_signal), (true_table, true_signal) = (_weighted(image, inside) for image in (found, true))
    if not _same_table(found_table, true_table):
        raise BadDataError(
            f"{estimate} and {reference} have different gradient tables, so their signals cannot be compared. "
            "Recover the estimate at the reference's directions, with --resample-to and its .bvec."
        )
    nmse = signal_nmse(found_signal, true_signal)
    summary = {"nmse": NMSE.mean(nmse), "n_voxels": int(np.isfinite(nmse).sum())}
    return ImageScores(inside, true.grid.affine, {"nmse": nmse}, summary, true.grid.space)


def write_score_maps(
    scores: ImageScores, path: Path, reference: Path, shared: Mapping[str, Any] | None = None
) -> list[Path]:
    """Write an image with a volume for each metric, NaN where nothing was scored, and its sidecar.

    ``shared`` holds the keys of the scored method's sidecars, if it was one of ours.
    """
    origin = {key: shared[key] for key in ("Model", "Sources")} if shared else {}
    table = np.full((scores.mask.size, len(scores.maps)), np.nan, np.float32)
    table[scores.mask.ravel()] = np.column_stack(list(scores.maps.values()))
    sidecar = {
        "FormatVersion": FORMAT_VERSION,
        "Description": "Scores against a reference, a volume for each; NaN where there is nothing to score.",
        "Reference": reference.name,
        "VolumeLabels": list(scores.maps),
        "Summary": scores.summary,
        **describe_image(table, scores.mask, origin.get("Sources", ()), path.name),
        **origin,
    }
    image = save_masked(table, np.ones_like(scores.mask), scores.affine, path, scores.space)
    return [image, write_json(sidecar, beside(path, ".json"))]


def write_score_table(rows: Sequence[Mapping[str, float | str | None]], path: Path) -> list[Path]:
    """Write rows with the same columns as a BIDS TSV, and the JSON file that describes the columns."""
    columns = {
        name: _describe(_METRICS[name]) if name in _METRICS else {"Description": _COUNT_COLUMNS[name]}
        for name in rows[0]
    }
    return [write_table(rows, list(columns), path), write_json(columns, path.with_suffix(".json"))]


def _describe(metric: Metric) -> dict[str, str]:
    return {"Description": metric.description} | ({"Units": metric.unit} if metric.unit else {})


def _load_peaks(path: Path, grid: Grid | None) -> tuple[np.ndarray, np.ndarray]:
    if is_scan(path) or any(f"_param-{param}_" in path.name for param in _NOT_PEAKS):
        raise BadDataError(f"{path} does not hold peaks. Give an image of peaks, such as *_param-peaks_dwimap.nii.gz.")
    return load_peaks(path, grid)


def _reference_voxels(peaks: np.ndarray, path: Path, mask: np.ndarray | None) -> np.ndarray:
    inside: np.ndarray = np.logical_and(peaks.any(axis=(3, 4)), True if mask is None else mask)
    if not inside.any():
        where = "" if mask is None else " inside the mask"
        raise BadDataError(f"{path} has no peak{where}, so there is nothing to score. Give a reference with fibres.")
    return inside


def _weighted(image: ImageFile, mask: np.ndarray) -> tuple[Acquisition, np.ndarray]:
    """Return the table and the (n_voxels, n_volumes) signal of a scan's weighted volumes."""
    bval, bvec = (beside(Path(image.path), extension) for extension in (".bval", ".bvec"))
    table = read_gradients(bval, bvec, image.grid.affine, n_volumes=image.n_volumes)
    wanted = table.volumes[table.acquisition.weighted]
    signal = np.empty((len(wanted), np.count_nonzero(mask)), np.float32)
    for row, volume in enumerate(volume for index, volume in enumerate(image.volumes()) if index in wanted):
        signal[row] = volume[mask]
    return table.acquisition.select(table.acquisition.weighted), signal.T


def _same_table(first: Acquisition, second: Acquisition) -> bool:
    if len(first) != len(second):
        return False
    cosines = np.abs(np.sum(first.directions * second.directions, axis=1))
    return bool(np.all((cosines > _SAME_AXIS) & (np.abs(first.bvals - second.bvals) <= SHELL_TOLERANCE)))
