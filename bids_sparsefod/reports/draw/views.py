"""Which slices a report shows, and which way round.

Slices are the voxel planes nearest to the anatomical ones. Only a thick and strongly oblique volume, whose own planes
would be hard to read, is cut along the scanner's axes. The subject's left is on the left of the picture (the
neurological convention), whatever the order and sign of the image's axes.
"""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine
from nibabel.orientations import io_orientation

_ENDS = ("LR", "PA", "IS")
_MARGIN, _WIDE_MARGIN = 1, 6  # voxels around the mask
_NOTABLE_TILT, _STRONG_TILT = 2.0, 12.0  # degrees
_THICK = 20  # voxels of the mask along every axis

# The world axes that run right and up in the picture, and the share of the mask that lies before the slice.
# In a brain these slices cut the internal capsule and the centrum semiovale, and miss the midline's fluid.
_PLANES = {"axial": (0, 1, 0.6), "coronal": (0, 2, 0.55), "sagittal": (1, 2, 0.3)}


@dataclass(frozen=True, eq=False)
class View:
    """One slice as it is drawn: the first array axis runs down the picture and the second to the right.

    Attributes
    ----------
    voxels : (height, width, 3) int array
        Indices into the image's grid; -1 beyond it.
    rows : (height, width) int array
        Indices into masked arrays; -1 outside the mask.
    spacing : (2,) array
        A voxel's width and height in mm.
    axes : (3, 3) array
        Columns are the unit world vectors that point right, up and at the viewer.
    sides : str
        The anatomical directions at the left, right, bottom and top of the picture, such as "LRPA".
    """

    title: str
    voxels: np.ndarray
    rows: np.ndarray
    spacing: np.ndarray
    axes: np.ndarray
    sides: str

    @property
    def inside(self) -> np.ndarray:
        """(height, width) bool: the mask."""
        return self.rows >= 0

    @property
    def extent(self) -> np.ndarray:
        """(2,) width and height in mm."""
        return self.spacing * self.rows.shape[::-1]

    def take(self, values: np.ndarray) -> np.ndarray:
        """Spread (n_voxels, ...) masked values over the slice, with zeros outside the mask and in place of NaN."""
        plane = np.zeros(self.rows.shape + values.shape[1:], np.float32)
        plane[self.inside] = np.nan_to_num(values[self.rows[self.inside]], posinf=0, neginf=0)
        return plane

    def cut(self, volume: np.ndarray) -> np.ndarray:
        """Return the slice of an (x, y, z) volume, with zeros beyond its grid."""
        return _look_up(volume, self.voxels, 0)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Express (..., 3) world vectors as right, up and towards the viewer."""
        return vectors @ np.linalg.inv(self.axes).T

    def crop(self, window: tuple[slice, slice]) -> "View":
        """Return a part of the slice."""
        return replace(self, voxels=self.voxels[window], rows=self.rows[window])


def choose_views(mask: np.ndarray, affine: np.ndarray, *, whole_grid: bool = False) -> list[View]:
    """Return an axial, a coronal and a sagittal slice through a non-empty mask, cropped to it unless ``whole_grid``."""
    rows = np.full(mask.shape, -1, np.int32)
    rows[mask] = np.arange(np.count_nonzero(mask))
    orientation = io_orientation(affine)
    grid_axes = np.argsort(orientation[:, 0])  # The grid axis nearest to each world axis.
    signs = orientation[grid_axes, 1].astype(int)
    steps = affine[:3, grid_axes] * signs
    spacing = np.linalg.norm(steps, axis=0)
    tilts = np.degrees(np.arccos(np.minimum(np.diag(steps) / spacing, 1)))
    counts = [mask.sum(axis=tuple({0, 1, 2} - {axis})) for axis in grid_axes]
    if tilts.max() > _STRONG_TILT and min(map(np.count_nonzero, counts)) >= _THICK:
        return _scanner_views(rows, affine, spacing.min(), _WIDE_MARGIN if whole_grid else _MARGIN)

    spans = [_span(count, whole_grid)[::sign] for count, sign in zip(counts, signs, strict=True)]
    views = []
    for name, (right, up, share) in _PLANES.items():
        through = 3 - right - up
        filled = np.cumsum(counts[through][spans[through]])
        index = spans[through][np.searchsorted(filled, share * filled[-1])]
        voxels = np.empty((len(spans[up]), len(spans[right]), 3), int)
        voxels[..., grid_axes[right]] = spans[right]
        voxels[..., grid_axes[up]] = spans[up][::-1, None]
        voxels[..., grid_axes[through]] = index
        tilt = tilts[[right, up]].max()
        title = f"{name}, {'ijk'[grid_axes[through]]} = {index}" + f", {tilt:.0f}° oblique" * int(tilt >= _NOTABLE_TILT)
        views.append(_view(title, voxels, rows, steps[:, [right, up]], _ENDS[right] + _ENDS[up]))
    return views


def whole_plane(through: int, shape: tuple[int, ...], spacing: np.ndarray) -> View:
    """Return the view of a (height, width) picture that is cut already, across the world axis ``through``."""
    name, (right, up, _) = next(item for item in _PLANES.items() if through not in item[1][:2])
    voxels = np.moveaxis(np.indices((*shape, 1))[..., 0], 0, -1)
    rows = np.arange(np.prod(shape)).reshape(*shape, 1)
    return _view(name, voxels, rows, np.eye(3)[:, [right, up]] * spacing, _ENDS[right] + _ENDS[up])


def _scanner_views(rows: np.ndarray, affine: np.ndarray, spacing: float, margin: int) -> list[View]:
    """Sample true anatomical planes from the nearest voxels. Each passes through the centre of a voxel of the mask."""
    world = apply_affine(affine, np.argwhere(rows >= 0))
    views = []
    for name, (right, up, share) in _PLANES.items():
        through, rank = 3 - right - up, int(share * len(world))
        anchor = world[np.argpartition(world[:, through], rank)[rank]]
        first, last = np.rint((np.array([world.min(axis=0), world.max(axis=0)]) - anchor) / spacing)
        across, upward = (np.arange(first[axis] - margin, last[axis] + margin + 1) for axis in (right, up))
        steps = spacing * np.eye(3)[:, [right, up]]
        points = anchor + np.stack(np.meshgrid(across, upward[::-1]), axis=-1) @ steps.T
        voxels = np.rint(apply_affine(np.linalg.inv(affine), points)).astype(int)
        voxels[np.any((voxels < 0) | (voxels >= rows.shape), axis=-1)] = -1
        title = f"{name}, {'xyz'[through]} = {anchor[through]:.0f} mm, nearest voxels"
        views.append(_view(title, voxels, rows, steps, _ENDS[right] + _ENDS[up]))
    return views


def _view(title: str, voxels: np.ndarray, rows: np.ndarray, steps: np.ndarray, sides: str) -> View:
    """The columns of the (3, 2) ``steps`` are the world vectors of one voxel to the right and one up."""
    axes = np.column_stack([steps, np.cross(*steps.T)])
    lengths = np.linalg.norm(axes, axis=0)
    return View(title, voxels, _look_up(rows, voxels, -1), lengths[:2], axes / lengths, sides)


def _look_up(volume: np.ndarray, voxels: np.ndarray, beyond: int) -> np.ndarray:
    return np.where(voxels[..., 0] < 0, beyond, volume[tuple(np.moveaxis(voxels, -1, 0))])


def _span(counts: np.ndarray, whole_grid: bool) -> np.ndarray:
    if whole_grid:
        return np.arange(len(counts))
    first, last = np.flatnonzero(counts)[[0, -1]]
    return np.arange(max(first - _MARGIN, 0), min(last + _MARGIN + 1, len(counts)))
