"""Volumes of like contrast, and the transforms that are fitted to them."""

from dataclasses import dataclass, replace

import numpy as np

from bids_sparsefod.preparation.geometry.registration.pyramid import Level
from bids_sparsefod.preparation.geometry.streaming import evenly
from bids_sparsefod.solvers.kernels.compute import Compute

_MOST_IN_MEAN = 32  # volumes


@dataclass(frozen=True, eq=False)
class Shell:
    """Volumes of like contrast, and where the head is in each.

    Attributes
    ----------
    volumes : (n,) int array
    gradients : (n, 3) array
        In the scanner's axes, with a length that follows their strength.
    poses : (n, 4, 4) array
        Rigid transforms from the shell's mean position to each volume's.
    phase : (3,) array, optional
        The unit vector along which eddy currents displace the image.
    currents : (3, 3) array
        Takes a gradient to the derivative of that displacement by position.
    likeness : (n,) array
        The correlation of each aligned volume with their mean.
    uncertainty : float
        The standard error of a typical volume's position, in mm.
    means : tuple of (x, y, z) arrays
        The mean image at each level.
    sharpening : float
        By how much aligning the volumes raised the fine detail of their mean, once that has been checked.
    """

    volumes: np.ndarray
    gradients: np.ndarray
    poses: np.ndarray
    phase: np.ndarray | None
    currents: np.ndarray
    likeness: np.ndarray
    uncertainty: float = np.inf
    means: tuple[np.ndarray, ...] = ()
    sharpening: float = 1.0

    @classmethod
    def at_rest(cls, volumes: np.ndarray, gradients: np.ndarray) -> "Shell":
        poses = np.tile(np.eye(4), (len(volumes), 1, 1))
        return cls(volumes, gradients, poses, None, np.zeros((3, 3)), np.ones(len(volumes)))

    def distortions(self, gradients: np.ndarray) -> np.ndarray:
        """Return the (n, 4, 4) shear and stretch that (n, 3) gradients cause."""
        matrices = np.tile(np.eye(4), (len(gradients), 1, 1))
        if self.phase is not None:
            matrices[:, :3, :3] += self.phase[:, None] * (gradients @ self.currents)[:, None]
        return matrices

    @property
    def transforms(self) -> np.ndarray:
        return self.distortions(self.gradients) @ self.poses

    def select(self, kept: np.ndarray) -> "Shell":
        return replace(
            self, **{name: getattr(self, name)[kept] for name in ("volumes", "gradients", "poses", "likeness")}
        )

    def mean(self, level: Level, compute: Compute) -> np.ndarray:
        """Return the mean image of enough of the aligned volumes."""
        some = evenly(len(self.volumes), _MOST_IN_MEAN)
        return level.mean(self.volumes[some], self.transforms[some], compute)
