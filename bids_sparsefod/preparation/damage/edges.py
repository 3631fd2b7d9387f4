"""How far a shell's volumes are from each other at the edges of tissue, once all has been done to align them.

A volume that is displaced differs from the mean image by the displacement times that image's slope. No tensor explains
such a difference, and it is absent where the mean image is flat.
"""

import numpy as np

from bids_sparsefod.model.harmonics import sh_basis
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.scan.neighbours import spread_rows

_TOO_FAR = 0.25  # of a voxel. Sound heads stay under 0.15.
_VOXELS_ALONG = 75  # the mask, at most, so that an upsampled scan is judged as it was acquired
_SAMPLE, _FEWEST_VOXELS = 8000, 2000
_MOST_VOLUMES = 32
_FEWEST_SPARE = 4  # volumes beyond a tensor's six
_FLAT, _STEEP = 50, 90  # percentiles of the slope
_FACES = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])


def disagreeing_shells(scan: MaskedScan) -> list[tuple[float, float]]:
    """Return the b-value of each shell whose volumes are far enough apart to make false fibres, and how far in mm."""
    voxel = np.cbrt(abs(np.linalg.det(scan.affine[:3, :3])))
    limit = _TOO_FAR * max(voxel, np.ptp(scan.positions, axis=0).max() / _VOXELS_ALONG)
    shells = scan.acquisition.shells
    found = ((float(scan.acquisition.bvals[shell].mean()), _disagreement(scan, shell)) for shell in shells)
    return [(bval, mm) for bval, mm in found if mm > limit]


def _disagreement(scan: MaskedScan, shell: np.ndarray) -> float:
    """Return the typical displacement of a shell's volumes across edges, in mm; zero if it cannot be told."""
    shell = shell[:: -(-len(shell) // _MOST_VOLUMES)]
    basis = sh_basis(scan.acquisition.directions[shell], 2)
    if len(shell) - basis.shape[1] < _FEWEST_SPARE:
        return 0.0
    rows = spread_rows(scan, _SAMPLE)
    beside = scan.rows_beside(rows, _FACES)
    inside = (beside >= 0).all(axis=1)
    if np.count_nonzero(inside) < _FEWEST_VOXELS:
        return 0.0
    signal = scan.signal[np.ix_(rows[inside], shell)].astype(float)
    means = scan.signal[np.ix_(beside[inside].ravel(), shell)].mean(axis=1).reshape(-1, 2, 3)
    slopes = np.square((means[:, 0] - means[:, 1]) / (2 * np.linalg.norm(scan.affine[:3, :3], axis=0))).sum(axis=1)
    signal *= signal.mean() / signal.mean(axis=0).clip(np.finfo("f4").tiny)
    spare = np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]
    misfits = np.square(signal @ spare).mean(axis=1)
    flat, steep = slopes <= np.percentile(slopes, _FLAT), slopes >= np.percentile(slopes, _STEEP)
    excess, rise = (np.median(each[steep]) - np.median(each[flat]) for each in (misfits, slopes))
    return float(np.sqrt(max(excess, 0) / rise)) if rise > 0 else 0.0
