"""Cartesian 2-D multi-slice k-space of a diffusion scan: what the tensor methods start from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.gradient_table import check_table
from bids_sparsefod.model.scan.masked import MaskedScan

MIN_CENTRE_LINES = 3
MIN_CALIBRATION_LINES = 7
_ADVISED_CENTRE_LINES = 7
_ADVISED_CALIBRATION_LINES = 11
_AMPLE_CALIBRATION_LINES = 23
_COILS_PER_FOLD = 2  # With fewer, unfolding is unreliable.
_WIDEST_STEP = 8  # lines: no array of coils unfolds more along one axis
_CENTRAL_PARTS = 16  # The centre reaches one such part of the lines each way.


def centre_width(sampled: np.ndarray) -> np.ndarray:
    """Count the samples of the unbroken run that is symmetric about index ``n // 2`` of the last axis: odd, or zero."""
    centre = sampled.shape[-1] // 2
    above = sampled[..., centre:] > 0
    below = sampled[..., centre::-1][..., : above.shape[-1]] > 0
    return np.maximum(2 * np.logical_and.accumulate(above & below, axis=-1).sum(axis=-1) - 1, 0)


def line_step(lines: np.ndarray) -> np.ndarray:
    """Return the longest step between acquired lines near the centre of the last axis: R, if they are regular."""
    n_lines = lines.shape[-1]
    index, reach = np.arange(n_lines, dtype=np.int16), max(n_lines // _CENTRAL_PARTS, 1)
    before = np.maximum.accumulate(np.where(lines > 0, index, -n_lines), axis=-1)
    after = np.minimum.accumulate(np.where(lines > 0, index, 2 * n_lines)[..., ::-1], axis=-1)[..., ::-1]
    return np.maximum((after - before)[..., n_lines // 2 - reach : n_lines // 2 + reach + 1].max(axis=-1), 1)


def _regular_factor(lines: np.ndarray) -> int:
    """Return R if one image has every R-th line, apart from one block of adjacent ones; else zero."""
    steps = np.diff(np.flatnonzero(lines))
    factor = int(steps.max(initial=1))
    shorter = np.flatnonzero(steps < factor)
    one_block = not len(shorter) or (np.ptp(shorter) < len(shorter) and (steps[shorter[1:-1]] == 1).all())
    return factor if one_block and (factor == 1 or len(steps) - len(shorter) > 2) else 0


def calibration_width(lines: np.ndarray, reference: np.ndarray | None) -> np.ndarray:
    """Return each slice's widest centre, among (n_slices, n_images, n_lines) and (n_slices, n_lines) counts."""
    return np.maximum(centre_width(lines).max(axis=-1), 0 if reference is None else centre_width(reference))


def has_phase(lines: np.ndarray, reference: np.ndarray | None, n_coils: int) -> np.ndarray:
    """Return which (n_slices, n_images) give their phase: by their own centre, or once the coils have unfolded them."""
    calibrated = calibration_width(lines, reference) >= MIN_CALIBRATION_LINES
    unfolds = calibrated[:, None] & (line_step(lines) <= min(n_coils, _WIDEST_STEP))
    return unfolds | (centre_width(lines) >= MIN_CENTRE_LINES)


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
    reference : (n_slices, n_lines) integer array, optional
        The lines of a separate scan that serves only to calibrate the coils.
    """

    lines: np.ndarray
    readout: np.ndarray
    acquisition: Acquisition
    reference: np.ndarray | None = None

    def folded(self, n_coils: int) -> np.ndarray:
        """Return which (n_slices,) are unfolded by the coils: those that lack a centre, or skip lines regularly."""
        calibrated = calibration_width(self.lines, self.reference) >= MIN_CALIBRATION_LINES
        factors = np.array([[_regular_factor(image) for image in images] for images in self.lines])
        regular = (
            (factors.min(axis=1) > 0) & (factors.max(axis=1) > 1) & (_COILS_PER_FOLD * factors.max(axis=1) <= n_coils)
        )
        return self._lacks_centre | (calibrated & regular)

    @property
    def _lacks_centre(self) -> np.ndarray:
        return centre_width(self.lines).min(axis=1) < MIN_CENTRE_LINES

    @property
    def acceleration(self) -> float:
        """The net reduction factor R of the diffusion-weighted images' phase encoding."""
        return float(1 / np.mean(self.lines[:, self.acquisition.weighted] > 0))

    def warnings(self, n_coils: int) -> tuple[str, ...]:
        """Return what may spoil the result without ruling it out."""
        warnings = []
        narrowest = centre_width(self.lines[~self._lacks_centre]).min(initial=_ADVISED_CENTRE_LINES)
        if narrowest < _ADVISED_CENTRE_LINES and not self.lines.all():
            warnings.append(
                f"Only {narrowest} central lines are fully sampled, so a phase that varies quickly will be missed."
            )
        fewest = calibration_width(self.lines, self.reference)[self._lacks_centre].min(
            initial=_ADVISED_CALIBRATION_LINES
        )
        if fewest < _ADVISED_CALIBRATION_LINES:
            warnings.append(f"The coils are calibrated on only {fewest} central lines, so some folding may remain.")
        step = line_step(self.lines[self._lacks_centre]).max(initial=0)
        if n_coils < _COILS_PER_FOLD * step:
            warnings.append(
                f"{n_coils} coils are few for unfolding one line in {step}, so folded edges and amplified noise may "
                "remain. Look at the S0 image."
            )
        return tuple(warnings)

    def check(self, n_coils: int) -> None:
        """Refuse a pattern that leaves the phase of an image unknown."""
        if len(unknown := np.argwhere(~has_phase(self.lines, self.reference, n_coils))):
            slice_, image = unknown[0]
            if calibration_width(self.lines, self.reference)[slice_] < MIN_CALIBRATION_LINES:
                reason = f"there are no {MIN_CALIBRATION_LINES} adjacent reference lines to calibrate the coils on"
            else:
                reason = f"its lines are too far apart for {n_coils} coil{'s' * (n_coils > 1)} to unfold"
            raise BadDataError(
                f"The centre of k-space is not sampled in image {image} of slice {slice_} (counting from 0), and "
                f"{reason}. Each image's phase needs {MIN_CENTRE_LINES} adjacent lines around k = 0, or parallel "
                "imaging with its reference lines in the same file."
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
    reference : KSpaceSlice, optional
        The one image of a separate calibration scan.
    """

    samples: np.ndarray
    lines: np.ndarray
    readout: np.ndarray
    reference: "KSpaceSlice | None" = None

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

    def calibration(self, weighted: np.ndarray) -> "KSpaceSlice":
        """Return the image with the widest centre. Among ample ones, b=0 comes first and the reference scan next."""
        widths = np.minimum(centre_width(self.lines), _AMPLE_CALIBRATION_LINES) - 0.5 * weighted
        if self.reference and min(centre_width(self.reference.lines[0]), _AMPLE_CALIBRATION_LINES) > widths.max():
            return self.reference
        return self.select(widths.argmax(keepdims=True))

    def scaled(self, unit: float) -> "KSpaceSlice":
        """Return the slice in multiples of ``unit``."""
        return replace(self, samples=self.samples / unit, reference=self.reference and self.reference.scaled(unit))

    def mixed(self, matrix: np.ndarray) -> "KSpaceSlice":
        """Return the combinations of the coils that the rows of ``matrix`` give."""
        n_images, n_coils, *grid = self.samples.shape
        samples = matrix.astype(self.samples.dtype) @ self.samples.reshape(n_images, n_coils, -1)
        reference = self.reference and self.reference.mixed(matrix)
        return replace(self, samples=samples.reshape(n_images, -1, *grid), reference=reference)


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
    read_reference : callable, optional
        From a slice's index to its :attr:`KSpaceSlice.reference`.
    table_warnings : callable, optional
        From the scan that the fitted tensors model to any warning that the gradient table does not suit it.
    vendor, conjugated
        The scanner's maker, if the file names one, and whether its convention had the file's samples conjugated.

    Examples
    --------
    >>> import numpy as np
    >>> from bids_sparsefod import KSpace
    >>> directions = np.array([[0, 0, 0], [1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1], [0, 1, 1], [0, 1, -1]]) / 2**0.5
    >>> samples = np.ones((16, 16, 2, 7), complex)  # readout, lines, slices, images
    >>> KSpace.from_array(samples, [0] + 6 * [1000], directions).shape
    (16, 16, 2)
    """

    sampling: Sampling
    read_samples: Callable[[int], np.ndarray]
    n_coils: int
    shape: tuple[int, int, int]
    affine: np.ndarray
    noise_covariance: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    read_reference: Callable[[int], KSpaceSlice] | None = None
    table_warnings: Callable[[MaskedScan], tuple[str, ...]] | None = None
    vendor: str = ""
    conjugated: bool = False

    def __post_init__(self) -> None:
        self.sampling.check(self.n_coils)

    def read_slice(self, index: int) -> KSpaceSlice:
        """Return all images of one slice."""
        reference = self.read_reference(index) if self.read_reference else None
        return KSpaceSlice(self.read_samples(index), self.sampling.lines[index], self.sampling.readout, reference)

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
