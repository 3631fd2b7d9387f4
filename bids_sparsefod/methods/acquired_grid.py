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


def on_acquired_grid(fit: Callable[..., FibreFit]) -> Callable[..., FibreFit]:
    """Decorate the ``fit`` of a method that consults neighbours, so that they are other measurements and not copies.

    The method sees a scan like a raw one, and its caller gets a fit of the voxels that it gave.
    """

    @wraps(fit)
    def fit_any_grid(
        scan: MaskedScan, calibration: Calibration, dictionary: Dictionary, settings: Any, compute: Compute = SERIAL
    ) -> FibreFit:
        if calibration.lattice is None:
            return fit(scan, calibration, dictionary, settings, compute)
        regridding, profile = Regridding(calibration.lattice, scan.mask), calibration.profile
        if profile is not None:
            profile = np.maximum(regridding.to_coarse(profile), profile.min())
        coarse = regridding.coarse_scan(scan, compute), replace(calibration, lattice=None, profile=profile)
        return fit_to_fine(fit(*coarse, dictionary, settings, compute), regridding, compute)

    return fit_any_grid
