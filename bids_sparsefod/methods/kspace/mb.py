"""Model-based tensors: the fit to k-space alone, stopped before it fits the noise."""

import math
from collections import deque

from bids_sparsefod.methods.kspace.model_based import Problem, fit_slices
from bids_sparsefod.methods.kspace.settings import MBSettings
from bids_sparsefod.model.kspace.fit import TensorFit
from bids_sparsefod.model.kspace.noise import measure_levels
from bids_sparsefod.model.kspace.objective import TensorObjective
from bids_sparsefod.model.kspace.samples import KSpace
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_WINDOW = 2  # iterations
_WORTHWHILE_GAIN = 0.15  # noise variances per pixel and iteration
_FITTED_MODEL_ERROR = 0.25  # Most of that error is beyond the reach of any tensor, so it cannot be overfitted.


def fit(kspace: KSpace, settings: MBSettings, compute: Compute = SERIAL) -> TensorFit:
    """Lower ``sum_j ||d_j - P F f_j||^2`` over the tensors of each slice."""
    problem = Problem(kspace, measure_levels(kspace, settings.kspace_sigma))
    sigma = math.hypot(problem.noise, _FITTED_MODEL_ERROR * problem.model_error)
    return fit_slices(problem, problem.penalty(0.0), lambda: OnlyNoiseLeft(sigma), settings, compute)


class OnlyNoiseLeft:
    """The rule that stops once an iteration lowers the misfit by no more than fitting noise would.

    It looks at the gain and not at the misfit itself, whose floor depends on how well the phases and coils are known.
    """

    def __init__(self, sigma: float) -> None:
        self._least_gain = _WINDOW * _WORTHWHILE_GAIN * sigma**2
        self._misfits: deque[float] = deque(maxlen=_WINDOW + 1)

    def __call__(self, objective: TensorObjective) -> bool:
        self._misfits.append(objective.misfit / objective.s0.size)
        return len(self._misfits) > _WINDOW and self._misfits[0] - self._misfits[-1] <= self._least_gain
