"""The signal of one fibre and of isotropic tissue, and the noise on it."""

from dataclasses import dataclass

import numpy as np

from bids_sparsefod.errors import UsageError
from bids_sparsefod.model.resolution.lattice import Lattice
from bids_sparsefod.model.scan.acquisition import Acquisition

FREE_WATER = 3.0e-3  # mm^2/s at body temperature
_LARGEST_DIFFUSIVITY = 1e-2


@dataclass(frozen=True)
class Response:
    """Diffusivities in mm^2/s: along and across a fibre, of grey-matter-like tissue and of free water."""

    axial: float
    radial: float
    grey: float
    free: float = FREE_WATER

    def __post_init__(self) -> None:
        isotropic_valid = all(0 < value < _LARGEST_DIFFUSIVITY for value in (self.grey, self.free))
        if not (0 <= self.radial < self.axial < _LARGEST_DIFFUSIVITY and isotropic_valid):
            raise UsageError(
                f"The response (axial {self.axial:g}, radial {self.radial:g}, grey {self.grey:g}, free {self.free:g}) "
                "is not that of a fibre. Give diffusivities in mm^2/s with axial above radial, such as 1.7e-3,0.3e-3."
            )

    @classmethod
    def of_fibre(cls, axial: float, radial: float) -> "Response":
        """Return the response whose grey-matter-like tissue has the fibre's mean diffusivity."""
        return cls(axial, radial, grey=(axial + 2 * radial) / 3)

    def fibre_signal(self, acquisition: Acquisition, axes: np.ndarray) -> np.ndarray:
        """Return the (n_volumes, n_axes) attenuation of fibres along (n_axes, 3) unit world vectors."""
        cosine = acquisition.directions @ axes.T
        return np.exp(-acquisition.bvals[:, None] * (self.radial + (self.axial - self.radial) * cosine**2))

    def isotropic_signal(self, acquisition: Acquisition) -> np.ndarray:
        """Return the (n_volumes, 2) attenuation of grey-matter-like tissue and of free water."""
        return np.exp(-np.outer(acquisition.bvals, [self.grey, self.free]))


@dataclass(frozen=True, eq=False)
class Calibration:
    """What is estimated from a scan before it is fitted.

    Attributes
    ----------
    sigma : float
        Standard deviation of the noise, in the scan's intensity units. Positive.
    snr : float
        The b=0 signal of fibre voxels over ``sigma``.
    n_voxels : int
        How many voxels the response rests on; zero if it was given.
    fanning : float
        How much wider the most coherent bundles spread in one direction than in the other: the typical difference
        between their two angular variances, in rad^2.
    profile : (n_voxels,) float32 array or None
        Each voxel's noise level over ``sigma``. None if it is the same everywhere.
    lattice : Lattice or None
        The grid on which an interpolated scan was acquired. Everything here was measured on that grid.
    noise_correction : float or None
        By how much ``sigma`` was raised for denoising or smoothing. None if the level was given.
    voxel_size : three floats
        In mm along the scan's axes: that of the lattice if there is one.
    """

    response: Response
    sigma: float
    snr: float
    n_voxels: int = 0
    warnings: tuple[str, ...] = ()
    fanning: float = 0.0
    profile: np.ndarray | None = None
    lattice: Lattice | None = None
    noise_correction: float | None = 1.0
    voxel_size: tuple[float, ...] = ()

    def noise_levels(self, n_voxels: int) -> np.ndarray:
        """Return the (n_voxels,) float32 standard deviation of the noise, in the scan's intensity units."""
        return self.sigma * (np.ones(n_voxels, np.float32) if self.profile is None else self.profile)
