"""The default method's two stages: a few sharp fibres in each voxel, then the mean FOD that they lead to."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bids_sparsefod.methods.acquired_grid import on_acquired_grid
from bids_sparsefod.methods.sparsefod.continuity import build_stencil
from bids_sparsefod.methods.sparsefod.first_guess import first_guess
from bids_sparsefod.methods.sparsefod.networks.weights import load_weights
from bids_sparsefod.methods.sparsefod.posterior.averaging import average_fibres
from bids_sparsefod.methods.sparsefod.priors import Priors
from bids_sparsefod.methods.sparsefod.refinement import Problem
from bids_sparsefod.methods.sparsefod.selection import Data, build_search, sweep
from bids_sparsefod.methods.sparsefod.settings import SparseFODSettings
from bids_sparsefod.methods.sparsefod.signal_model import SignalModel, build_signal_model
from bids_sparsefod.methods.sparsefod.voxel import MAX_FIBRES, new_workspace
from bids_sparsefod.model.fibres.dictionary import Dictionary
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.rician import signal_from_mean
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.preparation.calibration.pooling import TOLERANCE, Pooling
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_THOROUGH_UP_TO = 10  # directions
_LEAST_TISSUE = 0.3  # of the b=0 signal; in free water, a share of the little that is left would be mere noise


@dataclass(frozen=True)
class Recipe:
    """The sparse fit's ingredients. They are not settings: the benchmark varies them to show what each contributes."""

    pooling_tolerance: float | None = TOLERANCE
    reweightings: int = 1
    grid_tolerance: float = 0.01
    sweeps: int = 2
    priors: Priors = field(default_factory=Priors)


THOROUGH = Recipe(reweightings=2, grid_tolerance=3e-4, sweeps=4)


def choose_recipe(acquisition: Acquisition) -> Recipe:
    """With few directions a voxel relies on its neighbours, whose news takes more passes to spread.

    Many sets of atoms then fit its signal, and only a nearly exact solve lets the penalty choose among them.
    """
    return THOROUGH if acquisition.n_axes <= _THOROUGH_UP_TO else Recipe()


@on_acquired_grid
def fit(
    scan: MaskedScan,
    calibration: Calibration,
    dictionary: Dictionary,
    settings: SparseFODSettings,
    compute: Compute = SERIAL,
) -> FibreFit:
    """Return each voxel's FOD, density and tissue fractions, and its distinct fibres with their uncertainty."""
    weights = load_weights(settings.weights)
    return average_fibres(scan, calibration, fit_sparse(scan, calibration, dictionary, compute), weights, compute)


def fit_sparse(
    scan: MaskedScan, calibration: Calibration, dictionary: Dictionary, compute: Compute, recipe: Recipe | None = None
) -> FibreFit:
    """Return each voxel's most likely set of sharp fibres."""
    recipe = recipe or choose_recipe(scan.acquisition)
    noise = calibration.noise_levels(len(scan))
    pooling = Pooling(scan, noise, None, recipe.pooling_tolerance, compute)
    dictionary = Dictionary(dictionary.axes, dictionary.atoms[pooling.volumes])
    voxels = first_guess(pooling, dictionary, recipe.reweightings, recipe.grid_tolerance, compute)

    priors = recipe.priors
    fanning = priors.fanning * max(min(calibration.fanning, priors.widest_fanning) - priors.noise_fanning, 0)
    kernel = build_signal_model(pooling.acquisition, calibration.response, priors.sharpness, fanning)
    data, problem = _describe(pooling, dictionary, priors), Problem(kernel, build_stencil(pooling.steps), priors)
    search = build_search(pooling.acquisition, calibration.response)

    def update(old: np.ndarray, new: np.ndarray, start: int, stop: int) -> None:
        signal = pooling.signal(start, stop)
        sweep(start, signal, old, new, data, problem, search, new_workspace(signal.shape[1]))

    for done in range(recipe.sweeps):
        old, voxels = voxels, np.empty_like(voxels)
        compute.map_chunks(
            partial(update, old, voxels), len(scan), label=f"Refining, sweep {done + 1} of {recipe.sweeps}"
        )
    estimates = {"Fanning": calibration.fanning, "MedianPooledVoxels": float(np.median(pooling.counts))}
    return _to_fibre_fit(voxels, noise / scan.s0, kernel, estimates)


def _describe(pooling: Pooling, dictionary: Dictionary, priors: Priors) -> Data:
    """Return each voxel's precision and amount of tissue."""
    s0, weighted = pooling.levels()
    variance = pooling.counts**-priors.pooling_gain
    variances = [
        variance / pooling.n_unweighted + (priors.s0_error * s0) ** 2,
        variance + (priors.model_error * weighted) ** 2,
    ]
    tissue = np.maximum(signal_from_mean(weighted, 1.0) / dictionary.atoms[1:, :-2].mean(), _LEAST_TISSUE * s0)
    return Data(np.column_stack(variances).astype(np.float32) ** -0.5, tissue.astype(np.float32), pooling.neighbours)


def _to_fibre_fit(
    voxels: np.ndarray, to_fraction: np.ndarray, kernel: SignalModel, estimates: dict[str, float]
) -> FibreFit:
    present = np.arange(MAX_FIBRES) < voxels["count"][:, None]
    anisotropy, mean = kernel.anisotropy * voxels["anisotropy"], kernel.mean * voxels["diffusivity"]
    diffusivities = [
        mean + 2 * anisotropy / 3,
        np.maximum(mean - anisotropy / 3, 0),
        kernel.grey * voxels["grey_diffusivity"],
    ]
    return FibreFit(
        offsets=np.r_[0, np.cumsum(voxels["count"], dtype=np.int64)],
        axes=voxels["axes"][present],
        weights=(voxels["weights"] * to_fraction[:, None])[present].astype(np.float32),
        isotropic=(np.column_stack([voxels["grey"], voxels["free"]]) * to_fraction[:, None]).astype(np.float32),
        converged=voxels["converged"] > 0,
        resolved=True,
        diffusivities=np.column_stack(diffusivities).astype(np.float32),
        estimates=estimates,
    )
