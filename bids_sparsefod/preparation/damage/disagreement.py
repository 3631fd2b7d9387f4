"""Whether a shell's volumes still disagree once all has been done to align them, by what no tensor explains in them.

A volume that is displaced differs from the mean image by the displacement times that image's slope, so its misfit is at
the edges. Volumes of two polarities differ in one pattern, whereas noise and crossing fibres have many alike.
"""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.model.harmonics import sh_basis
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.scan.neighbours import spread_rows

_TOO_FAR = 0.25  # of a voxel. Sound heads stay under 0.15.
_VOXELS_ALONG = 75  # the mask, at most, so that an upsampled scan is judged as it was acquired
_ONE_PATTERN = 4.0  # its power over that of the next. Sound heads stay under 1.5.
_DEEP_PATTERN = 0.1  # root mean square, over the mean signal
_SAMPLE, _FEWEST_VOXELS = 8000, 2000
_MOST_VOLUMES = 32
_FEWEST_SPARE = 4  # volumes beyond a tensor's six
_FLAT, _STEEP = 50, 90  # percentiles of the slope
_FACES = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])


class Disagreement(NamedTuple):
    """``is_displaced`` if the volumes lie far enough apart to make false fibres, and ``is_split`` if in two sets."""

    is_displaced: bool = False
    is_split: bool = False


def find_disagreement(scan: MaskedScan, shell: np.ndarray) -> Disagreement:
    """Judge the volumes of a shell. With few of them, or few voxels, nothing is found."""
    shell = shell[:: -(-len(shell) // _MOST_VOLUMES)]
    basis = sh_basis(scan.acquisition.directions[shell], 2)
    rows = spread_rows(scan, _SAMPLE)
    beside = scan.rows_beside(rows, _FACES)
    inside = (beside >= 0).all(axis=1)
    if len(shell) - basis.shape[1] < _FEWEST_SPARE or np.count_nonzero(inside) < _FEWEST_VOXELS:
        return Disagreement()
    signal = scan.signal[np.ix_(rows[inside], shell)].astype(float)
    if not (levels := signal.mean(axis=0)).all():
        return Disagreement()
    residuals = signal / levels @ np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]

    sizes = np.linalg.norm(scan.affine[:3, :3], axis=0)
    means = scan.signal[np.ix_(beside[inside].ravel(), shell)].mean(axis=1).reshape(-1, 2, 3) / levels.mean()
    slopes = np.square((means[:, 0] - means[:, 1]) / (2 * sizes)).sum(axis=1)
    voxel = max(np.cbrt(sizes.prod()), np.ptp(scan.positions[rows], axis=0).max() / _VOXELS_ALONG)
    second, first = np.linalg.eigvalsh(residuals.T @ residuals / len(residuals))[-2:]
    is_split = first > _ONE_PATTERN * second and (first - second) / len(shell) > _DEEP_PATTERN**2
    return Disagreement(_displacement(np.square(residuals).mean(axis=1), slopes) > _TOO_FAR * voxel, is_split)


def _displacement(misfits: np.ndarray, slopes: np.ndarray) -> float:
    """Return the mm by which (n,) squared misfits rise with the (n,) squared slopes per mm."""
    flat, steep = slopes <= np.percentile(slopes, _FLAT), slopes >= np.percentile(slopes, _STEEP)
    excess, rise = (np.median(each[steep]) - np.median(each[flat]) for each in (misfits, slopes))
    return float(np.sqrt(max(excess, 0) / rise)) if rise > 0 else 0.0
