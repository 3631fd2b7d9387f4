"""Measuring the motion of a scan's files, and resampling them once with that and the field undone."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bids_sparsefod.io.dwi.checking import CheckedScan
from bids_sparsefod.io.dwi.confounds import displacement_before_correction
from bids_sparsefod.io.dwi.passes import Gathering, RunningMean
from bids_sparsefod.io.dwi.phase_encoding import read_encoding
from bids_sparsefod.io.files.nifti_reader import open_image
from bids_sparsefod.io.files.nifti_writer import save_volumes
from bids_sparsefod.model.scan.frames import voxel_axes
from bids_sparsefod.pipeline.parts import first_b0, positioned
from bids_sparsefod.preparation.damage.stripes import is_striped
from bids_sparsefod.preparation.geometry.account import motion_keys
from bids_sparsefod.preparation.geometry.estimates import Run
from bids_sparsefod.preparation.geometry.field.images import Image
from bids_sparsefod.preparation.geometry.interpolation import linear
from bids_sparsefod.preparation.geometry.measurement import measure_motion
from bids_sparsefod.preparation.geometry.resampling import Footprint, Placement, Voxels, footprint_of, resample
from bids_sparsefod.preparation.geometry.streaming import stream
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute


def with_motion(checked: CheckedScan, mask: np.ndarray | None, keep_motion: bool, compute: Compute) -> CheckedScan:
    """Return the scan with its motion, and with what spares it another pass through its files if it is not resampled.

    That is the voxels of its mask or, if the mask is still to be computed, the mean unweighted and weighted images.
    """
    grid, weighted, starts = checked.grid, checked.acquisition.weighted, _starts(checked, compute)
    may_stay = checked.field is None and checked.has_one_grid
    gathering = Gathering(weighted, mask) if may_stay and mask is not None else None
    means = [RunningMean(grid.shape), RunningMean(grid.shape)] if may_stay and mask is None else []
    striped: list[int] = []

    def look(flat: np.ndarray) -> tuple[np.ndarray, bool]:
        return flat, is_striped(flat.reshape(grid.shape, order="F"))  # Resampling would blur the stripes.

    def read() -> Iterator[np.ndarray]:
        flats = checked.read(compute) if starts is None else _undone(checked, _placements(checked, starts), compute)
        seen = stream((partial(look, flat) for flat in flats), compute)
        for number, is_weighted, (flat, has_stripes) in zip(checked.volumes.tolist(), weighted, seen, strict=True):
            if may_stay:
                (gathering or means[int(is_weighted)]).add(flat)
            if has_stripes:
                striped.append(number)
            yield flat.reshape(grid.shape, order="F")

    volumes = read()
    motion = measure_motion(volumes, grid.shape, grid.affine, checked.acquisition, _runs(checked), compute, starts)
    for _ in volumes if may_stay else ():  # A scan that is too small to align has not been read.
        pass
    if keep_motion and motion.corrected:
        motion = replace(motion, outcome="kept")
    # What is left of a preprocessed scan's motion says nothing of how much its subject moved.
    before = displacement_before_correction(checked.files.confounds) if checked.files.preprocessed else {}
    return replace(
        checked,
        estimates=checked.estimates | {"Motion": motion_keys(motion) | before},
        motion=motion,
        striped=tuple(striped),
        means=tuple(mean.image() for mean in means),
        gathered=gathering.result() if gathering else None,
    )


def _runs(checked: CheckedScan) -> list[Run]:
    """Return each volume's run. Parts that are known to be encoded alike have the same eddy currents."""
    encodings, runs = [read_encoding(image.path) for image in checked.images], []
    for part, own in enumerate(encodings):
        alike = next(index for index, other in enumerate(encodings) if own.relation(other) in ("same", "unknown"))
        axis = None if own.axis is None else int(np.argmax(np.abs(own.direction @ voxel_axes(checked.grid.affine))))
        runs.append(Run(part, alike, axis))
    return [runs[part] for part in checked.parts]


def _starts(checked: CheckedScan, compute: Compute) -> np.ndarray | None:
    """Return the head's (n_volumes, 4, 4) pose at the start of each volume's part, if the parts cannot be compared raw.

    That is so if their grids or their distortions differ. They are then measured with those differences undone.
    """
    steps = _steps(checked)
    if checked.has_one_grid and np.allclose(steps, steps[0], atol=0.05):
        return None
    from bids_sparsefod.preparation.geometry.field.estimation import locate

    poses, grid = [np.eye(4)], checked.grid
    shift = Image(checked.field.shift if checked.field else np.zeros(grid.shape, np.float32), positioned(checked, grid))
    reference = (first := first_b0(checked, 0)) and first.corrected(shift, steps[0])
    for part in range(1, len(checked.images)):
        b0 = first_b0(checked, part)
        poses.append(locate(reference, b0, shift, steps[part], compute) if reference and b0 else poses[-1])
    return np.array(poses)[checked.parts]


def resampled(checked: CheckedScan, path: Path, compute: Compute) -> CheckedScan:
    """Write the volumes, with the head where the first b=0 has it, to a NIfTI file; return the scan that reads it."""
    assert checked.motion is not None
    grid, motion = checked.grid, checked.motion
    means = [RunningMean(grid.shape), RunningMean(grid.shape)] if checked.mask == "computed" else []

    def volumes() -> Iterator[np.ndarray]:
        flats = _undone(checked, _placements(checked), compute)
        for is_weighted, flat in zip(checked.acquisition.weighted, flats, strict=True):
            if means:
                means[int(is_weighted)].add(flat)
            yield flat

    save_volumes(volumes(), (*grid.shape, len(checked.volumes)), grid.affine, path, grid.space)
    return replace(
        checked,
        acquisition=motion.rotated(checked.acquisition),
        resampled=open_image(path),
        means=tuple(mean.image() for mean in means),
        gathered=None,
    )


def _undone(checked: CheckedScan, placements: list[Placement], compute: Compute) -> Iterator[np.ndarray]:
    """Yield the acquired volumes, resampled onto the scan's grid and flattened, with few in memory at a time."""
    voxels = _voxels(checked)

    def undo(flat: np.ndarray, placement: Placement) -> np.ndarray:
        return resample(flat.reshape(placement.shape, order="F"), voxels.warp(placement))

    return stream((partial(undo, *each) for each in zip(checked.read(SERIAL), placements, strict=True)), compute)


def moved_mask(checked: CheckedScan, mask: np.ndarray) -> np.ndarray:
    """Return an (x, y, z) bool mask of the first b=0 as it was acquired, with that image's distortion undone."""
    placement = Placement(mask.shape, positioned(checked, checked.grid), step=_steps(checked)[0])
    share = linear(mask.T, np.eye(4), _voxels(checked).warp(placement).coordinates, np.inf)
    return np.ascontiguousarray(share.reshape(mask.shape, order="F") >= 0.5)


def footprint(checked: CheckedScan, mask: np.ndarray, compute: Compute) -> Footprint:
    """Return what resampling has done to the voxels of an (x, y, z) mask."""
    return footprint_of(_voxels(checked, mask), _placements(checked), checked.acquisition.weighted, compute)


def seen_volumes(checked: CheckedScan, compute: Compute) -> Iterator[np.ndarray]:
    """Yield a resampled scan's flattened volumes, with zeros where the head had left the field of view."""
    voxels = _voxels(checked)
    for flat, placement in zip(checked.read(compute), _placements(checked), strict=True):
        yield np.where(voxels.warp(placement).unseen, np.float32(0), flat)


def _voxels(checked: CheckedScan, mask: np.ndarray | None = None) -> Voxels:
    shift = checked.field.shift if checked.field else None
    return Voxels.of(checked.grid.shape, positioned(checked, checked.grid), shift, mask)


def _steps(checked: CheckedScan) -> np.ndarray:
    return checked.field.steps if checked.field else np.zeros((len(checked.images), 3))


def _placements(checked: CheckedScan, transforms: np.ndarray | None = None) -> list[Placement]:
    """Return where each volume has the head: by its (4, 4) transform, or else by the motion that is corrected."""
    if transforms is None:
        motion, still = checked.motion, np.tile(np.eye(4), (len(checked.volumes), 1, 1))
        transforms = motion.transforms if motion and motion.corrected else still
    grids = [checked.grid if image.grid.matches(checked.grid) else image.grid for image in checked.images]
    affines, steps = [positioned(checked, grid) for grid in grids], _steps(checked)
    return [
        Placement(grids[part].shape, affines[part], transform, steps[part])
        for part, transform in zip(checked.parts, transforms, strict=True)
    ]
