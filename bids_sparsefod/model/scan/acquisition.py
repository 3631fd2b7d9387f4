"""The diffusion weighting of a scan's volumes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_sparsefod.model.sphere import count_axes

SHELL_TOLERANCE = 80.0  # s/mm^2, as in MRtrix3
_WIDEST_SHELL = 0.1  # of its b-value
_NEARLY_HIGHEST = 0.75  # of the highest b-value
_SAME_WEIGHTING = 0.06  # of the b-value; scanners' own corrections of a nominal one are smaller


@dataclass(frozen=True, eq=False)
class Acquisition:
    """A checked gradient table.

    Attributes
    ----------
    bvals : (n_volumes,) float64 array
        In s/mm^2; exactly zero for unweighted volumes.
    directions : (n_volumes, 3) float64 array
        Unit vectors in world (scanner RAS) axes; zero for unweighted volumes.
    """

    bvals: np.ndarray
    directions: np.ndarray

    def __len__(self) -> int:
        return len(self.bvals)

    @property
    def weighted(self) -> np.ndarray:
        """(n_volumes,) bool: which volumes are diffusion-weighted."""
        return self.bvals > 0

    @property
    def n_axes(self) -> int:
        """How many distinct directions are weighted. Repeats and opposites count as one, on any shell."""
        return count_axes(self.directions[self.weighted])

    @cached_property
    def shells(self) -> list[np.ndarray]:
        """The volume indices of each weighted shell, lowest b first. A scheme with no shells gives many small ones."""
        order = np.flatnonzero(self.weighted)
        order = order[np.argsort(self.bvals[order], kind="stable")]
        groups = np.split(order, np.flatnonzero(np.diff(self.bvals[order]) > SHELL_TOLERANCE) + 1)
        return [np.sort(shell) for group in groups if len(group) for shell in self._split_ramp(group)]

    def _split_ramp(self, group: np.ndarray) -> list[np.ndarray]:
        """Cut b-values that rise in small steps, which gaps alone would chain into one shell."""
        b = self.bvals[group]
        width = max(3 * SHELL_TOLERANCE, _WIDEST_SHELL * b.mean())
        if b[-1] - b[0] <= width:
            return [group]
        return np.split(group, np.flatnonzero(np.diff((b - b[0]) // width)) + 1)

    @property
    def shell_bvals(self) -> np.ndarray:
        """(n_shells,) mean b-value of each shell."""
        return np.array([self.bvals[shell].mean() for shell in self.shells])

    @cached_property
    def strongest(self) -> np.ndarray:
        """The volumes of the highest shell, and of any that is nearly as high: those in which tissues differ most."""
        return np.flatnonzero(self.bvals >= _NEARLY_HIGHEST * self.bvals.max())

    def select(self, volumes: np.ndarray) -> "Acquisition":
        """Return the table of some volumes, given as indices or as a boolean array."""
        return Acquisition(self.bvals[volumes], self.directions[volumes])


def same_shells(first: Sequence[float], second: Sequence[float]) -> bool:
    """Whether two protocols have the same shells: each b-value of one is close to one of the other."""
    close = np.abs(np.subtract.outer(first, second)) <= _SAME_WEIGHTING * np.maximum.outer(first, second)
    return bool(close.any(axis=0).all() and close.any(axis=1).all())
