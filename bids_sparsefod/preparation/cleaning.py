"""Keeping unusable voxels and volumes from reaching a fit unnoticed."""

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.model.notes import note_if_few
from bids_sparsefod.model.rician import REAL_FLOOR
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.gradient_table import list_volumes
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_LARGEST_RATIO = 1e3  # A b=0 signal this far below a voxel's other values is a rounded zero.
_CHUNK = 4096  # voxels
_SAMPLE = 20_000  # voxels
_CLEAR_WEIGHTING = 500.0  # s/mm^2
_DARK_B0, _AS_BRIGHT = 0.7, 0.99  # of the brightest b=0


def clean_scan(
    signal: np.ndarray,
    mask: np.ndarray,
    affine: np.ndarray,
    acquisition: Acquisition,
    compute: Compute = SERIAL,
    *,
    real: bool = False,
) -> tuple[MaskedScan, tuple[str, ...]]:
    """Take unusable voxels out of the mask and set negative values to zero. Those are no fault if the scan is ``real``.

    ``signal`` is (n_voxels, n_volumes) float32 in the order of ``np.nonzero(mask)``. It is overwritten and becomes the
    scan's own, since there may be no room for a copy.
    """
    finite, usable = np.empty((2, len(signal)), bool)
    negatives = np.zeros(len(signal), np.int32)

    def clean(start: int, stop: int) -> None:
        chunk, rows = slice(start, stop), signal[start:stop]
        lowest, highest = rows.min(), rows.max()  # Seldom does a chunk need a look at each voxel.
        finite[chunk] = np.isfinite([lowest, highest]).all() or np.isfinite(rows).all(axis=1)
        usable[chunk] = finite[chunk] & _has_signal(rows, highest, acquisition)
        if not lowest >= 0:
            negatives[chunk] = np.count_nonzero(rows < 0, axis=1) * usable[chunk]
            np.maximum(rows, 0, out=rows)

    compute.map_chunks(clean, len(signal), chunk=_CHUNK)
    n_negative, n_clipped = int(np.count_nonzero(negatives)), 0 if real else int(negatives.sum())
    if not usable.any():
        raise BadDataError(
            "No voxel in the mask has finite values and a positive b=0 signal. "
            "Check that the mask covers the brain and that the image holds magnitudes in every volume."
        )
    kept = np.zeros(mask.shape, bool)
    kept[mask] = usable
    floor = REAL_FLOOR if real else 1.0
    scan = MaskedScan(np.ascontiguousarray(_moved_to_front(signal, usable)), kept, affine, acquisition, floor=floor)
    left_out = "They are left out, and are zero in the outputs."
    n_invalid, n_empty = int(np.count_nonzero(~finite)), int(np.count_nonzero(finite & ~usable))
    findings = (
        (n_invalid, "NaN or infinite values", left_out, n_invalid, len(signal)),
        # Without a mask, empty voxels are just the background.
        (n_empty, "a zero or negative signal", left_out, 0 if mask.all() else n_empty, len(signal)),
        (n_negative, "some negative values", "Those values were set to zero.", n_clipped, signal.size),
    )
    warnings = tuple(
        note_if_few(f"Found {what} in {count:,} of {len(signal):,} voxels. {done}", harmed, total)
        for count, what, done, harmed, total in findings
        if count
    )
    return scan, warnings


def _has_signal(rows: np.ndarray, highest: float, acquisition: Acquisition) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        s0 = np.maximum(rows[:, ~acquisition.weighted], 0).mean(axis=1)
        stands_out = highest / _LARGEST_RATIO < s0
        doubtful = np.flatnonzero(~stands_out)
        stands_out[doubtful] = rows[doubtful].max(axis=1) / _LARGEST_RATIO < s0[doubtful]
        return np.isfinite(s0) & (s0 > 0) & stands_out


def _moved_to_front(signal: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return some rows, in the same memory."""
    if kept.all():
        return signal
    end = first_gap = int(kept.argmin())
    for start in range(first_gap, len(signal), _CHUNK):
        rows = signal[start : start + _CHUNK].compress(kept[start : start + _CHUNK], axis=0)
        signal[end : end + len(rows)] = rows
        end += len(rows)
    return signal[:end]


def odd_volumes(scan: MaskedScan, numbers: np.ndarray, gains: np.ndarray | float = 1.0) -> tuple[str, ...]:
    """Warn of volumes whose brightness contradicts their b-value, as when the table is in another order.

    ``numbers`` are the volumes' indices in the file, and ``gains`` those of their runs.
    """
    level = scan.signal[:: len(scan) // _SAMPLE + 1].mean(axis=0, dtype=float) / gains
    weighted = scan.acquisition.weighted
    brightest = level[~weighted].max()
    findings = (
        (level == 0, "There is no signal in {}"),
        (~weighted & (level > 0) & (level < _DARK_B0 * brightest), "The b-value is 0, yet the image is dark, in {}"),
        (
            (scan.acquisition.bvals >= _CLEAR_WEIGHTING) & (level > _AS_BRIGHT * brightest),
            "The b-value is high, yet the image is as bright as b=0, in {}",
        ),
    )
    remedy = "Check that the b-values are in the order of the volumes, and remove volumes that are corrupt."
    return tuple(f"{text.format(list_volumes(odd, numbers))}. {remedy}" for odd, text in findings if odd.any())
