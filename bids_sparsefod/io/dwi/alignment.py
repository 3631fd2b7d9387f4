"""Measuring the motion of a scan's files, and reading their volumes with it undone."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from bids_sparsefod.io.dwi.passes import flat_volumes, mean_images
from bids_sparsefod.io.dwi.phase_encoding import phase_encodings
from bids_sparsefod.io.dwi.scan_files import ScanFiles
from bids_sparsefod.io.files.nifti_reader import ImageFile
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.preparation.motion.estimates import Motion
from bids_sparsefod.preparation.motion.measurement import measure_motion
from bids_sparsefod.preparation.motion.resampling import Resampler
from bids_sparsefod.preparation.motion.streaming import evenly, stream
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_MOST_IN_MEAN = 12  # volumes; more would hardly change a mask


def measure_files(
    files: ScanFiles, images: Sequence[ImageFile], numbers: np.ndarray, acquisition: Acquisition, compute: Compute
) -> Motion:
    """Measure the motion of the volumes ``numbers`` of a scan's images, taken one after the other."""
    grid, encodings = images[0].grid, np.repeat(phase_encodings(files), [image.n_volumes for image in images])
    volumes = (flat.reshape(grid.shape, order="F") for flat in flat_volumes(images, numbers, SERIAL))
    return measure_motion(volumes, grid.shape, grid.affine, acquisition, encodings[numbers].tolist(), compute)


class AlignedVolumes:
    """Passes through the volumes ``numbers`` of a scan's images, each resampled into the position of the first b=0."""

    def __init__(self, images: Sequence[ImageFile], numbers: np.ndarray, motion: Motion, compute: Compute) -> None:
        self._images, self._numbers, self._compute = images, numbers, compute
        self.resampler = Resampler(motion, images[0].grid.shape, images[0].grid.affine)

    def whole(self) -> Iterator[np.ndarray]:
        """Yield each (x, y, z) volume, with zeros where the head had left the field of view."""
        return self._map(self.resampler.whole, np.arange(len(self._numbers)))

    def means(self, weighted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return rough (x, y, z) means of the unweighted and of the weighted volumes."""
        kinds = (np.flatnonzero(kind) for kind in (~weighted, weighted))
        chosen = np.sort(np.concatenate([kind[evenly(len(kind), _MOST_IN_MEAN)] for kind in kinds]))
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
        volumes = zip(flats, chosen.tolist(), strict=True)
        return stream((partial(task, flat.reshape(shape, order="F"), index) for flat, index in volumes), self._compute)
