"""What calibration hands to every method."""

from dataclasses import dataclass, field

import numpy as np

from bids_sparsefod.model.fibres.response import Response, TissueContrast
from bids_sparsefod.preparation.resolution.lattice import Lattice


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
    white_rows : (n,) int array
        Voxels from all over the white matter, which set the density's scale. Of the lattice's grid if there is one.
    contrast : TissueContrast or None
        The response's, or else the scan's own. None if the mask has too little grey matter to show one.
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
    white_rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    contrast: TissueContrast | None = None

    def noise_levels(self, n_voxels: int) -> np.ndarray:
        """Return the (n_voxels,) float32 standard deviation of the noise, in the scan's intensity units."""
        return self.sigma * (np.ones(n_voxels, np.float32) if self.profile is None else self.profile)
