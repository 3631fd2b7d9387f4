"""Cartesian 2-D multi-slice k-space of a diffusion scan: what the tensor methods start from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.gradient_table import check_table

MIN_CENTRE_LINES = 3
_ADVISED_CENTRE_LINES = 7


def centre_width(sampled: np.ndarray) -> np.ndarray:
    """Count the samples of the unbroken run that is symmetric about index ``n // 2`` of the last axis: odd, or zero."""
    centre = sampled.shape[-1] // 2
    above = sampled[..., centre:] > 0
    below = sampled[..., centre::-1][..., : above.shape[-1]] > 0
    return np.maximum(2 * np.logical_and.accumulate(above & below, axis=-1).sum(axis=-1) - 1, 0)


@dataclass(frozen=True, eq=False)
class Sampling:
    """Which parts of k-space were acquired. Index ``n // 2`` of an axis is k = 0.

    Attributes
    ----------
    lines : (n_slices, n_images, n_lines) integer array
        How many times each phase-encoding line was acquired.
    readout : (n_read,) bool array
        Which samples of a line were acquired.
    acquisition : Acquisition
        One row per image.
    """

    lines: np.ndarray
    readout: np.ndarray
    acquisition: Acquisition

    @property
    def acceleration(self) -> float:
        """The net reduction factor R of the diffusion-weighted images' phase encoding."""
        return float(1 / np.mean(self.lines[:, self.acquisition.weighted] > 0))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What may spoil the result without ruling it out."""
        narrowest = centre_width(self.lines).min()
        if narrowest >= _ADVISED_CENTRE_LINES or self.lines.all():
            return ()
        return (f"Only {narrowest} central lines are fully sampled, so a phase that varies quickly will be missed.",)

    def __post_init__(self) -> None:
        widths = centre_width(self.lines)
        if widths.min() < MIN_CENTRE_LINES:
            slice_, image = np.unravel_index(widths.argmin(), widths.shape)
            raise BadDataError(
                f"The centre of k-space is not sampled in image {image} of slice {slice_} (counting from 0). Each "
                f"image's phase comes from there: acquire at least {MIN_CENTRE_LINES} adjacent lines around k = 0."
            )
        if centre_width(self.readout) < MIN_CENTRE_LINES:
            raise BadDataError("The readouts do not cross the centre of k-space. Check their center_sample.")


@dataclass(frozen=True, eq=False)
class KSpaceSlice:
    """Some images of one slice.

    Attributes
    ----------
    samples : (n_images, n_coils, n_read, n_lines) complex64 array
        Centred k-space; the mean where a line was repeated, zero where it was not acquired.
    lines : (n_images, n_lines) integer array
    readout : (n_read,) bool array
        As in :class:`Sampling`.
    """

    samples: np.ndarray
    lines: np.ndarray
    readout: np.ndarray

    @property
    def sampled(self) -> np.ndarray:
        """(n_images, 1, n_read, n_lines) bool: where ``samples`` holds data."""
        return (self.lines > 0)[:, None, None, :] & self.readout[:, None]

    @property
    def complete(self) -> bool:
        """Whether nothing is missing."""
        return bool(self.lines.all() and self.readout.all())

    def select(self, images: np.ndarray) -> "KSpaceSlice":
        """Return some of the images, given as indices or as a boolean array."""
        return replace(self, samples=self.samples[images], lines=self.lines[images])


@dataclass(frozen=True, eq=False)
class KSpace:
    """A scan's k-space. Samples are fetched a slice at a time, so that a scan need not fit in memory.

    Attributes
    ----------
    read_samples : callable
        From a slice's index to its :attr:`KSpaceSlice.samples`.
    shape : (x, y, z) tuple
        The images' grid: readout, phase encoding, slice. Oversampling makes it smaller than the samples' grid.
    affine : (4, 4) array
        Voxel indices to world (scanner RAS) millimetres.
    noise_covariance : (n_coils, n_coils) complex array, optional
        ``E[n n^H]`` of one sample, from noise scans.
    """

    sampling: Sampling
    read_samples: Callable[[int], np.ndarray]
    n_coils: int
    shape: tuple[int, int, int]
    affine: np.ndarray
    noise_covariance: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    def read_slice(self, index: int) -> KSpaceSlice:
        """Return all images of one slice."""
        return KSpaceSlice(self.read_samples(index), self.sampling.lines[index], self.sampling.readout)

    @classmethod
    def from_array(cls, samples: Any, bvals: Any, directions: Any, *, affine: Any = None) -> "KSpace":
        """Wrap k-space that is in memory.

        Parameters
        ----------
        samples : (n_read, n_lines, n_slices, n_images[, n_coils]) complex array
            With k = 0 at index ``n // 2`` of the first two axes. Lines that were not acquired hold zeros.
        bvals : (n_images,) array
            In s/mm^2; up to 50 counts as b=0.
        directions : (n_images, 3) array
            The tensors come out in the same axes.
        """
        samples = np.asarray(samples)
        samples = samples[..., None] if samples.ndim == 4 else samples
        table = check_table(bvals, directions)
        if samples.ndim != 5 or samples.shape[3] != len(bvals) or not samples.size:
            raise BadDataError(
                f"The samples have shape {samples.shape}. Give (readout, lines, slices, {len(bvals)} images), "
                "with coils as a fifth axis if there are several."
            )
        if not np.isfinite(samples).all():
            raise BadDataError("Some samples are not finite. Put zeros in the lines that were not acquired.")
        by_slice = samples.transpose(2, 3, 4, 0, 1)
        lines = by_slice.any(axis=(2, 3))[:, table.volumes]
        lines[~lines.any(axis=(1, 2))] = True  # An empty slice has no signal, rather than no samples.
        return cls(
            Sampling(lines.astype(np.uint16), by_slice.any(axis=(0, 1, 2, 4)), table.acquisition),
            lambda index: np.ascontiguousarray(by_slice[index, table.volumes], np.complex64),
            n_coils=samples.shape[4],
            shape=samples.shape[:3],
            affine=np.eye(4) if affine is None else np.asarray(affine, float),
            warnings=table.warnings,
        )
