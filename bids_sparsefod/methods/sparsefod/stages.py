"""The default method's steps: a sparse seed, the posterior mean FOD, its peaks, and the density."""

from dataclasses import replace

import numpy as np

from bids_sparsefod.methods.acquired_grid import on_acquired_grid
from bids_sparsefod.methods.sparsefod.axes import DEGREES, TO_HARMONICS
from bids_sparsefod.methods.sparsefod.density import (
    estimate_density,
    implausible_density,
    measure_signals,
    white_matter_density,
)
from bids_sparsefod.methods.sparsefod.networks.layers import Weights
from bids_sparsefod.methods.sparsefod.networks.weights import load_weights
from bids_sparsefod.methods.sparsefod.posterior.evidence import gather_evidence
from bids_sparsefod.methods.sparsefod.posterior.lobes import find_lobes, judge_lobes, take_voxels
from bids_sparsefod.methods.sparsefod.posterior.rounds import posterior_mean, survey_scan
from bids_sparsefod.methods.sparsefod.posterior.tissue import least_mean, share_remainder
from bids_sparsefod.methods.sparsefod.seed import RECIPE, Recipe
from bids_sparsefod.methods.sparsefod.settings import SparseFODSettings
from bids_sparsefod.model.fibres.dictionary import Dictionary
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.peaks import MAX_PEAKS
from bids_sparsefod.model.harmonics import degree_gains
from bids_sparsefod.model.rician import signal_from_mean
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.preparation.calibration.pooling import TOLERANCE, Pooling
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_CHUNK = 4096  # voxels
_MOST_SIGNAL = 1.5  # of a bundle's; a weighted signal beyond this comes of a b=0 that is noise or artefact


@on_acquired_grid
def fit(
    scan: MaskedScan,
    calibration: Calibration,
    dictionary: Dictionary,
    settings: SparseFODSettings,
    compute: Compute = SERIAL,
) -> FibreFit:
    """Return each voxel's FOD, density and tissue fractions, and its distinct fibres with their uncertainty."""
    trained, noise = load_weights(settings.weights), calibration.noise_levels(len(scan))
    pooling = Pooling(scan, noise, None, TOLERANCE, compute)
    fibres, least_fraction = fit_fibres(scan, calibration, pooling, trained.arrays, compute)
    assert fibres.harmonics is not None
    signals = measure_signals(scan, calibration, pooling, fibres.harmonics, least_fraction, compute)
    density = estimate_density(scan, calibration, signals, least_fraction)
    white = white_matter_density(density, calibration)
    estimates = {
        "Fanning": calibration.fanning,
        "MedianPooledVoxels": float(np.median(pooling.counts)),
        "WeightsDigest": trained.digest,
        "DensityFrom": "anisotropy" if calibration.contrast is None else "anisotropy and contrast",
        "WhiteMatterDensity": white,
        "GreyMatterLevel": 0,
    }
    return replace(
        fibres,
        densities=density.compartments,
        lobe_scale=density.lobe_scale,
        pooled_s0=pooling.average(scan.s0[:, None])[:, 0],
        estimates=estimates,
        warnings=implausible_density(white),
    )


def fit_fibres(
    scan: MaskedScan,
    calibration: Calibration,
    pooling: Pooling,
    weights: Weights,
    compute: Compute,
    recipe: Recipe = RECIPE,
) -> tuple[FibreFit, np.ndarray]:
    """Return the fit without its density, and the (n_voxels,) shares of b=0 that keep its FODs positive."""
    response, n_voxels = calibration.response, len(scan)
    evidence = gather_evidence(scan, calibration, pooling, compute, recipe)
    chunks = survey_scan(evidence, weights, compute)
    # The rounds and the lobes set the peak memory, so each starts without what it does not read.
    evidence = evidence._replace(explained=np.empty(0))
    fods, features = posterior_mean(evidence, weights, compute, chunks)
    del chunks
    bvals, floor = scan.acquisition.shell_bvals, scan.floor * calibration.noise_levels(n_voxels)
    fibre_means = degree_gains(response.bundle, bvals)[:, 0]
    harmonics, axes = np.empty((n_voxels, len(DEGREES)), "f4"), np.empty((n_voxels, MAX_PEAKS, 3), "f4")
    lengths, cones = np.empty((2, n_voxels, MAX_PEAKS), np.float32)
    isotropic, corrections = np.empty((2, n_voxels, 2), np.float32)
    least_fraction = np.empty(n_voxels, np.float32)

    def finish(start: int, stop: int) -> None:
        rows = slice(start, stop)
        series = fods[rows] @ TO_HARMONICS.T.astype(np.float32)
        scale = np.minimum(evidence.to_fraction[rows], _MOST_SIGNAL)
        least_fraction[rows] = least_mean(series) * scale
        fibre = np.minimum(least_fraction[rows], 1)
        harmonics[rows] = series * (scale[:, None] / (4 * np.pi))
        harmonics[rows, 0] = fibre / np.sqrt(4 * np.pi)

        shells = np.column_stack([scan.signal[rows, shell].mean(axis=1) for shell in scan.acquisition.shells])
        shells = signal_from_mean(shells, floor[rows, None]) / scan.s0[rows, None] - np.outer(fibre, fibre_means)
        isotropic[rows], corrections[rows] = share_remainder(1 - fibre, shells, bvals, response)

        voxels = take_voxels(fods, features, evidence, rows)
        lobes = find_lobes(voxels, weights)
        shares, cones[rows] = judge_lobes(lobes, voxels, weights)
        axes[rows], lengths[rows] = lobes.axes, fibre[:, None] * shares

    compute.map_chunks(finish, n_voxels, chunk=_CHUNK)
    kept = lengths > 0
    fibres = FibreFit(
        offsets=np.r_[0, np.cumsum(kept.sum(axis=1), dtype=np.int64)],
        axes=axes[kept],
        weights=lengths[kept],
        isotropic=isotropic,
        converged=np.ones(n_voxels, bool),  # Every step is taken a fixed number of times.
        resolved=True,
        uncertainty=cones[kept],
        harmonics=harmonics,
        corrections=corrections,
    )
    return fibres, least_fraction
