"""Diffusion basis function estimation: the problem of ``nnls``, approached by projected Gauss-Seidel."""

from bids_sparsefod.methods.dictionary.grid import (
    FITTING,
    attenuation,
    check_reference_size,
    to_fibre_fit,
)
from bids_sparsefod.methods.dictionary.settings import CVXPY, DBFESettings
from bids_sparsefod.model.fibres.dictionary import Dictionary
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.sparse import convex
from bids_sparsefod.solvers.sparse.gauss_seidel import solve_gauss_seidel


def fit(
    scan: MaskedScan,
    calibration: Calibration,
    dictionary: Dictionary,
    settings: DBFESettings,
    compute: Compute = SERIAL,
) -> FibreFit:
    """Fit every voxel on its own, starting from zero."""
    check_reference_size(scan, settings.solver)
    if settings.solver == CVXPY:
        solution = convex.solve_least_squares(dictionary.atoms, attenuation(scan))
    else:
        solution = solve_gauss_seidel(
            dictionary.atoms,
            attenuation(scan),
            max_sweeps=settings.max_sweeps,
            tolerance=settings.sweep_tolerance,
            compute=compute,
            label=FITTING,
        )
    return to_fibre_fit(solution, dictionary)
