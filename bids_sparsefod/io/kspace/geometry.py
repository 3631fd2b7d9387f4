"""From the readouts' positions and directions, in ISMRMRD's LPS axes, to slice order and an affine in RAS axes."""

from dataclasses import dataclass

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.kspace.header import Layout

LPS_TO_RAS = np.array([-1.0, -1.0, 1.0])  # and back
DIRECTION_FIELDS = ("read_dir", "phase_dir", "slice_dir")
_DIRECTION_TOLERANCE = 0.01
_POSITION_TOLERANCE = 0.1  # of a pixel, or of the slice spacing if that is less


@dataclass(frozen=True, eq=False)
class Geometry:
    """The (n_readouts,) index of each readout's slice along the third axis, and the (4, 4) affine of the images."""

    slices: np.ndarray
    affine: np.ndarray
    warnings: tuple[str, ...]


def read_geometry(heads: np.ndarray, layout: Layout) -> Geometry:
    """Lay the slices on one grid, whose axes are readout, phase encoding and slice.

    A readout's ``position`` is the centre of its slice, which the Fourier transform puts at pixel ``n // 2``.
    """
    axes, warnings = _directions(heads)
    _, first, slices = np.unique(heads["idx"]["slice"], return_index=True, return_inverse=True)
    positions = heads["position"][first].astype(float)
    if not np.abs(heads["position"] - positions[slices]).max() <= min(layout.read.spacing, layout.phase.spacing):
        raise BadDataError(
            "Readouts with one slice counter lie at different positions. Number the slices in idx.slice, and "
            "write scans with different geometry to separate files."
        )
    order = _slice_order(positions @ axes[2])
    if np.ptp(positions, axis=0).any():
        step = _slice_step(positions[order], axes[2], layout)
    else:
        step = axes[2] * (layout.thickness if layout.thickness > 0 else layout.read.spacing)
        if len(positions) > 1:
            warnings += ("All slices have one position, so they were stacked along slice_dir with no gaps.",)
    columns = np.column_stack([axes[0] * layout.read.spacing, axes[1] * layout.phase.spacing, step])
    origin = positions[order[0]] - columns[:, :2] @ [layout.read.kept // 2, layout.phase.kept // 2]
    affine = np.eye(4)
    affine[:3] = LPS_TO_RAS[:, None] * np.column_stack([columns, origin]) + 0.0  # Adding zero turns -0 into 0.
    return Geometry(np.argsort(order)[slices], affine, warnings)


def _directions(heads: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the unit readout, phase and slice directions as rows."""
    if any(np.ptp(heads[name], axis=0).max() > _DIRECTION_TOLERANCE for name in DIRECTION_FIELDS):
        raise BadDataError(
            "The slices are not all oriented alike. Write each stack of parallel slices to its own file."
        )
    axes = np.array([heads[name][0] for name in DIRECTION_FIELDS], float)
    if not axes.any():
        return np.eye(3), (
            "The readouts have no directions, so readout, phase encoding and slice were taken to run left, back and "
            "up. Images and tensors may be mirrored or turned: fill in read_dir, phase_dir and slice_dir.",
        )
    if not axes[2].any():
        axes[2] = np.cross(axes[0], axes[1])
    # Only the in-plane pair must be orthogonal: a tilted stack is a shear, which an affine can hold.
    lengths = np.linalg.norm(axes, axis=1)
    if not (abs(axes[0] @ axes[1]) < _DIRECTION_TOLERANCE * lengths[:2].prod() and abs(np.linalg.det(axes)) > 0):
        raise BadDataError(
            f"read_dir, phase_dir and slice_dir, {axes.round(3).tolist()}, are not three axes. Correct the converter."
        )
    return axes / lengths[:, None], ()


def _slice_order(heights: np.ndarray) -> np.ndarray:
    """Keep the order of the slice counter if it runs through space, either way; sort interleaved slices."""
    return np.arange(len(heights)) if (np.diff(heights) < 0).all() else np.argsort(heights, kind="stable")


def _slice_step(positions: np.ndarray, normal: np.ndarray, layout: Layout) -> np.ndarray:
    step = (positions[-1] - positions[0]) / (len(positions) - 1)
    even = positions[0] + np.arange(len(positions))[:, None] * step
    if not np.abs(positions - even).max() < _POSITION_TOLERANCE * min(abs(step @ normal), layout.read.spacing):
        gaps = np.diff(positions @ normal)
        raise BadDataError(
            f"The slices are not evenly spaced (from {gaps.min():.3g} to {gaps.max():.3g} mm apart), so no image grid "
            "holds them. Write each evenly spaced stack to its own file."
        )
    return step
