"""Single passes through a scan's volumes, which hold no more of the image than their result."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain

import numpy as np

from bids_sparsefod.io.files.nifti_reader import ImageFile
from bids_sparsefod.io.files.nifti_writer import file_positions
from bids_sparsefod.solvers.kernels.compute import Compute

_BATCH = 16  # Volumes that are transposed together, which fills whole cache lines of the signal.


def flat_volumes(images: Sequence[ImageFile], numbers: np.ndarray, compute: Compute) -> Iterator[np.ndarray]:
    """Yield some volumes of images that follow each other, flattened in the file's order.

    A second thread, if there is one, decompresses the next volume while the caller works on this one.
    """
    used, every = set(numbers.tolist()), chain.from_iterable(image.volumes() for image in images)
    volumes = (volume.ravel(order="F") for index, volume in enumerate(every) if index in used)
    if compute.threads == 1:
        yield from volumes
        return
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, volumes, None)
        while (volume := coming.result()) is not None:
            coming = reader.submit(next, volumes, None)
            yield volume


class RunningMean:
    """The mean of each voxel's finite values, so that a bad voxel leaves no hole for the mask to grow round."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self._count = shape, 0
        self._sum = np.zeros(math.prod(shape))
        self._missing = np.zeros(len(self._sum), np.int32)

    def add(self, volume: np.ndarray) -> None:
        if not (finite := np.isfinite(volume)).all():
            volume = np.where(finite, volume, 0)
            self._missing += ~finite
        self._sum += volume
        self._count += 1

    def gaps(self) -> np.ndarray:
        """Return the voxels that lacked a finite value in some volume."""
        return (self._missing > self._missing.min()).reshape(self._shape, order="F")

    def image(self) -> np.ndarray:
        mean = self._sum / np.maximum(self._count - self._missing, 1)
        return mean.astype(np.float32).reshape(self._shape, order="F")


def mean_images(
    volumes: Iterator[np.ndarray], weighted: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (x, y, z) means of the unweighted and of the weighted volumes."""
    b0, weighted_mean = RunningMean(shape), RunningMean(shape)
    for is_weighted, volume in zip(weighted, volumes, strict=True):
        (weighted_mean if is_weighted else b0).add(volume)
    return b0.image(), weighted_mean.image()


@dataclass(frozen=True, eq=False)
class Gathered:
    """The (n_voxels, n_volumes) signal inside an (x, y, z) mask, the whole mean b=0 image, and that image's gaps."""

    mask: np.ndarray
    signal: np.ndarray
    b0: np.ndarray
    b0_gaps: np.ndarray


class Gathering:
    """Collects the voxels of a mask from flattened volumes, which come in order."""

    def __init__(self, weighted: np.ndarray, mask: np.ndarray) -> None:
        self._weighted, self._mask, self._positions, self._count = weighted, mask, file_positions(mask), 0
        self._signal = np.empty((len(self._positions), len(weighted)), np.float32)
        self._batch = np.empty((_BATCH, len(self._positions)), np.float32)
        self._b0 = RunningMean(mask.shape)

    def add(self, volume: np.ndarray) -> None:
        index, row = self._count, self._count % _BATCH
        if not self._weighted[index]:
            self._b0.add(volume)
        volume.take(self._positions, out=self._batch[row], mode="clip")  # The default mode would work on a copy.
        if row == _BATCH - 1 or index == len(self._weighted) - 1:
            self._signal[:, index - row : index + 1] = self._batch[: row + 1].T
        self._count += 1

    def result(self) -> Gathered:
        return Gathered(self._mask, self._signal, self._b0.image(), self._b0.gaps())


def gather(volumes: Iterator[np.ndarray], weighted: np.ndarray, mask: np.ndarray) -> Gathered:
    """Return the voxels of a mask, from all of a scan's flattened volumes."""
    gathering = Gathering(weighted, mask)
    for volume in volumes:
        gathering.add(volume)
    return gathering.result()
