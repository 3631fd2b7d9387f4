"""The map from an atlas's space to a scan's world: smooth bends, and then an affine."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

_CHUNK = 2**17  # points moved at once


@dataclass(frozen=True, eq=False)
class Lattice:
    """Nodes ``spacing`` mm apart along the atlas's axes, the first of them at the (3,) ``origin``."""

    origin: np.ndarray
    spacing: float
    shape: tuple[int, ...]

    @classmethod
    def around(cls, points: np.ndarray, spacing: float, margin: float) -> "Lattice":
        """Return the lattice that reaches at least ``margin`` mm beyond (n, 3) points."""
        counts = np.ceil((np.ptp(points, axis=0) + 2 * margin) / spacing).astype(int) + 1
        return cls(points.min(axis=0) - margin, spacing, tuple(counts.tolist()))

    def interpolator(self, points: np.ndarray) -> sparse.csr_array:
        """Return the (n, n_nodes) matrix of trilinear weights. Points beyond the lattice take the nearest values."""
        last = np.array(self.shape) - 1
        places = np.clip((points - self.origin) / self.spacing, 0, last)
        low = np.minimum(places.astype(int), last - 1)
        x, y, z = (np.column_stack([1 - share, share]) for share in (places - low).T)
        weights = x[:, :, None, None] * y[:, None, :, None] * z[:, None, None, :]
        offsets = np.ravel_multi_index(tuple(np.transpose(list(product((0, 1), repeat=3)))), self.shape)
        nodes = np.ravel_multi_index(tuple(low.T), self.shape)[:, None] + offsets
        starts = np.arange(0, nodes.size + 1, len(offsets))
        return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(points), np.prod(self.shape)))


@dataclass(frozen=True, eq=False)
class Warp:
    """Takes the atlas's point ``x`` to ``matrix @ (x + bend(x)) + shift``, in mm.

    ``bends`` holds the (n_nodes, 3) displacements at the nodes of ``lattice``.
    """

    matrix: np.ndarray
    shift: np.ndarray
    lattice: Lattice
    bends: np.ndarray

    @property
    def scales(self) -> np.ndarray:
        """(3,) the head's size over the atlas's, along the axes of greatest, middle and least stretch."""
        return np.linalg.svd(self.matrix, compute_uv=False)

    def move(self, points: np.ndarray) -> np.ndarray:
        """Return where (..., 3) points of the atlas lie in the scan's world."""
        flat = points.reshape(-1, 3)
        moved = np.empty(flat.shape, points.dtype)
        for start in range(0, len(flat), _CHUNK):
            part = flat[start : start + _CHUNK]
            bent = part + self.lattice.interpolator(part) @ self.bends
            moved[start : start + _CHUNK] = bent @ self.matrix.T + self.shift
        return moved.reshape(points.shape)
