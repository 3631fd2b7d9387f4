"""What a scan holds along one bundle: sums over its segments, each shared among the eight voxels round it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bids_sparsefod.model.fibres.fixels import Fixels
from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.tracts.bundle import PROFILE_POINTS, segments
from bids_sparsefod.tracts.field import to_voxels

ALONG_DEGREES = 45  # The nearest lobe is the bundle's up to this angle, as in MRtrix3's tck2fixel.
AGREEING_DEGREES = 30

_ALONG, _AGREEING = np.cos(np.radians(ALONG_DEGREES)), np.cos(np.radians(AGREEING_DEGREES))
_LENGTH, _COVERED, _OWN_LOBES, _ALL_LOBES, _AGREEING_LOBES, _FIRST_MAP = range(6)


@dataclass(frozen=True, eq=False)
class Tissue:
    """A scan's fibres, and other maps to measure.

    Attributes
    ----------
    rows : (x, y, z) int32 array
        Each voxel's row in the other arrays; -1 outside the mask.
    affine : (4, 4) array
    maps : (n_voxels, n_maps) float32 array
        NaN where unknown.
    """

    rows: np.ndarray
    affine: np.ndarray
    fixels: Fixels
    maps: np.ndarray


class Sample(NamedTuple):
    """Means over a bundle, first of all of it and then of each point of its profile. They are NaN over nothing.

    Attributes
    ----------
    density : (1 + PROFILE_POINTS,) array
        The integral of the lobe that runs along the bundle. Where there is none it counts as zero.
    maps : (1 + PROFILE_POINTS, n_maps) array
    coverage : (1 + PROFILE_POINTS,) array
        The share of the streamlines' length that lies in the mask. The other means are over that part.
    agreement : (1 + PROFILE_POINTS,) array
        The share that has a lobe within ``AGREEING_DEGREES``. Voxels count by their lobes' density, so that a lesion
        with no fibres says nothing against the bundle's place.
    n_voxels : float
        How many voxels of equal weight would give as steady a mean.
    length : float
        The mean of the streamlines, in mm.
    """

    density: np.ndarray
    maps: np.ndarray
    coverage: np.ndarray
    agreement: np.ndarray
    n_voxels: float
    length: float


def sampled_voxels(bundles: Iterable[np.ndarray], shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """Return an (x, y, z) mask that holds every voxel which ``sample_bundle`` reads for any of some world lines."""
    reached = np.zeros(shape, bool)
    for lines in bundles:
        corners = np.floor(to_voxels(segments(lines.astype(float))[0], affine)).astype(int)
        reached.flat[np.ravel_multi_index(tuple(corners.T), shape, mode="clip")] = True
    return ndimage.maximum_filter(reached, size=2)  # An even size reaches one voxel up each axis.


def sample_bundle(lines: np.ndarray, stations: np.ndarray, tissue: Tissue) -> Sample:
    """Measure along (n_streamlines, n_points, 3) world ``lines``, whose segments belong to ``stations``."""
    points, steps = segments(lines.astype(float))
    voxels = to_voxels(points, tissue.affine)
    sums, weights = np.zeros((PROFILE_POINTS, _FIRST_MAP + 2 * tissue.maps.shape[1])), np.zeros(len(tissue.maps))
    _add_segments(voxels, steps, stations.ravel(), tissue.rows, *tissue.fixels, tissue.maps, sums, weights)
    sums = np.vstack([sums.sum(axis=0), sums])
    with np.errstate(invalid="ignore"):
        return Sample(
            density=sums[:, _OWN_LOBES] / sums[:, _COVERED],
            maps=sums[:, _FIRST_MAP::2] / sums[:, _FIRST_MAP + 1 :: 2],
            coverage=sums[:, _COVERED] / sums[:, _LENGTH],
            agreement=sums[:, _AGREEING_LOBES] / sums[:, _ALL_LOBES],
            n_voxels=float(weights.sum() ** 2 / (weights @ weights)),
            length=float(sums[0, _LENGTH] / len(lines)),
        )


@lean_kernel
def _add_segments(
    voxels: np.ndarray,
    steps: np.ndarray,
    stations: np.ndarray,
    rows: np.ndarray,
    directions: np.ndarray,
    densities: np.ndarray,
    maps: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add each segment, by its length, to its station's ``sums`` and to its voxels' ``weights``."""
    for n in range(len(voxels)):
        x, y, z = voxels[n, 0], voxels[n, 1], voxels[n, 2]
        length, total = np.sqrt(steps[n, 0] ** 2 + steps[n, 1] ** 2 + steps[n, 2] ** 2), sums[stations[n]]
        total[_LENGTH] += length
        for corner in range(8):
            i, j, k = int(np.floor(x)) + corner % 2, int(np.floor(y)) + corner // 2 % 2, int(np.floor(z)) + corner // 4
            in_grid = 0 <= i < rows.shape[0] and 0 <= j < rows.shape[1] and 0 <= k < rows.shape[2]
            if not in_grid or rows[i, j, k] < 0:
                continue
            row, weight = rows[i, j, k], length * (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k))
            nearest = own = every = 0.0
            for lobe in range(densities.shape[1]):
                if densities[row, lobe] == 0:
                    break
                axis = directions[row, lobe]
                along = abs(axis[0] * steps[n, 0] + axis[1] * steps[n, 1] + axis[2] * steps[n, 2])
                every += densities[row, lobe]
                if along > nearest:
                    nearest, own = along, densities[row, lobe]
            weights[row] += weight
            total[_COVERED] += weight
            total[_OWN_LOBES] += weight * own * (nearest > _ALONG * length)
            total[_ALL_LOBES] += weight * every
            total[_AGREEING_LOBES] += weight * every * (nearest > _AGREEING * length)
            for column in range(maps.shape[1]):
                if np.isfinite(maps[row, column]):
                    total[_FIRST_MAP + 2 * column] += weight * maps[row, column]
                    total[_FIRST_MAP + 2 * column + 1] += weight
