"""Tensors straight from k-space, a slice at a time: what ``mb`` and ``mbjsc`` share."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bids_sparsefod.methods.kspace.modelled_scan import modelled_scan
from bids_sparsefod.methods.kspace.settings import MBSettings
from bids_sparsefod.model.kspace.encoding import Encoding, Tethered, central
from bids_sparsefod.model.kspace.fit import TensorFit
from bids_sparsefod.model.kspace.images import PreparedSlice, prepare_folded_slice, prepare_slice
from bids_sparsefod.model.kspace.noise import Levels, virtual_coils
from bids_sparsefod.model.kspace.objective import Penalty, TensorObjective, shorten_step, to_factors, to_tensors
from bids_sparsefod.model.kspace.samples import KSpace
from bids_sparsefod.model.scan.gradient_table import MIN_DIRECTIONS
from bids_sparsefod.model.tensor import design_matrix, fit_tensors, from_matrices
from bids_sparsefod.solvers.kernels.compute import Compute
from bids_sparsefod.solvers.lbfgs import descend

MAX_ITERATIONS = 1000
_MODEL_ERROR = 0.035  # of the signal, times the missing fraction of k-space
_UNFOLDING_ERROR = 0.01  # in its place, where the coils can make up for the missing lines
# The variance that no tensor explains, over that of the noise, at which half the misfit is taken from unfolded images.
# Noise alone gives about 1.5.
_BEYOND_NOISE = 10.0
_LEAST_TETHER = 0.01
_PHASE_SHARE = 0.5  # of the model error
_PENALTY_PER_SIGMA = 0.35
_UNFOLDED_PENALTY_GAIN = 2.5  # Unfolding amplifies the noise.
_SMOOTHING = 0.04  # of the signal
_FLOOR_PER_SIGMA = 0.6
PRECISION = 1e-5  # of the signal: what float32 can be trusted with
# Eigenvalues of starting tensors, times the mean b-value. An eigenvalue of zero could never grow.
_LEAST_EIGENVALUE = 0.01
_RANDOM_EIGENVALUES = (0.1, 2.0)

# Called after each iteration of one slice; says whether to stop.
StoppingRule = Callable[[TensorObjective], bool]


@dataclass(frozen=True, eq=False)
class Problem:
    """A scan in the solver's units: intensities over the typical signal, and tensors times the mean b-value."""

    kspace: KSpace
    levels: Levels

    @property
    def noise(self) -> float:
        """The standard deviation of the noise."""
        return max(self.levels.sigma / self.levels.signal, PRECISION)

    @cached_property
    def model_error(self) -> float:
        """An allowance for errors in phase and coils, which grow as more of k-space is missing."""
        return (_UNFOLDING_ERROR if self._folded.all() else _MODEL_ERROR) * self._missing

    @property
    def _missing(self) -> float:
        sampling = self.kspace.sampling
        return 1 - float(sampling.readout.mean()) / sampling.acceleration

    @property
    def sigma(self) -> float:
        """The noise and the model error together."""
        return math.hypot(self.noise, self.model_error)

    @cached_property
    def bval(self) -> float:
        """The mean b-value of the weighted images, in s/mm^2."""
        acquisition = self.kspace.sampling.acquisition
        return float(acquisition.bvals[acquisition.weighted].mean())

    @cached_property
    def _folded(self) -> np.ndarray:
        return self.kspace.sampling.folded(self.kspace.n_coils)

    def penalty(self, weight: float | None = None) -> Penalty:
        """Return the penalty whose lambda is ``weight`` in the samples' units, or else follows the noise."""
        if weight is not None:
            return Penalty(weight / self.levels.signal, _SMOOTHING)
        gain = _UNFOLDED_PENALTY_GAIN if self._folded.all() else 1
        return Penalty(gain * _PENALTY_PER_SIGMA * self.sigma, _SMOOTHING)

    def prepare(self, index: int) -> PreparedSlice:
        """Read one slice and find its S0, coils and phases."""
        data = virtual_coils(self.kspace.read_slice(index), self.levels.whitener)
        data = data.scaled(self.levels.signal)
        weighted = self.kspace.sampling.acquisition.weighted
        tolerance = math.hypot(
            self.noise, _PHASE_SHARE * _MODEL_ERROR * self._missing / math.sqrt(data.samples.shape[1])
        )
        if self._folded[index]:
            penalty = Penalty(_PENALTY_PER_SIGMA * self.sigma, _SMOOTHING)
            return prepare_folded_slice(data, weighted, penalty, tolerance, self.noise)
        # An undersampled b=0 needs the penalty even if the weighted images are complete and free of noise.
        unweighted_missing = float(np.mean(data.lines[~weighted] == 0))
        weight = _PENALTY_PER_SIGMA * max(self.sigma, _MODEL_ERROR * unweighted_missing)
        return prepare_slice(data, weighted, Penalty(weight, _SMOOTHING), tolerance)

    def objective(self, prepared: PreparedSlice, penalty: Penalty) -> TensorObjective:
        """Return the function that one slice's tensors minimise."""
        acquisition = self.kspace.sampling.acquisition
        bvals, directions = acquisition.bvals[acquisition.weighted], acquisition.directions[acquisition.weighted]
        b_matrices = np.einsum("j,jk,jl->jkl", bvals / self.bval, directions, directions)
        floor = _FLOOR_PER_SIGMA * self.sigma * math.sqrt(MIN_DIRECTIONS / len(bvals))
        return TensorObjective(self._data_term(prepared), prepared.s0, b_matrices, penalty, floor)

    def _data_term(self, prepared: PreparedSlice) -> Encoding | Tethered:
        """Tie the fit to unfolded images as far as they differ from any tensor's by much more than their noise.

        Left to the samples alone, it would explain that difference with large errors where the coils see least.
        """
        acquisition = self.kspace.sampling.acquisition
        design = design_matrix(acquisition)[acquisition.weighted]
        spare = len(design) - design.shape[1]
        if prepared.unfolded_noise is None or not spare:
            return prepared.encoding
        s0, images = prepared.s0.ravel(), prepared.zero_filled.reshape(len(design), -1)
        modelled = s0 * np.exp(-np.maximum(design @ self.fit_images(prepared.s0, images).T, 0))
        brightness = images.mean(axis=0)
        unexplained = float(brightness @ np.sum((modelled - images) ** 2, axis=0)) / spare
        noise = _BEYOND_NOISE * float(brightness.sum()) * prepared.unfolded_noise
        share = (unexplained / (math.hypot(unexplained, noise) or 1)) ** 4
        return Tethered(prepared.encoding, prepared.zero_filled, share) if share > _LEAST_TETHER else prepared.encoding

    def fit_images(self, s0: np.ndarray, images: np.ndarray) -> np.ndarray:
        """Return the (n_pixels, 6) tensors, in mm^2/s, of a conventional fit to one slice's weighted images."""
        acquisition = self.kspace.sampling.acquisition
        signal = np.repeat(s0.reshape(-1, 1), len(acquisition), axis=1)
        signal[:, acquisition.weighted] = images.reshape(len(images), -1).T
        return fit_tensors(signal, acquisition, weighted=False)

    def start(self, prepared: PreparedSlice, seed: int | None) -> np.ndarray:
        """Return the factors of the fit to the zero-filled images, or of random tensors if there is a seed."""
        if seed is None:
            tensors = self.fit_images(prepared.s0, prepared.zero_filled) * self.bval
        else:
            tensors = _random_tensors(prepared.s0.size, np.random.default_rng(seed))
        return to_factors(tensors, _LEAST_EIGENVALUE).astype(np.float32)


def iterates(objective: TensorObjective, start: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the factors after each iteration."""
    return descend(objective, start, objective.preconditioner, shorten_step)


def fit_slices(
    problem: Problem, penalty: Penalty, new_rule: Callable[[], StoppingRule], settings: MBSettings, compute: Compute
) -> TensorFit:
    """Fit each slice on its own, with a fresh stopping rule unless the settings give the number of iterations."""
    kspace, signal = problem.kspace, problem.levels.signal
    tensors = np.zeros((*kspace.shape, 6), np.float32)
    s0, weighted_mean = np.zeros(kspace.shape, np.float32), np.zeros(kspace.shape, np.float32)
    kept = tuple(map(central, kspace.shape[:2], (len(kspace.sampling.readout), kspace.sampling.lines.shape[2])))

    def fit_slice(index: int, _: int) -> tuple[int, bool, bool]:
        prepared = problem.prepare(index)
        objective = problem.objective(prepared, penalty)
        start = problem.start(prepared, settings.random_start)
        factors, count, converged = _minimise(objective, start, new_rule(), settings.kspace_iterations)
        fitted = to_tensors(factors).reshape(*prepared.s0.shape, 6) * (prepared.s0 > 0)[..., None]
        tensors[:, :, index] = fitted[kept] / problem.bval
        s0[:, :, index] = prepared.s0[kept] * signal
        weighted_mean[:, :, index] = objective.images.mean(axis=0)[kept] * signal
        return count, converged, prepared.rough_phase

    outcomes = compute.map_chunks(fit_slice, kspace.shape[2], chunk=1, label="slices")
    counts, converged, rough = zip(*outcomes, strict=True)
    warnings = kspace.warnings + kspace.sampling.warnings(kspace.n_coils) + _rough_phase_warning(rough)
    estimates = _describe(problem) | {"Lambda": penalty.weight * signal, "Iterations": list(counts)}
    fit = TensorFit(tensors, s0, weighted_mean, kspace.affine, np.array(converged), estimates, warnings)
    if kspace.table_warnings is None or (scan := modelled_scan(fit, problem.bval)) is None:
        return fit
    return replace(fit, warnings=warnings + kspace.table_warnings(scan))


def _minimise(
    objective: TensorObjective, start: np.ndarray, rule: StoppingRule, iterations: int | None
) -> tuple[np.ndarray, int, bool]:
    """Return the last factors, the number of iterations, and whether something other than the cap ended them."""
    factors, count = start, 0
    for count, factors in enumerate(iterates(objective, start), 1):
        if count == iterations if iterations else rule(objective):
            break
        if count == MAX_ITERATIONS and not iterations:
            return factors, count, False
    return factors, count, True


def _rough_phase_warning(rough: tuple[bool, ...]) -> tuple[str, ...]:
    if not any(rough):
        return ()
    return (
        f"In {sum(rough)} of {len(rough)} slices, images with a smooth phase leave a residual far above the noise, so "
        "the tensors there may be wrong. The usual causes are too few central lines, motion between shots, and "
        "reference lines that do not match the images.",
    )


def _random_tensors(count: int, generator: np.random.Generator) -> np.ndarray:
    axes, _ = np.linalg.qr(generator.normal(size=(count, 3, 3)))
    return from_matrices((axes * generator.uniform(*_RANDOM_EIGENVALUES, (count, 1, 3))) @ axes.mT)


def _describe(problem: Problem) -> dict[str, Any]:
    return {
        "NoiseSigma": problem.levels.sigma,
        "NoiseSource": problem.levels.source,
        "WeightedSignal": problem.levels.signal,
        "Acceleration": round(problem.kspace.sampling.acceleration, 3),
        "Coils": problem.kspace.n_coils,
    }
