"""Exact non-negative least squares: ``min ||A x - y||^2`` over ``x >= 0`` in each voxel."""

from bids_sparsefod.methods.dictionary.grid import (
    FITTING,
    attenuation,
    check_reference_size,
    to_fibre_fit,
)
from bids_sparsefod.methods.dictionary.settings import CVXPY, NNLSSettings
from bids_sparsefod.model.fibres.dictionary import Dictionary
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.sparse import convex
from bids_sparsefod.solvers.sparse.nonnegative import solve_nonnegative


def fit(
    scan: MaskedScan,
    calibration: Calibration,
    dictionary: Dictionary,
    settings: NNLSSettings,
    compute: Compute = SERIAL,
) -> FibreFit:
    """Fit every voxel on its own, by the active-set kernel."""
    check_reference_size(scan, settings.solver)
    if settings.solver == CVXPY:
        solution = convex.solve_least_squares(dictionary.atoms, attenuation(scan))
    else:
        solution = solve_nonnegative(dictionary.atoms, attenuation(scan), compute=compute, label=FITTING)
    return to_fibre_fit(solution, dictionary)
