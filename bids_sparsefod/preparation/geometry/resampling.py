"""The one resampler. It reads a volume at given coordinates and scales it by their Jacobian, whatever moved them.

Positions are in mm along the world's axes, from the middle of the scan's grid. The tissue at ``x`` in the undistorted
head lies at ``transform @ x + step * field(x)`` in a volume: the field moves with the head, and shifts the signal along
the scanner's phase-encoding axis. Indices are in the order k, j, i, since that is how a NIfTI volume lies in memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import field as default
from functools import partial
from typing import Any

import numpy as np

from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.preparation.damage.prediction import Gaps
from bids_sparsefod.preparation.geometry import interpolation
from bids_sparsefod.preparation.geometry.estimates import Motion, Run
from bids_sparsefod.preparation.geometry.measurement import measure_motion
from bids_sparsefod.preparation.geometry.registration.pyramid import centred
from bids_sparsefod.preparation.geometry.streaming import stream
from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_KJI = [2, 1, 0, 3]
_NOISE_POINTS = 500
_LEAST_STRETCH = 0.1  # Where the field folds the image over, the Jacobian would be negative.


@dataclass(frozen=True, eq=False)
class Placement:
    """Where one acquired volume has the head.

    Attributes
    ----------
    shape, affine
        The volume's own grid, and the (4, 4) matrix from its indices to positions.
    transform : (4, 4) array
        The head's motion, followed by eddy currents.
    step : (3,) array
        The shift in mm for each unit of the field.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    transform: np.ndarray = default(default_factory=lambda: np.eye(4))
    step: np.ndarray = default(default_factory=lambda: np.zeros(3))


@dataclass(frozen=True, eq=False)
class Warp:
    """Where some voxels are read from a volume.

    Attributes
    ----------
    coordinates : (n, 3) float32 array
    jacobian : (n,) float32 array
        How far the volume was stretched there, which thinned its signal.
    unseen : (n,) bool array
        Outside the volume's field of view.
    is_identity : bool
        Whether the voxels are the volume's own, all of them and in its order.
    """

    coordinates: np.ndarray
    jacobian: np.ndarray
    unseen: np.ndarray
    is_identity: bool = False


@dataclass(frozen=True, eq=False)
class Voxels:
    """Voxels of the undistorted head: (n, 3) indices, and (n, 4) the field and its derivatives by them, or (0, 4)."""

    shape: tuple[int, ...]
    affine: np.ndarray
    indices: np.ndarray
    field: np.ndarray
    is_whole: bool

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        affine: np.ndarray,
        field: np.ndarray | None = None,
        region: np.ndarray | None = None,
    ) -> "Voxels":
        """Return a whole grid in the file's order, or an (x, y, z) bool region in that of ``np.nonzero``."""
        if region is None:
            indices = interpolation.indices_of(np.ones(shape[::-1], bool))
        else:
            indices = np.ascontiguousarray(interpolation.indices_of(region)[:, ::-1])
        columns = np.empty((0 if field is None else len(indices), 4), np.float32)
        if field is not None:
            for column, axis in enumerate((None, 2, 1, 0)):
                image = field if axis is None else np.gradient(field, axis=axis) if shape[axis] > 1 else 0 * field
                columns[:, column] = image.ravel("F") if region is None else image[region]
        return cls(tuple(shape), affine, indices, columns, region is None)

    def warp(self, placement: Placement) -> Warp:
        """Return where a volume has these voxels."""
        to_indices = np.linalg.inv(placement.affine[:, _KJI])
        matrix, step = to_indices @ placement.transform @ self.affine[:, _KJI], to_indices[:3, :3] @ placement.step
        # By the matrix determinant lemma, the field adds its derivative along the step as the head sees that.
        along = np.linalg.solve(matrix[:3, :3], step)
        rows = np.vstack([matrix[:3].T, step, along, np.subtract(placement.shape[::-1], 1)]).astype(np.float32)
        count, stretch = len(self.indices), np.float32(np.linalg.det(placement.transform))
        coordinates, jacobian, unseen = (
            np.empty((count, 3), np.float32),
            np.empty(count, np.float32),
            np.empty(count, bool),
        )
        _warp(self.indices.ravel(), self.field.ravel(), rows, stretch, coordinates.ravel(), jacobian, unseen)
        is_still = np.allclose(matrix, np.eye(4), rtol=0, atol=1e-9) and not (len(self.field) and step.any())
        return Warp(coordinates, jacobian, unseen, is_still and self.is_whole and self.shape == tuple(placement.shape))


@lean_kernel
def _warp(
    indices: np.ndarray,
    field: np.ndarray,
    rows: np.ndarray,
    stretch: float,
    coordinates: np.ndarray,
    jacobian: np.ndarray,
    unseen: np.ndarray,
) -> None:
    """``rows`` holds a matrix's four columns, the step, the step as the head sees it, and the volume's last indices."""
    # As tuples they stay in registers. An array would be read again after each write, which might have changed it.
    first, second, third = _column(rows, 0), _column(rows, 1), _column(rows, 2)
    zero, least = np.float32(0), np.float32(_LEAST_STRETCH)
    for n in range(len(jacobian)):
        value, slope = zero, zero
        if len(field):
            value = field[4 * n]
            slope = field[4 * n + 1] * first[5] + field[4 * n + 2] * second[5] + field[4 * n + 3] * third[5]
        point = indices[3 * n], indices[3 * n + 1], indices[3 * n + 2], value
        (k, off_k), (j, off_j), (i, off_i) = _place(first, point), _place(second, point), _place(third, point)
        coordinates[3 * n], coordinates[3 * n + 1], coordinates[3 * n + 2] = k, j, i
        jacobian[n], unseen[n] = stretch * max(np.float32(1) + slope, least), off_k | off_j | off_i


@lean_kernel
def _column(rows: np.ndarray, a: int) -> tuple[Any, ...]:
    return rows[0, a], rows[1, a], rows[2, a], rows[3, a], rows[4, a], rows[5, a], rows[6, a]


@lean_kernel
def _place(column: tuple[Any, ...], point: tuple[Any, ...]) -> tuple[Any, Any]:
    """Return one coordinate of a point, given as its indices and its field, and whether that is out of view."""
    place = column[0] * point[0] + column[1] * point[1] + column[2] * point[2] + column[3] + column[4] * point[3]
    return place, (place < np.float32(-0.5)) | (place > column[6] + np.float32(0.5))


def resample(volume: np.ndarray, warp: Warp) -> np.ndarray:
    """Return the (n,) float32 signal of an (x, y, z) volume with a warp undone. Beyond the edge, its value holds."""
    if warp.is_identity:
        return np.array(volume, np.float32).ravel("F")
    values = interpolation.sinc(volume.T, warp.coordinates)
    # What is not finite must not spread. It stays as it is, for the checks that follow.
    if (near := ~np.isfinite(values)).any():
        values[near] = interpolation.linear(volume.T, np.eye(4), warp.coordinates[near], np.inf)
        if (within := ~np.isfinite(values)).any():
            values[within] = interpolation.nearest(volume.T, warp.coordinates[within])
    np.maximum(values, 0, out=values)  # A sinc rings below zero beside fluid.
    return np.multiply(values, warp.jacobian, out=values)


@dataclass(frozen=True, eq=False)
class Footprint:
    """What resampling does to some voxels.

    Attributes
    ----------
    gaps
        The voxels that had left the field of view, for each volume that has any.
    noise_kept : float
        The standard deviation of white noise after interpolation, over what it was.
    stretch : (n,) float32 array or None
        The factor by which the Jacobian has scaled the noise, as a root mean square. None without a field.
    """

    gaps: Gaps
    noise_kept: float
    stretch: np.ndarray | None


def footprint_of(voxels: Voxels, placements: Sequence[Placement], weighted: np.ndarray, compute: Compute) -> Footprint:
    """Follow some voxels through every volume. Noise is judged in the (n_volumes,) bool ``weighted`` ones."""
    in_file_order = np.argsort(np.ravel_multi_index(voxels.indices.T.astype(np.intp), voxels.shape[::-1]))
    some = in_file_order[:: len(in_file_order) // _NOISE_POINTS + 1]

    gaps, kept, squares = {}, [], np.zeros(len(voxels.indices), np.float32)
    for volume, warp in enumerate(stream((partial(voxels.warp, each) for each in placements), compute)):
        if len(rows := np.flatnonzero(warp.unseen)):
            gaps[volume] = rows
        if weighted[volume]:
            kept.append(interpolation.noise_kept(warp.coordinates[some]))
            squares += np.square(warp.jacobian)
    return Footprint(gaps, float(np.sqrt(np.mean(kept))), np.sqrt(squares / len(kept)) if len(voxels.field) else None)


def align_arrays(
    data: np.ndarray, affine: np.ndarray, acquisition: Acquisition, phase_encoding: str = "", compute: Compute = SERIAL
) -> tuple[np.ndarray, Acquisition, Motion]:
    """Return an (x, y, z, n_volumes) scan as the command would align it, its gradients in world axes, and its motion.

    The scan comes back as it is unless ``motion.corrected``. Voxels that left the field of view are zero.
    ``phase_encoding`` is "i", "j" or "k"; by default the data decide.
    """
    volumes, shape = np.moveaxis(data, 3, 0), data.shape[:3]
    run = Run(axis="ijk".index(phase_encoding[0]) if phase_encoding else None)
    motion = measure_motion(volumes, shape, affine, acquisition, [run] * len(volumes), compute)
    if not motion.corrected:
        return data, acquisition, motion
    voxels, aligned = Voxels.of(shape, centred(affine, shape)), np.empty(data.shape, np.float32, order="F")

    def fill(index: int, _: int) -> None:
        warp = voxels.warp(Placement(shape, voxels.affine, motion.transforms[index]))
        values = resample(volumes[index], warp)
        aligned[..., index] = np.where(warp.unseen, 0, values).reshape(shape, order="F")

    compute.map_chunks(fill, len(volumes), chunk=1)
    return aligned, motion.rotated(acquisition), motion
