"""What every ridgelet and harmonic method returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bids_sparsefod.errors import UsageError
from bids_sparsefod.model.scan.acquisition import SHELL_TOLERANCE, Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.signal.resampling import target_acquisition
from bids_sparsefod.model.signal.ridgelets import Frame
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.sparse.homotopy import SignedSolution


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """Dense coefficients ``targets @ inverse.T``, kept as these factors because they are far smaller.

    Attributes
    ----------
    targets : (n_voxels, n_directions) float32 array
    inverse : (n_atoms, n_directions) array
    """

    targets: np.ndarray
    inverse: np.ndarray

    @property
    def nonzeros(self) -> np.ndarray:
        """(n_voxels,) how many atoms take part: all that the directions see, unless there is no signal."""
        return np.where(self.targets.any(axis=1), self.inverse.any(axis=1).sum(), 0)

    def multiply(self, matrix: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Return ``matrix @ x`` for the coefficients ``x`` of some voxels, as (stop - start, len(matrix))."""
        return self.targets[start:stop] @ (matrix @ self.inverse).T


@dataclass(frozen=True, eq=False)
class ShellFit:
    """The frame coefficients of S / S0 on the shell whose b-values, in s/mm^2, span ``brange`` about ``bval``."""

    bval: float
    brange: tuple[float, float]
    coefficients: SignedSolution | LinearSolution


@dataclass(frozen=True, eq=False)
class SignalFit:
    """Each voxel's signal as a function on the sphere, in world axes, on each shell.

    Attributes
    ----------
    shells : tuple of ShellFit
        Lowest b first.
    odf_shell : int
        The index of the shell that the ODF comes from.
    residual : (n_voxels,) float32 array
        RMS of S / S0 over the weighted volumes, before negative values are cut off.
    estimates : dict
        JSON values with CamelCase keys for the sidecar: what the method chose or found.
    """

    frame: Frame
    shells: tuple[ShellFit, ...]
    odf_shell: int
    residual: np.ndarray
    estimates: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.residual)

    @property
    def nonzeros(self) -> np.ndarray:
        """(n_voxels, n_shells) int16 number of non-zero coefficients."""
        return np.column_stack([shell.coefficients.nonzeros for shell in self.shells]).astype(np.int16)

    def predict(self, acquisition: Acquisition, compute: Compute = SERIAL) -> np.ndarray:
        """Return (n_voxels, n_volumes) float32 S / S0, never negative, at any directions on the fitted shells."""
        signal = np.ones((len(self), len(acquisition)), np.float32)
        weighted = np.flatnonzero(acquisition.weighted)
        owners = np.array([self._shell_at(bval) for bval in acquisition.bvals[weighted]])
        for index in np.unique(owners):
            volumes = weighted[owners == index]
            atoms = self.frame.sample(acquisition.directions[volumes])
            self._synthesise(self.shells[index], atoms, signal, volumes, compute)
        return np.maximum(signal, 0, out=signal)

    def recover(self, scan: MaskedScan, directions: np.ndarray, compute: Compute = SERIAL) -> MaskedScan:
        """Return the fitted ``scan`` as its mean b=0, then (n, 3) unit world vectors on each shell, in its units."""
        acquisition = target_acquisition(np.array([shell.bval for shell in self.shells]), directions)
        signal = self.predict(acquisition, compute)
        signal *= scan.s0[:, None]
        return MaskedScan(signal, scan.mask, scan.affine, acquisition, scan.space)

    def odf_harmonics(self, compute: Compute = SERIAL) -> np.ndarray:
        """Return the Funk-Radon ODF as (n_voxels, n_coefficients) float32 harmonics in MRtrix3's basis.

        Its value along an axis is the mean of S / S0 over the great circle at right angles to that axis.
        """
        atoms = self.frame.odf_harmonics()
        harmonics = np.empty((len(self), len(atoms)), np.float32)
        self._synthesise(self.shells[self.odf_shell], atoms, harmonics, slice(None), compute)
        return harmonics

    def _synthesise(
        self, shell: ShellFit, atoms: np.ndarray, out: np.ndarray, columns: np.ndarray | slice, compute: Compute
    ) -> None:
        def fill(start: int, stop: int) -> None:
            out[start:stop, columns] = shell.coefficients.multiply(atoms, start, stop)

        compute.map_chunks(fill, len(self))

    def _shell_at(self, bval: float) -> int:
        distances = [max(shell.brange[0] - bval, bval - shell.brange[1]) for shell in self.shells]
        if min(distances) > SHELL_TOLERANCE:
            fitted = ", ".join(f"{shell.bval:.0f}" for shell in self.shells)
            raise UsageError(
                f"The signal was fitted at b={fitted} and says nothing about b={bval:.0f}. "
                "Ask for those b-values only, or use a fibre method, which predicts at any b."
            )
        return int(np.argmin(distances))
