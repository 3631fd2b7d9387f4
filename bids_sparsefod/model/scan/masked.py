"""A scan's voxels inside its mask: what every method starts from."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.space import SCANNER_SPACE, Space

NEIGHBOUR_OFFSETS = np.array([offset for offset in product((-1, 0, 1), repeat=3) if any(offset)])
_CHUNK = 2048  # voxels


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
    noise_kept : float
        The standard deviation of the noise over what it was before our own resampling.
    stretch : (x, y, z) float32 array, optional
        The factor by which undoing susceptibility distortion has scaled the mask's signal, and so its noise.
    floor : float
        The share of the noise level that lifts weak signals, as Rician noise does. One for magnitudes.
    """

    signal: np.ndarray
    mask: np.ndarray
    affine: np.ndarray
    acquisition: Acquisition
    space: Space = SCANNER_SPACE
    noise_kept: float = 1.0
    stretch: np.ndarray | None = None
    floor: float = 1.0

    def __len__(self) -> int:
        return len(self.signal)

    @cached_property
    def s0(self) -> np.ndarray:
        """(n_voxels,) float32 mean of the unweighted volumes."""
        return self.signal[:, ~self.acquisition.weighted].mean(axis=1)

    def mean_of(self, volumes: np.ndarray) -> np.ndarray:
        """Return the (n_voxels,) float32 mean of the volumes with these numbers, which indexing would first copy."""
        return self.signal @ (np.bincount(volumes, minlength=self.signal.shape[1]) / len(volumes)).astype(np.float32)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """(n_voxels, 26) int32 rows of the voxels at ``NEIGHBOUR_OFFSETS``; -1 outside the mask."""
        return self.rows_beside(slice(None), NEIGHBOUR_OFFSETS)

    def rows_beside(self, rows: np.ndarray | slice, offsets: np.ndarray) -> np.ndarray:
        """Return the (n_rows, n_offsets) int32 rows at some of ``NEIGHBOUR_OFFSETS``; -1 outside the mask."""
        numbers, places = self._numbering
        places, steps = places[rows], (offsets @ numbers.strides // numbers.itemsize).astype(np.intp)
        beside = np.empty((len(places), len(steps)), np.int32)
        for start in range(0, len(places), _CHUNK):
            beside[start : start + _CHUNK] = numbers.take(places[start : start + _CHUNK, None] + steps)
        return beside

    @cached_property
    def _numbering(self) -> tuple[np.ndarray, np.ndarray]:
        """Each voxel's row on the grid with a border of -1, and each row's place in that."""
        numbers = np.full(np.add(self.mask.shape, 2), -1, np.int32)
        numbers[1:-1, 1:-1, 1:-1][self.mask] = np.arange(len(self))
        return numbers, np.flatnonzero(numbers >= 0)

    @cached_property
    def positions(self) -> np.ndarray:
        """(n_voxels, 3) float32 centres of the voxels, in world millimetres."""
        return (np.argwhere(self.mask) @ self.affine[:3, :3].T + self.affine[:3, 3]).astype(np.float32)

    def select(self, volumes: np.ndarray) -> "MaskedScan":
        """Return the scan of some volumes, which must include the unweighted ones."""
        signal = np.ascontiguousarray(self.signal[:, volumes])
        return replace(self, signal=signal, acquisition=self.acquisition.select(volumes))

    def within(self, rows: np.ndarray) -> "MaskedScan":
        """Return the scan of the voxels that an (n_voxels,) bool array marks."""
        return replace(self, signal=self.signal[rows], mask=unmask(rows, self.mask))


def unmask(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Spread (n_voxels, ...) values over the mask's grid, with zeros outside."""
    volume = np.zeros(mask.shape + values.shape[1:], values.dtype)
    volume[mask] = values
    return volume
