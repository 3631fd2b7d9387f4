"""What the measurement of a scan's motion hands to later steps, and whether that motion matters."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.preparation.geometry.rigid import rigid_parameters

Outcome = Literal["corrected", "kept", "negligible", "unsettled"]

_HEAD_RADIUS = 50.0  # mm; the convention of framewise displacement


@dataclass(frozen=True)
class Run:
    """A volume's part of the scan, a number that parts of one phase encoding share, and that axis if it is known."""

    part: int = 0
    encoding: int = 0
    axis: int | None = None


@dataclass(frozen=True, eq=False)
class Preview:
    """How much a shell's volumes differ, on one plane: (2, width, height) before and after alignment.

    ``through`` is the world axis nearest to its normal, and ``spacing`` a pixel's (2,) size in mm.
    """

    spread: np.ndarray
    through: int
    spacing: np.ndarray


@dataclass(frozen=True, eq=False)
class Motion:
    """Where the head is in each volume. Positions are in mm along the world's axes, from the middle of the grid.

    Attributes
    ----------
    outcome
        The misalignment is "corrected", "kept" though it matters, "negligible", or "unsettled" by the images.
    poses : (n_volumes, 4, 4) array
        The head's rigid motion since the first b=0.
    transforms : (n_volumes, 4, 4) array
        The same followed by eddy currents: from a position in the first b=0 to that in the volume.
    measured : (n_volumes,) bool array
        The other volumes take the pose of their nearest neighbour in time.
    displacements, distortions : (n_volumes,) arrays
        How far ``transforms`` move the head's tissue, and eddy currents alone: root mean square in mm.
    misaligned : (n_volumes,) bool array
        The volumes that are far enough off to change fibres.
    excessive : (n_volumes,) bool array
        Those that moved too far for a correction to be trusted.
    doubtful : (n_volumes,) bool array
        Those that could not be aligned to the others.
    faint : (n_volumes,) bool array
        Those of the shells of a whole head that show too little to be aligned.
    phase_axis, stated_axis : int or None
        The grid's axis along which eddy currents were fitted, and the one that a sidecar names.
    b0_matched : bool
        Whether the images settled where the b=0 lies against every shell.
    """

    outcome: Outcome
    poses: np.ndarray
    transforms: np.ndarray
    measured: np.ndarray
    displacements: np.ndarray
    distortions: np.ndarray
    misaligned: np.ndarray
    excessive: np.ndarray
    doubtful: np.ndarray
    faint: np.ndarray
    phase_axis: int | None = None
    stated_axis: int | None = None
    b0_matched: bool = False
    previews: tuple[Preview, ...] = ()

    @classmethod
    def unsettled(cls, misaligned: np.ndarray) -> "Motion":
        """Return the motion of a scan that cannot be aligned, though some of its volumes may plainly be off."""
        still, none = np.tile(np.eye(4), (len(misaligned), 1, 1)), np.zeros(len(misaligned), bool)
        nowhere = np.zeros(len(none))
        return cls("unsettled", still, still, none, nowhere, nowhere, misaligned, none, none, none)

    @property
    def corrected(self) -> bool:
        return self.outcome == "corrected"

    @property
    def parameters(self) -> np.ndarray:
        """(n_volumes, 6) translations in mm and rotation vectors in radians; NaN where they were not measured."""
        return np.where(self.measured[:, None], rigid_parameters(self.poses), np.nan)

    @property
    def framewise_displacement(self) -> np.ndarray:
        """(n_volumes,) summed changes of the parameters since the last measured volume, in mm; NaN if there is none."""
        volumes, displacements = np.flatnonzero(self.measured), np.full(len(self.measured), np.nan)
        displacements[volumes[1:]] = np.abs(np.diff(self.parameters[volumes], axis=0)) @ np.repeat([1, _HEAD_RADIUS], 3)
        return displacements

    def rotated(self, acquisition: Acquisition) -> Acquisition:
        """Return the gradients of the scan as it is fitted: in the head's first position, if that was restored."""
        if not self.corrected:
            return acquisition
        return Acquisition(acquisition.bvals, np.einsum("vji,vj->vi", self.poses[:, :3, :3], acquisition.directions))
