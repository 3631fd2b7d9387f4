"""Scaled, regularised diffusion basis functions: ``min ||c A x - y||^2 + ridge ||x||^2`` over ``c`` and ``x >= 0``.

As written the problem has no minimum, since a large ``c`` removes the penalty. The paper's scheme alternates between
``x`` and ``c``, and absorbs ``c`` into ``x`` each time. That resets ``c`` to one, so the second alternation repeats the
first: the result is the ridge solution, times the scale that undoes its shrinkage.
"""

from dataclasses import replace

import numpy as np

from bids_sparsefod.methods.dictionary.grid import (
    FITTING,
    attenuation,
    check_reference_size,
    is_fibre_atom,
    to_fibre_fit,
)
from bids_sparsefod.methods.dictionary.settings import CVXPY, SDBFSettings
from bids_sparsefod.model.fibres.dictionary import Dictionary
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.solvers.sparse import convex
from bids_sparsefod.solvers.sparse.gauss_seidel import solve_ridge
from bids_sparsefod.solvers.sparse.nonnegative import solve_nonnegative
from bids_sparsefod.solvers.sparse.solution import CHUNK, Solution


def fit(
    scan: MaskedScan,
    calibration: Calibration,
    dictionary: Dictionary,
    settings: SDBFSettings,
    compute: Compute = SERIAL,
) -> FibreFit:
    """Fit every voxel on its own, starting from its NNLS solution."""
    check_reference_size(scan, settings.solver)
    atoms, targets = dictionary.atoms, attenuation(scan)
    # A ridge on the isotropic atoms would spread grey matter thinly over all the fibre atoms.
    ridge = settings.ridge * is_fibre_atom(dictionary)
    if settings.solver == CVXPY:
        solution = convex.solve_least_squares(atoms, targets, ridge)
    else:
        start = solve_nonnegative(atoms, targets, compute=compute)
        solution = solve_ridge(atoms, targets, ridge, start=start, compute=compute, label=FITTING)
    scales = _best_scales(atoms, targets, solution, compute)
    scaled = replace(solution, values=solution.values * np.repeat(scales, np.diff(solution.offsets)))
    return to_fibre_fit(scaled, dictionary, {"MedianScaleFactor": float(np.median(scales))})


def _best_scales(atoms: np.ndarray, targets: np.ndarray, solution: Solution, compute: Compute) -> np.ndarray:
    """Return each voxel's ``c``, by the paper's equation 6."""

    def scales(start: int, stop: int) -> np.ndarray:
        fitted = solution.dense(start, stop) @ atoms.T
        overlap, energy = np.sum(fitted * targets[start:stop], axis=1), np.sum(fitted**2, axis=1)
        return np.divide(overlap, energy, out=np.ones_like(energy), where=energy > 0)

    return np.concatenate(compute.map_chunks(scales, len(solution), chunk=CHUNK))
