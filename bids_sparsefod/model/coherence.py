"""Detecting a flipped or swapped gradient axis from the coherence of fibres.

A bundle continues in its own direction. With a wrong gradient table the tensors are all turned the same way, so they
still resemble their neighbours, but no longer most in the direction that they point.
"""

import numpy as np

from bids_sparsefod.model.frames import FIXES, fix_matrix
from bids_sparsefod.model.scan import MaskedScan
from bids_sparsefod.model.tensor import anisotropic_part, fit_tensors, inner_product, principal_direction

_SEED_SHARE = 0.25  # The most anisotropic voxels
_MOST_SEEDS = 6000
_FEWEST_SEEDS = 100
_STEP = 2.0  # voxels
_BLOCK = 4  # voxels along an edge. Seeds this close are not independent evidence.
_LEAST_SCORE = 5.0  # standard errors
_LEAST_GAIN = 0.1  # The share of the mismatch between neighbours that a fix must remove.


def likely_fix(scan: MaskedScan, frame: np.ndarray, applied: str = "") -> str | None:
    """Return the steps, such as ``"flip-y"``, that would make the fibres clearly more coherent, or None.

    Parameters
    ----------
    frame : (3, 3) array
        Turns the gradient file's axes, in which the steps are named, into world axes.
    applied : str
        Steps that the scan's table has already been given. The result replaces them, and is empty if none are needed.
    """
    gains = _gains(scan, frame, applied)
    convincing = {fix: gain for fix, (gain, score) in gains.items() if gain > _LEAST_GAIN and score > _LEAST_SCORE}
    return max(convincing, key=convincing.__getitem__, default=None)


def _gains(scan: MaskedScan, frame: np.ndarray, applied: str) -> dict[str, tuple[float, float]]:
    """Return for each fix the share of the mismatch that it removes, and that share in standard errors."""
    shapes = anisotropic_part(fit_tensors(scan.signal, scan.acquisition, weighted=False))
    size = np.sqrt(inner_product(shapes, shapes))
    shapes /= np.maximum(size, np.finfo(float).tiny)[:, None]
    rows = np.full(np.add(scan.mask.shape, 2), -1, np.int32)
    rows[1:-1, 1:-1, 1:-1][scan.mask] = np.arange(len(scan))

    seeds = _choose_seeds(scan, size)
    positions = np.argwhere(scan.mask)[seeds]
    blocks = np.unique(np.ravel_multi_index((positions // _BLOCK).T, scan.mask.shape), return_inverse=True)[1]
    in_file_axes = principal_direction(shapes[seeds]) @ np.linalg.inv(frame @ fix_matrix(applied)).T
    step = _STEP * np.abs(np.linalg.det(scan.affine[:3, :3])) ** (1 / 3)
    to_voxels = step * np.linalg.solve(scan.affine[:3, :3], frame)

    def mismatch(fix: str) -> np.ndarray:
        """(2, n_seeds): how unlike each seed the tensors ahead of and behind it are; NaN outside the mask."""
        offsets = np.rint(in_file_axes @ (to_voxels @ fix_matrix(fix)).T).astype(int)
        reached = np.clip(positions + np.stack([offsets, -offsets]) + 1, 0, np.subtract(rows.shape, 1))
        found = rows[tuple(np.moveaxis(reached, -1, 0))]
        return np.where((found >= 0) & (found != seeds), 1 - inner_product(shapes[found], shapes[seeds]), np.nan)

    present = mismatch(applied)
    return {fix: _compare(present, mismatch(fix), blocks) for fix in FIXES}


def _choose_seeds(scan: MaskedScan, anisotropy: np.ndarray) -> np.ndarray:
    """Pick voxels whose signal varies most with direction, which noise alone does little to a weak signal."""
    strength = anisotropy * (scan.signal @ scan.acquisition.weighted.astype(np.float32)) / scan.s0
    seeds = np.flatnonzero(strength >= np.quantile(strength, 1 - _SEED_SHARE))
    return seeds[:: len(seeds) // _MOST_SEEDS + 1]


def _compare(present: np.ndarray, other: np.ndarray, blocks: np.ndarray) -> tuple[float, float]:
    """Compare on the same seeds only, as in a thin slab the two tables step out of the mask at different ones."""
    both = np.isfinite(present) & np.isfinite(other)
    if np.count_nonzero(both.any(axis=0)) < _FEWEST_SEEDS:
        return 0.0, 0.0
    by_block = np.bincount(blocks, np.where(both, present - other, 0).sum(axis=0))
    removed = by_block.sum()
    if removed <= 0:
        return 0.0, 0.0
    return removed / present[both].sum(), removed / np.linalg.norm(by_block)
