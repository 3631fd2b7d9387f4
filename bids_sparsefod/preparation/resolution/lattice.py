"""A coarser grid inside a scan's own, and the interpolation between the two."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_LEAST_COVER = 0.5  # of a point's interpolation weights, which must lie inside the mask
_MOST_RINGING = 0.3  # of a linearly interpolated value
_LEAST_REACH = 0.01  # of a voxel's, which must lie on nodes that have a signal
_LOBES = 3  # of the Lanczos kernel
_LEAST_SUM = 0.9  # of its weights; beyond the grid, where they fade, they are not scaled up
_COLUMNS = 8  # Moved together, since one column alone costs a pass through all the rows.


@dataclass(frozen=True, eq=False)
class Lattice:
    """Where a scan's independent measurements lie.

    Attributes
    ----------
    nodes : three float arrays
        Rising and evenly spaced, in the scan's voxel indices, for each of its axes.
    copied : bool
        Whether each voxel is a copy of the nearest node. Results then come back in the same way.
    """

    nodes: tuple[np.ndarray, ...]
    copied: bool = False

    @property
    def factors(self) -> np.ndarray:
        """(3,) distance between nodes, in the scan's voxels."""
        inner = [nodes[1:-1] if len(nodes) > 3 else nodes for nodes in self.nodes]  # The image's edge may cut the ends.
        return np.array([np.diff(nodes).mean() if len(nodes) > 1 else 1.0 for nodes in inner])


class Regridding:
    """Moves values between the voxels of ``mask`` ("fine") and the lattice's nodes among them ("coarse")."""

    def __init__(self, lattice: Lattice, mask: np.ndarray) -> None:
        box = [np.arange(index.min(), index.max() + 1) for index in np.nonzero(mask)]
        self._lattice, self._fine_mask = lattice, mask[np.ix_(*box)]
        self._voxels = np.nonzero(self._fine_mask)
        self._places, self._down, up = [], [], []
        for span, nodes in zip(box, lattice.nodes, strict=True):
            places, points = np.interp(span, nodes, np.arange(len(nodes))), nodes - span[0]
            if lattice.copied:
                places, points = np.rint(places), np.floor(points)
            self._places.append(places)
            self._down.append(_lanczos_weights(points, len(span)))
            up.append(_linear_weights(places, len(nodes)))

        # A voxel in a thin part of the mask may have no node near it. It then stands in for the nearest one.
        self._cover = _apply(self._down, self._fine_mask)
        covered = self._cover >= _LEAST_COVER
        self._strays = np.flatnonzero(_apply(up, covered)[self._fine_mask] < _LEAST_REACH)
        self._adopted = tuple(
            np.rint(places[index[self._strays]]).astype(int)
            for places, index in zip(self._places, self._voxels, strict=True)
        )
        self.coarse_mask = covered
        self.coarse_mask[self._adopted] = True

    def __len__(self) -> int:
        return len(self._voxels[0])

    def coarse_scan(self, scan: MaskedScan, compute: Compute = SERIAL) -> MaskedScan:
        """Return the scan at the nodes."""
        to_fine = np.diag([*self._lattice.factors, 1.0])
        to_fine[:3, 3] = [nodes[0] for nodes in self._lattice.nodes]
        signal = np.maximum(self.to_coarse(scan.signal, compute), 0)
        # Ringing beside a bright edge must not leave a voxel without a b=0 signal.
        unweighted = ~scan.acquisition.weighted
        signal[np.ix_(signal[:, unweighted].mean(axis=1) < scan.s0.min(), unweighted)] = scan.s0.min()
        return MaskedScan(signal, self.coarse_mask, scan.affine @ to_fine, scan.acquisition, floor=scan.floor)

    def to_coarse(self, values: np.ndarray, compute: Compute = SERIAL) -> np.ndarray:
        """Sample (n_fine, ...) values at the nodes, as float32. No averaging: each node keeps its own noise."""
        columns = values.reshape(len(values), -1)
        coarse = np.empty((np.count_nonzero(self.coarse_mask), columns.shape[1]), np.float32)
        cover = np.maximum(self._cover, _LEAST_COVER)

        def sample(start: int, stop: int) -> None:
            volume = np.zeros(self._fine_mask.shape, np.float32)
            for index, column in enumerate(np.ascontiguousarray(columns[:, start:stop]).T, start):
                volume[self._fine_mask] = column
                sampled = _apply(self._down, volume) / cover
                sampled[self._adopted] = column[self._strays]
                coarse[:, index] = sampled[self.coarse_mask]

        compute.map_chunks(sample, columns.shape[1], chunk=_COLUMNS)
        return coarse.reshape(-1, *values.shape[1:])

    def to_fine(self, values: np.ndarray) -> np.ndarray:
        """Interpolate (n_coarse, ...) values linearly, which keeps fractions and FODs positive. Returns float32."""
        return (self.weights @ values.reshape(len(values), -1).astype(np.float32)).reshape(-1, *values.shape[1:])

    def distribution_to_fine(self, harmonics: np.ndarray, compute: Compute = SERIAL) -> np.ndarray:
        """Interpolate (n_coarse, n) harmonics without the blur of :meth:`to_fine`, but to the totals that it gives.

        The first coefficient is the total. Where the sharper kernel rings, as beside an edge, it is not used.
        """
        if self._lattice.copied:
            return self.to_fine(harmonics)
        up = [_lanczos_weights(*pair) for pair in zip(self._places, self.coarse_mask.shape, strict=True)]

        def sharp(column: np.ndarray) -> np.ndarray:
            return _apply(up, unmask(column, self.coarse_mask))[self._fine_mask]

        totals, linear = sharp(harmonics[:, 0]), self.to_fine(harmonics[:, 0])
        calm = np.abs(totals - linear) < _MOST_RINGING * linear
        scale = np.divide(linear, totals, np.zeros_like(linear), where=calm)
        fine = np.empty((len(self), harmonics.shape[1]), np.float32)

        def interpolate(start: int, stop: int) -> None:
            fine[:, start:stop] = np.array([sharp(column) * scale for column in harmonics.T[start:stop]]).T

        compute.map_chunks(interpolate, harmonics.shape[1], chunk=_COLUMNS)
        fine[:, 0] = linear
        fine[~calm] = self.weights[np.flatnonzero(~calm)] @ harmonics.astype(np.float32)
        return fine

    @cached_property
    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The (n_fine, 8) coarse rows round each fine voxel, and their weights, which sum to one."""
        numbers = np.full(np.add(self.coarse_mask.shape, 1), -1, np.int32)
        numbers[:-1, :-1, :-1][self.coarse_mask] = np.arange(np.count_nonzero(self.coarse_mask))
        places = [places.astype(np.float32)[index] for places, index in zip(self._places, self._voxels, strict=True)]
        first = np.ravel_multi_index([place.astype(int) for place in places], numbers.shape)
        shares = [(1 - place % 1, place % 1) for place in places]
        rows, weights = np.empty((len(self), 8), np.int32), np.empty((len(self), 8), np.float32)
        for corner, (x, y, z) in enumerate(product((0, 1), repeat=3)):
            rows[:, corner] = numbers.ravel()[first + np.ravel_multi_index((x, y, z), numbers.shape)]
            weights[:, corner] = shares[0][x] * shares[1][y] * shares[2][z]
        weights[rows < 0] = 0
        weights /= weights.sum(axis=1, keepdims=True)
        return np.maximum(rows, 0, out=rows), weights

    @cached_property
    def nearest(self) -> np.ndarray:
        """(n_fine,) coarse row that is nearest to each fine voxel."""
        rows, weights = self.corners
        return rows[np.arange(len(rows)), weights.argmax(axis=1)]

    @property
    def weights(self) -> csr_array:
        """The sparse (n_fine, n_coarse) matrix of :meth:`to_fine`."""
        rows, weights = self.corners
        shape = len(rows), np.count_nonzero(self.coarse_mask)
        return csr_array((weights.ravel(), rows.ravel(), np.arange(0, rows.size + 1, 8, dtype=np.int32)), shape)


def _lanczos_weights(points: np.ndarray, size: int) -> np.ndarray:
    """Return the (n_points, size) matrix of Lanczos interpolation."""
    distance = points[:, None] - np.arange(-_LOBES, size + _LOBES)
    weights = np.sinc(distance) * np.sinc(distance / _LOBES) * (np.abs(distance) < _LOBES)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), _LEAST_SUM)
    return weights[:, _LOBES:-_LOBES].round(7).astype(np.float32)


def _linear_weights(points: np.ndarray, size: int) -> np.ndarray:
    return np.maximum(1 - np.abs(points[:, None] - np.arange(size)), 0).astype(np.float32)


def _apply(matrices: list[np.ndarray], volume: np.ndarray) -> np.ndarray:
    """Multiply each axis of a volume by its matrix."""
    for matrix in matrices:
        volume = (volume.reshape(len(volume), -1).T @ matrix.T).reshape(*volume.shape[1:], -1)  # tensordot would copy.
    return volume
