"""Basis pursuit: ``min sum(x) + price * ||A x - y||_1`` over ``x >= 0`` in each voxel.

The paper's ``A x = y`` has no solution once there is noise. This elastic form always has one, and has the paper's
whenever that exists.
"""

from bids_sparsefod.methods.dictionary.grid import (
    FITTING,
    attenuation,
    check_reference_size,
    to_fibre_fit,
)
from bids_sparsefod.methods.dictionary.settings import CVXPY, BPSettings
from bids_sparsefod.model.fibres.dictionary import Dictionary
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.sparse import convex
from bids_sparsefod.solvers.sparse.interior_point import solve_basis_pursuit


def fit(
    scan: MaskedScan,
    calibration: Calibration,
    dictionary: Dictionary,
    settings: BPSettings,
    compute: Compute = SERIAL,
) -> FibreFit:
    """Fit every voxel on its own, by Mehrotra's predictor-corrector method."""
    check_reference_size(scan, settings.solver)
    problem = (dictionary.atoms, attenuation(scan), settings.residual_price)
    if settings.solver == CVXPY:
        solution = convex.solve_basis_pursuit(*problem)
    else:
        solution = solve_basis_pursuit(*problem, compute=compute, label=FITTING)
    return to_fibre_fit(solution, dictionary)
