"""Scoring images of tensors, FA or MD against a reference."""

from pathlib import Path

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.evaluation.kspace.tensor_scores import rmse, score_tensors
from bids_sparsefod.io.files.nifti_reader import Grid, load_image, open_image, reorder_onto

_DIGITS = 4


def score_tensor_images(estimate: Path, reference: Path, param: str, mask: np.ndarray | None) -> dict[str, float]:
    """Score two images of one ``param``: "tensor", "fa" or "md".

    Without a mask on the reference's grid, the voxels that are non-zero in both are scored, because each result has
    its own brain mask.
    """
    grid = open_image(reference).grid
    ours, theirs = (_load(path, param, grid) for path in (estimate, reference))
    scored = ours.any(axis=-1) & theirs.any(axis=-1) if mask is None else mask
    if not scored.any():
        raise BadDataError(f"{estimate} and {reference} have no voxel in common. Give two results of one scan.")
    ours, theirs = ours[scored], theirs[scored]
    scores = score_tensors(ours, theirs) if param == "tensor" else {f"{param}_rmse": rmse(ours, theirs)}
    return {name: float(f"{value:.{_DIGITS}g}") for name, value in scores.items()} | {"n_voxels": len(ours)}


def _load(path: Path, param: str, grid: Grid) -> np.ndarray:
    """Return (x, y, z, n_volumes) values on ``grid``, with zeros for those that are not finite."""
    values, affine = load_image(path)
    values = np.nan_to_num(values.reshape(*values.shape[:3], -1), posinf=0, neginf=0)
    expected = 6 if param == "tensor" else 1
    if values.shape[3] != expected:
        raise BadDataError(
            f"{path} has {values.shape[3]} volumes, and a {param} map has {expected}. Give two maps of one kind."
        )
    reordered = reorder_onto(values, affine, grid)
    if reordered is None:
        raise BadDataError(f"{path} is not on the reference's grid ({grid}). Give two results of one scan.")
    return reordered
