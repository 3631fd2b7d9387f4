"""Undoing a scan's motion, a volume at a time."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.preparation.motion import interpolation
from bids_sparsefod.preparation.motion.estimates import Motion
from bids_sparsefod.preparation.motion.measurement import measure_motion
from bids_sparsefod.preparation.motion.registration.pyramid import centred
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_NOISE_POINTS = 500


@dataclass(frozen=True, eq=False)
class Resampler:
    """Reads the volumes of a grid where a motion has taken the head's voxels.

    Its points are (n, 3) indices in the order k, j, i, since that is how a NIfTI volume lies in memory.
    """

    motion: Motion
    shape: tuple[int, ...]
    affine: np.ndarray

    @cached_property
    def _matrices(self) -> np.ndarray:
        to_positions = centred(self.affine, self.shape)[:, [2, 1, 0, 3]]
        return np.linalg.inv(to_positions) @ self.motion.transforms @ to_positions

    @staticmethod
    def points(region: np.ndarray) -> np.ndarray:
        """Return the points of an (x, y, z) bool region, in the file's order."""
        return interpolation.indices_of(region.T)

    def values(self, volume: np.ndarray, index: int, points: np.ndarray, *, rough: bool = False) -> np.ndarray:
        """Return the (n,) aligned signal of one (x, y, z) volume. ``rough`` interpolates linearly, which blurs.

        Where eddy currents stretched the image they thinned its signal, which is restored.
        """
        matrix, volume = self._matrices[index], volume.T
        if np.array_equal(self.motion.transforms[index], np.eye(4)):
            whole = points is self.every_point
            return np.array(volume, np.float32).ravel("C") if whole else interpolation.nearest(volume, matrix, points)
        sound = self._without_dropout(volume, index)
        values = (
            interpolation.linear(sound, matrix, points, np.inf) if rough else interpolation.sinc(sound, matrix, points)
        )
        # What is damaged or not finite must not spread. It stays as it is, for the checks that follow.
        if (near := ~np.isfinite(values)).any():
            values[near] = interpolation.linear(sound, matrix, points[near], np.inf)
            if (within := ~np.isfinite(values)).any():
                values[within] = interpolation.nearest(volume, matrix, points[within])
        return np.maximum(values, 0) * np.float32(np.linalg.det(matrix))  # A sinc rings below zero beside fluid.

    def _without_dropout(self, volume: np.ndarray, index: int) -> np.ndarray:
        for axis, slices in enumerate(self.motion.dropout[::-1]):
            if slices[index].any():
                volume = volume.astype(np.float32)
                np.moveaxis(volume, axis, 0)[slices[index]] = np.nan
        return volume

    def whole(self, volume: np.ndarray, index: int) -> np.ndarray:
        """Return an aligned (x, y, z) volume, with zeros where the head had left the field of view."""
        values = self.values(volume, index, self.every_point)
        values[interpolation.out_of_view(self.shape[::-1], self._matrices[index], self.every_point)] = 0
        return values.reshape(self.shape, order="F")

    @cached_property
    def every_point(self) -> np.ndarray:
        return self.points(np.ones(self.shape, bool))

    def out_of_view(self, mask: np.ndarray) -> dict[int, np.ndarray]:
        """Return for some volumes the ascending rows of ``np.nonzero(mask)`` that had left the field of view."""
        points, shape = interpolation.indices_of(mask)[:, ::-1], self.shape[::-1]
        last = np.subtract(shape, 1)
        corners = np.array([(*corner, 1) for corner in product(*((0, end) for end in last))])
        reach = np.abs((self._matrices - np.eye(4)) @ corners.T).max(axis=(0, 2))[:3]
        rows = np.flatnonzero(((points < reach) | (points > last - reach)).any(axis=1))
        points = points[rows]
        lost = (rows[interpolation.out_of_view(shape, matrix, points)] for matrix in self._matrices)
        return {volume: own for volume, own in enumerate(lost) if len(own)}

    def noise_kept(self, mask: np.ndarray, volumes: np.ndarray) -> float:
        """Return the standard deviation of white noise in some aligned volumes, over what it was."""
        points = self.points(mask)
        points = points[:: len(points) // _NOISE_POINTS + 1]
        return float(np.sqrt(np.mean([interpolation.noise_kept(matrix, points) for matrix in self._matrices[volumes]])))


def align_arrays(
    data: np.ndarray, affine: np.ndarray, acquisition: Acquisition, phase_encoding: str = "", compute: Compute = SERIAL
) -> tuple[np.ndarray, Acquisition, Motion]:
    """Return an (x, y, z, n_volumes) scan as the command would align it, its gradients in world axes, and its motion.

    The scan comes back as it is unless ``motion.corrected``. Voxels that left the field of view are zero.
    ``phase_encoding`` is "i", "j" or "k"; by default the data decide.
    """
    volumes, shape = np.moveaxis(data, 3, 0), data.shape[:3]
    motion = measure_motion(volumes, shape, affine, acquisition, [phase_encoding] * len(volumes), compute)
    if not motion.corrected:
        return data, acquisition, motion
    resampler, aligned = Resampler(motion, shape, affine), np.empty(data.shape, np.float32, order="F")

    def fill(index: int, _: int) -> None:
        aligned[..., index] = resampler.whole(volumes[index], index)

    compute.map_chunks(fill, len(volumes), chunk=1)
    return aligned, motion.rotated(acquisition), motion
