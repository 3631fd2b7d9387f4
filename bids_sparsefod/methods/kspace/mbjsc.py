"""Model-based tensors with a joint sparsity constraint (Zhu, Wu, Wu, Ying and Liang)."""

import numpy as np

from bids_sparsefod.methods.kspace.model_based import PRECISION, Problem, fit_slices
from bids_sparsefod.methods.kspace.settings import MBJSCSettings
from bids_sparsefod.model.kspace.fit import TensorFit
from bids_sparsefod.model.kspace.noise import measure_levels
from bids_sparsefod.model.kspace.objective import TensorObjective
from bids_sparsefod.model.kspace.samples import KSpace
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_CHECK_EVERY = 10  # iterations
_SETTLED_PER_SIGMA = 0.01


def fit(kspace: KSpace, settings: MBJSCSettings, compute: Compute = SERIAL) -> TensorFit:
    """Minimise ``sum_j ||d_j - P F f_j||^2 + lambda ||Psi [f_1 ... f_J]||_{1,2}`` over the tensors of each slice."""
    problem = Problem(kspace, measure_levels(kspace, settings.kspace_sigma))
    return fit_slices(problem, problem.penalty(settings.jsc_lambda), lambda: Settled(problem.sigma), settings, compute)


class Settled:
    """The rule that stops once the images move by a small fraction of the noise in several iterations."""

    def __init__(self, sigma: float) -> None:
        self._tolerance = max(_SETTLED_PER_SIGMA * sigma, PRECISION)
        self._calls = 0
        self._earlier: np.ndarray | None = None

    def __call__(self, objective: TensorObjective) -> bool:
        self._calls += 1
        if self._calls % _CHECK_EVERY:
            return False
        earlier, self._earlier = self._earlier, objective.images
        if earlier is None:
            return False
        # Weighting by S0 keeps empty space from diluting the mean.
        change = np.mean((objective.images - earlier) ** 2, axis=0)
        return bool(np.sum(change * objective.s0) <= self._tolerance**2 * objective.s0.sum())
