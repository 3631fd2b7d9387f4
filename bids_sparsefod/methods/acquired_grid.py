"""Fitting an interpolated scan on the grid on which it was acquired."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np

from bids_sparsefod.model.fibres.dictionary import Dictionary
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.preparation.resolution.fibres import fit_to_fine
from bids_sparsefod.preparation.resolution.lattice import Regridding
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute


class AcquiredGrid:
    """A ``scan`` and its ``calibration`` at the resolution of the measurements; a raw scan stays as it is."""

    def __init__(self, scan: MaskedScan, calibration: Calibration, compute: Compute = SERIAL) -> None:
        self.scan, self.calibration, self._regridding = scan, calibration, None
        if calibration.lattice is not None:
            self._regridding, profile = Regridding(calibration.lattice, scan.mask), calibration.profile
            if profile is not None:
                profile = np.maximum(self._regridding.to_coarse(profile), profile.min())
            self.scan = self._regridding.coarse_scan(scan, compute)
            self.calibration = replace(calibration, lattice=None, profile=profile)

    def bring_back(self, fit: FibreFit, compute: Compute) -> FibreFit:
        """Return a fit of ``scan`` as one of the voxels that were given."""
        return fit if self._regridding is None else fit_to_fine(fit, self._regridding, compute)


def on_acquired_grid(fit: Callable[..., FibreFit]) -> Callable[..., FibreFit]:
    """Decorate the ``fit`` of a method that consults neighbours, so that they are other measurements and not copies.

    The method sees a scan like a raw one, and its caller gets a fit of the voxels that it gave.
    """

    @wraps(fit)
    def fit_any_grid(
        scan: MaskedScan, calibration: Calibration, dictionary: Dictionary, settings: Any, compute: Compute = SERIAL
    ) -> FibreFit:
        grid = AcquiredGrid(scan, calibration, compute)
        return grid.bring_back(fit(grid.scan, grid.calibration, dictionary, settings, compute), compute)

    return fit_any_grid
