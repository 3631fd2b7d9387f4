"""Structured sparsity: ``min ||A X - Y||^2`` over ``X >= 0`` with one bound ``sum(W * X) <= K`` for all voxels.

These are the paper's equations 3 and 5: an entry's weight is the inverse of the last solution's mean around it, in
orientation and in space.
"""

import numpy as np

from bids_sparsefod.methods.acquired_grid import on_acquired_grid
from bids_sparsefod.methods.dictionary.grid import (
    FITTING,
    angular_neighbours,
    attenuation,
    check_reference_size,
    is_fibre_atom,
    reweighting_estimates,
    to_fibre_fit,
)
from bids_sparsefod.methods.dictionary.settings import CVXPY, DOUGLAS_RACHFORD, L2L0SSSettings
from bids_sparsefod.model.fibres.dictionary import Dictionary
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.sparse import bounded, convex, douglas_rachford
from bids_sparsefod.solvers.sparse.neighbourhood import neighbourhood_mean
from bids_sparsefod.solvers.sparse.nonnegative import RowWeights
from bids_sparsefod.solvers.sparse.reweighting import reweight
from bids_sparsefod.solvers.sparse.solution import Solution


@on_acquired_grid
def fit(
    scan: MaskedScan,
    calibration: Calibration,
    dictionary: Dictionary,
    settings: L2L0SSSettings,
    compute: Compute = SERIAL,
) -> FibreFit:
    """Fit all voxels together. Neighbours outside the mask do not count."""
    check_reference_size(scan, settings.solver)
    atoms, targets, bound = dictionary.atoms, attenuation(scan), settings.fibres_per_voxel * len(scan)
    near_voxels, near_atoms = scan.neighbours, angular_neighbours(dictionary, settings.neighbourhood_angle)
    multiplier = 0.0

    def solve(weights: RowWeights, start: Solution | None) -> Solution:
        nonlocal multiplier
        if settings.solver == CVXPY:
            return convex.solve_bounded(atoms, targets, weights, bound, jointly=True)
        if settings.solver == DOUGLAS_RACHFORD:
            return douglas_rachford.solve_jointly_bounded(atoms, targets, weights, bound, start=start)
        solution, multiplier = bounded.solve_jointly_bounded(
            atoms, targets, weights, bound, start=start, multiplier=multiplier, compute=compute
        )
        return solution

    def support(solution: Solution, rows: slice) -> np.ndarray:
        return neighbourhood_mean(solution, near_voxels, near_atoms, rows)

    result = reweight(solve, support, is_fibre_atom(dictionary), rounds=settings.rounds, compute=compute, label=FITTING)
    estimates = reweighting_estimates(result) | {"Bound": bound}
    if multiplier:
        estimates["Multiplier"] = multiplier
    return to_fibre_fit(result.solution, dictionary, estimates)
