"""Matching pursuit: the greedy baseline of the basis-pursuit paper."""

import numpy as np

from bids_sparsefod.methods.dictionary.grid import (
    FITTING,
    attenuation,
    to_fibre_fit,
)
from bids_sparsefod.methods.dictionary.settings import MPSettings
from bids_sparsefod.model.fibres.dictionary import Dictionary
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.sparse.matching_pursuit import solve_matching_pursuit


def fit(
    scan: MaskedScan,
    calibration: Calibration,
    dictionary: Dictionary,
    settings: MPSettings,
    compute: Compute = SERIAL,
) -> FibreFit:
    """Add the best-matching atom, one step at a time, until a voxel's residual is no larger than its noise."""
    noise_norms = calibration.sigma * np.sqrt(len(scan.acquisition)) / scan.s0
    solution = solve_matching_pursuit(
        dictionary.atoms, attenuation(scan), noise_norms, max_steps=settings.max_steps, compute=compute, label=FITTING
    )
    return to_fibre_fit(solution, dictionary)
