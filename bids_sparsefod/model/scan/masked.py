"""A scan's voxels inside its mask: what every method starts from."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.space import SCANNER_SPACE, Space

NEIGHBOUR_OFFSETS = np.array([offset for offset in product((-1, 0, 1), repeat=3) if any(offset)])


@dataclass(frozen=True, eq=False)
class MaskedScan:
    """Diffusion-weighted signals inside a mask.

    Attributes
    ----------
    signal : (n_voxels, n_volumes) C-contiguous float32 array
        In the input's intensity units, in the order of ``np.nonzero(mask)``. Finite and not negative, and every
        voxel's mean b=0 is positive.
    mask : (x, y, z) bool array
    affine : (4, 4) array
        Voxel indices to world (scanner RAS) millimetres.
    """

    signal: np.ndarray
    mask: np.ndarray
    affine: np.ndarray
    acquisition: Acquisition
    space: Space = SCANNER_SPACE

    def __len__(self) -> int:
        return len(self.signal)

    @cached_property
    def s0(self) -> np.ndarray:
        """(n_voxels,) float32 mean of the unweighted volumes."""
        return self.signal[:, ~self.acquisition.weighted].mean(axis=1)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """(n_voxels, 26) int32 rows of the voxels at ``NEIGHBOUR_OFFSETS``; -1 outside the mask."""
        rows = np.full(np.add(self.mask.shape, 2), -1, np.int32)
        rows[1:-1, 1:-1, 1:-1][self.mask] = np.arange(len(self))
        centres = np.flatnonzero(rows >= 0)
        neighbours = np.empty((len(self), len(NEIGHBOUR_OFFSETS)), np.int32)
        for column, step in enumerate(NEIGHBOUR_OFFSETS @ rows.strides // rows.itemsize):
            neighbours[:, column] = rows.ravel()[centres + step]
        return neighbours

    def select(self, volumes: np.ndarray) -> "MaskedScan":
        """Return the scan of some volumes, which must include the unweighted ones."""
        signal = np.ascontiguousarray(self.signal[:, volumes])
        return replace(self, signal=signal, acquisition=self.acquisition.select(volumes))


def unmask(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Spread (n_voxels, ...) values over the mask's grid, with zeros outside."""
    volume = np.zeros(mask.shape + values.shape[1:], values.dtype)
    volume[mask] = values
    return volume
