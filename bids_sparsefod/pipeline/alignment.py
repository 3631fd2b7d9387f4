"""Measuring the motion of a scan's files, and resampling them once."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bids_sparsefod.io.dwi.checking import CheckedScan
from bids_sparsefod.io.dwi.passes import Gathering, RunningMean
from bids_sparsefod.io.dwi.phase_encoding import phase_encodings
from bids_sparsefod.io.files.nifti_reader import open_image
from bids_sparsefod.io.files.nifti_writer import save_volumes
from bids_sparsefod.preparation.geometry.account import motion_keys
from bids_sparsefod.preparation.geometry.measurement import measure_motion
from bids_sparsefod.preparation.geometry.registration.pyramid import centred
from bids_sparsefod.preparation.geometry.resampling import Footprint, Placement, Voxels, footprint_of, resample
from bids_sparsefod.preparation.geometry.streaming import stream
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute


def with_motion(checked: CheckedScan, mask: np.ndarray | None, keep_motion: bool, compute: Compute) -> CheckedScan:
    """Return the scan with its motion, and with what spares it another pass through its files if it is not resampled.

    That is the voxels of its mask or, if the mask is still to be computed, the mean unweighted and weighted images.
    """
    grid, weighted = checked.grid, checked.acquisition.weighted
    encodings = np.array(phase_encodings(checked.files))[checked.parts]
    gathering = None if mask is None else Gathering(weighted, mask)
    means = [] if gathering else [RunningMean(grid.shape), RunningMean(grid.shape)]

    def read() -> Iterator[np.ndarray]:
        for is_weighted, flat in zip(weighted, checked.read(compute), strict=True):
            (gathering or means[int(is_weighted)]).add(flat)
            yield flat.reshape(grid.shape, order="F")

    volumes = read()
    motion = measure_motion(volumes, grid.shape, grid.affine, checked.acquisition, encodings.tolist(), compute)
    for _ in volumes:  # A scan that is too small to align has not been read.
        pass
    if keep_motion and motion.corrected:
        motion = replace(motion, outcome="kept")
    return replace(
        checked,
        estimates=checked.estimates | {"Motion": motion_keys(motion)},
        motion=motion,
        means=tuple(mean.image() for mean in means),
        gathered=gathering.result() if gathering else None,
    )


def resampled(checked: CheckedScan, path: Path, compute: Compute) -> CheckedScan:
    """Write the volumes, with the head where the first b=0 has it, to a NIfTI file; return the scan that reads it."""
    assert checked.motion is not None
    grid, motion, voxels = checked.grid, checked.motion, _voxels(checked)
    means = RunningMean(grid.shape), RunningMean(grid.shape)

    def undo(index: int, flat: np.ndarray, placement: Placement) -> np.ndarray:
        dropout = [slices[index] for slices in motion.dropout]
        return resample(flat.reshape(placement.shape, order="F"), voxels.warp(placement), dropout)

    def volumes() -> Iterator[np.ndarray]:
        sources = zip(checked.read(SERIAL), _placements(checked), strict=True)
        results = stream((partial(undo, index, *each) for index, each in enumerate(sources)), compute)
        for is_weighted, flat in zip(checked.acquisition.weighted, results, strict=True):
            if checked.mask == "computed":
                means[int(is_weighted)].add(flat)
            yield flat

    save_volumes(volumes(), (*grid.shape, len(checked.volumes)), grid.affine, path, grid.space)
    return replace(
        checked,
        acquisition=motion.rotated(checked.acquisition),
        resampled=open_image(path),
        means=tuple(mean.image() for mean in means if checked.mask == "computed"),
        gathered=None,
    )


def footprint(checked: CheckedScan, mask: np.ndarray, compute: Compute) -> Footprint:
    """Return what resampling has done to the voxels of an (x, y, z) mask."""
    return footprint_of(_voxels(checked, mask), _placements(checked), checked.acquisition.weighted, compute)


def seen_volumes(checked: CheckedScan, compute: Compute) -> Iterator[np.ndarray]:
    """Yield a resampled scan's flattened volumes, with zeros where the head had left the field of view."""
    voxels = _voxels(checked)
    for flat, placement in zip(checked.read(compute), _placements(checked), strict=True):
        yield np.where(voxels.warp(placement).unseen, np.float32(0), flat)


def _voxels(checked: CheckedScan, mask: np.ndarray | None = None) -> Voxels:
    return Voxels.of(checked.grid.shape, centred(checked.grid.affine, checked.grid.shape), region=mask)


def _placements(checked: CheckedScan) -> list[Placement]:
    assert checked.motion is not None
    grid = checked.grid
    return [Placement(grid.shape, centred(grid.affine, grid.shape), each) for each in checked.motion.transforms]
