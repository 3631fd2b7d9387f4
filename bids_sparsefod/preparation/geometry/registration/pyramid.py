"""A scan's volumes at three resolutions, on which its motion is measured.

Positions are in mm along the world's axes, from the middle of the field of view. Every length follows the size of that
field, so a mouse is aligned as a person is. The axes are put in one order first, so the file's order changes nothing.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import permutations

import numpy as np

from bids_sparsefod.model.scan.frames import voxel_axes
from bids_sparsefod.preparation.geometry.interpolation import indices_of, linear
from bids_sparsefod.preparation.geometry.registration.tissue import grown, tissue_of, typical_signal
from bids_sparsefod.preparation.geometry.streaming import stream
from bids_sparsefod.solvers.kernels.compute import Compute

_VOXELS_ACROSS = 80  # the field of view, at most. Finer detail costs time and adds no precision.
_FEWEST_PLANES = 10  # A thin slab keeps its slices at the coarser levels.
_BLUR = (0.6, 0.65, 0.65)  # The standard deviation that each level adds, in its own voxels.
_LEAST_IN_VIEW = 0.85  # A plane is unknown if less of its blur comes from inside the field of view.
_BRIGHTEST = 0.95  # after compression: ten times the typical signal
_HALF_SATURATED = 0.5  # of the typical signal
_NEAR_BLANK = 0.05  # of a voxel's blur
_ROUND_HEAD = 2  # voxels
_CHUNK = 16384  # voxels


@dataclass(frozen=True, eq=False)
class Level:
    """The volumes at one resolution.

    Attributes
    ----------
    images : (n_volumes, x, y, z) float32 array
        Compressed to less than one, and NaN where they are unknown.
    affine : (4, 4) array
        From their indices to positions.
    unit : float
        The resolution, in mm.
    blank : (x, y, z) bool array
        Near voxels that are zero in every volume. The edge of a mask that was applied does not move with the head.
    """

    images: np.ndarray
    affine: np.ndarray
    unit: float
    blank: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.blank.shape

    @cached_property
    def to_indices(self) -> np.ndarray:
        return np.linalg.inv(self.affine)

    def positions(self, indices: np.ndarray) -> np.ndarray:
        """Return the float32 positions of (..., 3) indices."""
        return (indices @ self.affine[:3, :3].T + self.affine[:3, 3]).astype(np.float32)

    def sample(self, image: np.ndarray, transform: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the (n,) values of an image on this grid where a (4, 4) transform takes (n, 3) positions."""
        return linear(image, self.to_indices @ transform, points)

    def slopes(self, image: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return an image's (n, 3) gradient per mm, from its differences over one voxel."""
        differences = []
        for axis in range(3):
            ahead, behind = self.to_indices.copy(), self.to_indices.copy()
            ahead[axis, 3] += 0.5
            behind[axis, 3] -= 0.5
            differences.append(linear(image, ahead, points) - linear(image, behind, points))
        return np.column_stack(differences) @ self.to_indices[:3, :3].astype(np.float32)

    def plain_mean(self, volumes: np.ndarray) -> np.ndarray:
        """Return the mean of some volumes as they are; NaN where half of them are unknown."""
        total, counts = np.zeros((2, *self.shape), np.float32)
        for volume in volumes:
            total += np.fmax(self.images[volume], 0)
            counts += self.images[volume] >= 0
        return total / np.where(2 * counts > len(volumes), counts, np.nan)

    def mean(self, volumes: np.ndarray, transforms: np.ndarray, compute: Compute) -> np.ndarray:
        """Return the mean of some volumes after their (n, 4, 4) transforms; NaN where half of them are unknown."""
        mean = self.plain_mean(volumes)
        if (transforms == np.eye(4)).all():
            return mean
        head = grown(tissue_of(mean), _ROUND_HEAD)  # Air needs no aligning.
        matrices, indices = self.to_indices @ transforms @ self.affine, indices_of(head)

        def average(start: int, stop: int) -> np.ndarray:
            values = np.stack(
                [linear(self.images[v], m, indices[start:stop]) for v, m in zip(volumes, matrices, strict=True)]
            )
            counts = np.sum(values == values, axis=0)
            return np.fmax(values, 0).sum(axis=0) / np.where(2 * counts > len(volumes), counts, np.nan)

        if len(indices):
            mean[head] = np.concatenate(compute.map_chunks(average, len(indices), chunk=_CHUNK))
        return mean


def centred(affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the affine from a grid's indices to positions."""
    moved = np.array(affine, float)
    moved[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return moved


def build_pyramid(
    volumes: Iterable[np.ndarray], count: int, shape: tuple[int, ...], affine: np.ndarray, compute: Compute
) -> tuple[Level, ...]:
    """Return the levels of ``count`` (x, y, z) volumes, coarsest first, holding few volumes at their full size."""
    axes, signs = world_order(affine)
    affine, shape = affine[:, [*axes, 3]] * [*signs, 1], tuple(shape[axis] for axis in axes)
    affine, sizes = centred(affine, shape), np.linalg.norm(affine[:3, :3], axis=0)
    unit = max(np.max(sizes * shape) / _VOXELS_ACROSS, sizes.min())
    shrinking = Shrinking.of(shape, affine, unit, _BLUR[0])

    # One block, which the system gets back afterwards. It would not get back many small ones.
    images = np.empty((count, *shrinking.shape), np.float32)

    def read(index: int, volume: np.ndarray) -> np.ndarray:
        volume = _magnitudes(volume).transpose(axes)[:: signs[0], :: signs[1], :: signs[2]]
        images[index] = shrinking(volume)
        _compress(images[index])
        return volume > 0

    filled = reduce(np.logical_or, stream((partial(read, *each) for each in enumerate(volumes)), compute))
    return _levels(images, shrinking, ~filled)


def world_order(affine: np.ndarray) -> tuple[tuple[int, ...], list[int]]:
    """Return the grid's axis that is nearest to each of the world's, and whether it runs with it or against it."""
    cosines = voxel_axes(affine)
    axes = max(permutations(range(3)), key=lambda order: np.abs(cosines[range(3), order]).sum())
    return axes, [1 if cosine >= 0 else -1 for cosine in cosines[range(3), axes]]


def decompressed(image: np.ndarray) -> np.ndarray:
    """Return one of a level's images, or a mean of them, in proportion to the signal again."""
    return image / (1 - np.minimum(image, _BRIGHTEST))


def _magnitudes(volume: np.ndarray) -> np.ndarray:
    lowest, highest = volume.min(), volume.max()
    return volume if lowest >= 0 and np.isfinite(highest) else np.nan_to_num(volume, posinf=0).clip(0)


@dataclass(frozen=True, eq=False)
class Shrinking:
    """A Gaussian blur onto a coarser grid, as a matrix for each axis, which is several times as quick as a filter."""

    matrices: list[np.ndarray]
    in_view: list[np.ndarray]
    affine: np.ndarray
    unit: float

    @classmethod
    def of(cls, shape: tuple[int, ...], affine: np.ndarray, unit: float, blur: float) -> "Shrinking":
        matrices, in_view, change = [], [], np.eye(4)
        for axis, (length, size) in enumerate(zip(shape, np.linalg.norm(affine[:3, :3], axis=0), strict=True)):
            count = int(np.clip(round(length * size / unit), min(_FEWEST_PLANES, length), length))
            step = length / count
            width = blur * min(step, unit / size)
            beyond = int(4 * width) + 1
            distances = np.arange(-beyond, length + beyond) - ((np.arange(count)[:, None] + 0.5) * step - 0.5)
            weights = np.exp(-0.5 * np.square(distances / width)) * (np.abs(distances) <= beyond)
            inside = weights[:, beyond:-beyond]
            matrices.append((inside / inside.sum(axis=1, keepdims=True)).round(6).astype(np.float32))
            in_view.append(inside.sum(axis=1) / weights.sum(axis=1))
            change[axis, [axis, 3]] = step, (step - 1) / 2
        return cls(matrices, in_view, affine @ change, unit)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.matrices))

    def __call__(self, volume: np.ndarray) -> np.ndarray:
        """Take the axes in the order in which they lie in memory: turning a large volume would cost more."""
        order = np.argsort(-np.abs(volume.strides), kind="stable")
        volume = volume.transpose(order)
        ways = [slice(None, None, -1 if stride < 0 else 1) for stride in volume.strides]
        first, second, third = (np.ascontiguousarray(self.matrices[a][:, w]) for a, w in zip(order, ways, strict=True))
        planes = first @ np.ascontiguousarray(volume[tuple(ways)], np.float32).reshape(len(volume), -1)
        rows = (second @ planes.reshape(-1, *volume.shape[1:])).reshape(-1, volume.shape[2])
        return (rows @ third.T).reshape(len(first), len(second), len(third)).transpose(np.argsort(order))


def _compress(image: np.ndarray) -> None:
    """Compress the signal, in place.

    What is bright is white matter across the gradient, which differs between volumes. The head's outline does not.
    """
    if level := typical_signal(image):
        image /= image + np.float32(_HALF_SATURATED * level)


def _levels(images: np.ndarray, shrinking: Shrinking, blank: np.ndarray) -> tuple[Level, ...]:
    """Return the level of the images that ``shrinking`` has made, after the coarser ones that are made from them."""
    steps, stacks, blanks = [shrinking], [images], [shrinking(blank)]
    for blur in _BLUR[1:]:
        step = Shrinking.of(blanks[-1].shape, steps[-1].affine, 2 * steps[-1].unit, blur)
        stacks.append(np.stack([step(image) for image in stacks[-1]]))
        steps.append(step)
        blanks.append(np.zeros(stacks[-1][0].shape))  # The outline is needed to catch large motion.
    levels = []
    for step, stack, share in zip(steps, stacks, blanks, strict=True):
        for axis, in_view in enumerate(step.in_view):
            np.moveaxis(stack, axis + 1, 0)[in_view <= _LEAST_IN_VIEW] = np.nan
        levels.append(Level(stack, step.affine, step.unit, share > _NEAR_BLANK))
    return tuple(levels[::-1])
