"""An FOD cut into its lobes ("fixels"), each with its integral: the density of the fibres that run that way.

Every axis at which the FOD is positive belongs to the maximum that lies uphill of it. MRtrix3's ``fod2fixel`` cuts
in the same valleys.
"""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.model.fibres.peaks import MAX_PEAKS
from bids_sparsefod.model.harmonics import harmonic_degree, sh_basis
from bids_sparsefod.model.sphere import even_axes
from bids_sparsefod.solvers.kernels.compiled import kernel
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

LOWEST_LOBE = 0.1  # height of the FOD: the default of fod2fixel, for a density of one in white matter

_GRID_AXES = 400  # 7 degrees apart
_GRID_NEIGHBOURS = 8  # With fewer, the grid finds false maxima along the ridge of a fan.


class Fixels(NamedTuple):
    """Each voxel's densest lobes, densest first and zero where absent."""

    directions: np.ndarray  # (n_voxels, MAX_PEAKS, 3) float32 unit vectors: each lobe's mean axis, in the FOD's frame
    densities: np.ndarray  # (n_voxels, MAX_PEAKS) float32 integrals


def find_fixels(harmonics: np.ndarray, compute: Compute = SERIAL, lowest: float = LOWEST_LOBE) -> Fixels:
    """Return the lobes that rise above ``lowest`` in (n_voxels, n_coefficients) FODs in MRtrix3's basis."""
    grid = even_axes(_GRID_AXES).copy()
    basis = sh_basis(grid, harmonic_degree(harmonics.shape[1])).T.astype(np.float32)
    neighbours = np.argsort(-np.abs(grid @ grid.T), axis=1)[:, 1 : _GRID_NEIGHBOURS + 1].copy()
    shape = len(harmonics), MAX_PEAKS
    fixels = Fixels(np.zeros((*shape, 3), np.float32), np.zeros(shape, np.float32))

    def cut(start: int, stop: int) -> None:
        heights = harmonics[start:stop].astype(np.float32, copy=False) @ basis
        _cut_voxels(heights, grid, neighbours, lowest, fixels.directions[start:stop], fixels.densities[start:stop])

    compute.map_chunks(cut, len(harmonics))
    return fixels


@kernel
def _cut_voxels(
    heights: np.ndarray,
    grid: np.ndarray,
    neighbours: np.ndarray,
    lowest: float,
    directions: np.ndarray,
    densities: np.ndarray,
) -> None:
    uphill, sums, moments = np.empty(len(grid), np.int64), np.empty(len(grid)), np.empty((len(grid), 3))
    for voxel in range(len(heights)):
        height = heights[voxel]
        if not height.max() > lowest:
            continue
        for axis in range(len(grid)):
            highest = axis
            for k in range(neighbours.shape[1]):
                highest = neighbours[axis, k] if height[neighbours[axis, k]] > height[highest] else highest
            uphill[axis] = highest
        _sum_lobes(height, grid, uphill, lowest, sums, moments)
        for lobe in range(MAX_PEAKS):
            top = sums.argmax()
            if sums[top] == 0:
                break
            densities[voxel, lobe] = sums[top] * 4 * np.pi / len(grid)  # Each axis stands for an equal solid angle.
            length = np.sqrt(moments[top, 0] ** 2 + moments[top, 1] ** 2 + moments[top, 2] ** 2)
            for component in range(3):
                directions[voxel, lobe, component] = moments[top, component] / length
            sums[top] = 0


@kernel
def _sum_lobes(
    height: np.ndarray, grid: np.ndarray, uphill: np.ndarray, lowest: float, sums: np.ndarray, moments: np.ndarray
) -> None:
    """Add each positive height, and its axis times that height, to the row of the maximum that it climbs to."""
    sums[:], moments[:] = 0, 0
    for axis in range(len(grid)):
        if height[axis] <= 0:
            continue
        top = axis
        while uphill[top] != top:
            top = uphill[top]
        uphill[axis] = top  # Later climbs through this axis end at once.
        if height[top] > lowest:
            cosine = grid[axis, 0] * grid[top, 0] + grid[axis, 1] * grid[top, 1] + grid[axis, 2] * grid[top, 2]
            sums[top] += height[axis]
            for component in range(3):
                moments[top, component] += np.copysign(height[axis], cosine) * grid[axis, component]
