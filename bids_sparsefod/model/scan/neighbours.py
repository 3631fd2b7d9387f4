"""A mask's voxels in an order that follows the world's axes, so that the file's axis order changes no result."""

import numpy as np

from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.model.scan.sampling import some_of


def spread_rows(scan: MaskedScan, count: int) -> np.ndarray:
    """Return the rows of up to ``count`` voxels from all over the mask."""
    rows = _along_world(unmask(np.arange(len(scan), dtype=np.int32), scan.mask), scan.affine)
    inside = _along_world(scan.mask, scan.affine)
    return rows[inside][some_of(np.argwhere(inside), count)]


def block_offsets(affine: np.ndarray, reach: int) -> np.ndarray:
    """Return the (n, 3) index offsets of the other voxels of a cube. Reversing their order negates them."""
    block = np.moveaxis(np.indices((2 * reach + 1,) * 3) - reach, 0, -1)
    offsets = _along_world(block, affine).reshape(-1, 3)
    return offsets[offsets.any(axis=1)]


def neighbourhood(scan: MaskedScan, rows: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """Return some voxels' (n, 26) neighbours, -1 outside the mask, and the (26, 3) steps to them.

    The steps are in world axes, and the shortest has length one.
    """
    offsets = block_offsets(scan.affine, 1)
    steps = offsets @ scan.affine[:3, :3].T
    return scan.rows_beside(rows, offsets), steps / np.linalg.norm(steps, axis=1).min()


def closeness(steps: np.ndarray) -> np.ndarray:
    """Return how much a neighbour counts for its distance alone, which tells most where slices are thick."""
    return 1 / np.square(steps).sum(axis=1)


def _along_world(volume: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Permute and flip the first three axes so that they point as nearly as possible right, forward and up."""
    cosines = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    order: list[int] = []
    for world in np.abs(cosines):
        world[order] = -1
        order.append(int(world.argmax()))
    flipped = tuple(world for world, axis in enumerate(order) if cosines[world, axis] < 0)
    return np.flip(np.moveaxis(volume, order, (0, 1, 2)), flipped)
