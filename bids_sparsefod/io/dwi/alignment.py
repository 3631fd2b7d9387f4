"""Measuring the motion of a scan's files, and reading their volumes with it undone."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from bids_sparsefod.io.dwi.passes import Gathered, Gathering, RunningMean, flat_volumes, mean_images
from bids_sparsefod.io.dwi.phase_encoding import phase_encodings
from bids_sparsefod.io.files.nifti_reader import ImageFile
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.preparation.motion.estimates import Motion
from bids_sparsefod.preparation.motion.measurement import measure_motion
from bids_sparsefod.preparation.motion.resampling import Resampler
from bids_sparsefod.preparation.motion.streaming import stream
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

if TYPE_CHECKING:
    from bids_sparsefod.io.dwi.loading import CheckedScan

_MOST_IN_MEAN = 12  # volumes; more would hardly change a mask


def measure_files(
    checked: "CheckedScan", mask: np.ndarray | None, compute: Compute
) -> tuple[Motion, tuple[np.ndarray, ...], Gathered | None]:
    """Return a scan's motion, and what spares a scan that is not resampled another pass through its files.

    That is the voxels of its mask or, if the mask is still to be computed, the mean unweighted and weighted images.
    """
    grid, images, weighted = checked.grid, checked.images, checked.acquisition.weighted
    encodings = np.repeat(phase_encodings(checked.files), [image.n_volumes for image in images])[checked.volumes]
    gathering = None if mask is None else Gathering(weighted, mask)
    means = [] if gathering else [RunningMean(grid.shape), RunningMean(grid.shape)]

    def read() -> Iterator[np.ndarray]:
        for is_weighted, flat in zip(weighted, flat_volumes(images, checked.volumes, compute), strict=True):
            (gathering or means[int(is_weighted)]).add(flat)
            yield flat.reshape(grid.shape, order="F")

    volumes = read()
    motion = measure_motion(volumes, grid.shape, grid.affine, checked.acquisition, encodings.tolist(), compute)
    for _ in volumes:  # A scan that is too small to align has not been read.
        pass
    return motion, tuple(mean.image() for mean in means), gathering.result() if gathering else None


class AlignedVolumes:
    """Passes through the volumes ``numbers`` of a scan's images, each resampled into the position of the first b=0."""

    def __init__(self, images: Sequence[ImageFile], numbers: np.ndarray, motion: Motion, compute: Compute) -> None:
        self._images, self._numbers, self._compute = images, numbers, compute
        self.resampler = Resampler(motion, images[0].grid.shape, images[0].grid.affine)

    def whole(self) -> Iterator[np.ndarray]:
        """Yield each (x, y, z) volume, with zeros where the head had left the field of view."""
        return self._map(self.resampler.whole, np.arange(len(self._numbers)))

    def means(self, acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray]:
        """Return rough (x, y, z) means of the unweighted and the weighted volumes, reading no further than need be."""
        bvals, weighted = acquisition.bvals, acquisition.weighted
        early = np.flatnonzero(bvals >= np.quantile(bvals[weighted], 0.25))[
            :_MOST_IN_MEAN
        ]  # Low b shows too much fluid.
        unweighted = np.flatnonzero(~weighted)
        chosen = np.union1d(early, unweighted[unweighted <= max(early[-1], unweighted[0])])
        points = self.resampler.every_point
        volumes = self._map(lambda volume, index: self.resampler.values(volume, index, points, rough=True), chosen)
        return mean_images(volumes, weighted[chosen], self.resampler.shape)

    def within(self, mask: np.ndarray, weighted: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each volume flattened in the file's order. Outside the mask a b=0 is rough, and the others are zero."""
        resampler, points, inside = self.resampler, self.resampler.points(mask), np.flatnonzero(mask.T)

        def resample(volume: np.ndarray, index: int) -> np.ndarray:
            if weighted[index]:
                flat = np.zeros(mask.size, np.float32)
            else:
                flat = resampler.values(volume, index, resampler.every_point, rough=True)
            flat[inside] = resampler.values(volume, index, points)
            return flat

        return self._map(resample, np.arange(len(self._numbers)))

    def _map(self, task: Callable[[np.ndarray, int], np.ndarray], chosen: np.ndarray) -> Iterator[np.ndarray]:
        """Yield a task's result for some volumes in order, with few of them in memory at a time."""
        flats, shape = flat_volumes(self._images, self._numbers[chosen], SERIAL), self.resampler.shape
        volumes = zip(islice(flats, len(chosen)), chosen.tolist(), strict=True)
        return stream((partial(task, flat.reshape(shape, order="F"), index) for flat, index in volumes), self._compute)
