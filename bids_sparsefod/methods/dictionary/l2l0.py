"""Voxel-wise reweighted l1: ``min ||A x - y||^2`` over ``x >= 0`` with ``w.x <= k``, and ``w = 1 / (tau + x)``.

This is equation 2 of the structured-sparsity paper.
"""

import numpy as np

from bids_sparsefod.methods.dictionary.grid import (
    FITTING,
    attenuation,
    check_reference_size,
    is_fibre_atom,
    reweighting_estimates,
    to_fibre_fit,
)
from bids_sparsefod.methods.dictionary.settings import CVXPY, L2L0Settings
from bids_sparsefod.model.fibres.dictionary import Dictionary
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.sparse import bounded, convex
from bids_sparsefod.solvers.sparse.nonnegative import RowWeights
from bids_sparsefod.solvers.sparse.reweighting import reweight
from bids_sparsefod.solvers.sparse.solution import Solution


def fit(
    scan: MaskedScan,
    calibration: Calibration,
    dictionary: Dictionary,
    settings: L2L0Settings,
    compute: Compute = SERIAL,
) -> FibreFit:
    """Fit every voxel under a bound of its own."""
    check_reference_size(scan, settings.solver)
    atoms, targets, bound = dictionary.atoms, attenuation(scan), settings.fibres_per_voxel
    multipliers = None

    def solve(weights: RowWeights, start: Solution | None) -> Solution:
        nonlocal multipliers
        if settings.solver == CVXPY:
            return convex.solve_bounded(atoms, targets, weights, bound, jointly=False)
        solution, multipliers = bounded.solve_each_bounded(
            atoms, targets, weights, bound, start=start, multipliers=multipliers, compute=compute
        )
        return solution

    def support(solution: Solution, rows: slice) -> np.ndarray:
        return solution.dense(rows.start, rows.stop)

    result = reweight(solve, support, is_fibre_atom(dictionary), rounds=settings.rounds, compute=compute, label=FITTING)
    return to_fibre_fit(result.solution, dictionary, reweighting_estimates(result))
