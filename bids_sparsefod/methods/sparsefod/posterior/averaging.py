"""From the sparse fit to the FOD, its peaks, the tissue fractions and the density."""

from dataclasses import replace

import numpy as np

from bids_sparsefod.methods.sparsefod.density import (
    estimate_density,
    implausible_density,
    measure_signals,
    white_matter_density,
)
from bids_sparsefod.methods.sparsefod.networks.declaration import PEAK
from bids_sparsefod.methods.sparsefod.networks.weights import TrainedWeights
from bids_sparsefod.methods.sparsefod.posterior.evidence import (
    BASIS,
    DEGREES,
    N_AXES,
    TO_HARMONICS,
    Evidence,
    gather_evidence,
)
from bids_sparsefod.methods.sparsefod.posterior.lobes import Lobes, choose_mixture, split_lobes
from bids_sparsefod.methods.sparsefod.posterior.peak_classifier import LEAST_LOG_ODDS, lobe_features, sparse_weights
from bids_sparsefod.methods.sparsefod.posterior.rounds import posterior_mean, survey_scan
from bids_sparsefod.methods.sparsefod.posterior.tissue import least_mean, share_remainder
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.peaks import MAX_PEAKS
from bids_sparsefod.model.harmonics import degree_gains, lobe_taper
from bids_sparsefod.model.rician import signal_from_mean
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.solvers.kernels.compute import Compute

_LOBE_TAPER = 0.3  # of the written FOD's, so that close lobes stay apart
_LOBE_BASIS = (BASIS * lobe_taper() ** _LOBE_TAPER * (DEGREES > 0)).T.astype(np.float32)
_SHARP_ODDS = 0.6  # logarithm, in favour of a sparse fibre where the sparse fit's model holds
_SPARSE_SHARE = 0.5  # of a peak's length; the mean alone would shrink every fibre that is in doubt
_CHUNK = 4096  # voxels
_MOST_SIGNAL = 1.5  # of a bundle's; a weighted signal beyond this comes of a b=0 that is noise or artefact


def average_fibres(
    scan: MaskedScan, calibration: Calibration, sparse: FibreFit, trained: TrainedWeights, compute: Compute
) -> FibreFit:
    """Return the fit whose ``harmonics`` are the mean FOD, and whose spikes are its peaks."""
    fit, least_fraction = _fit_in_fractions(scan, calibration, sparse, trained, compute)
    assert fit.harmonics is not None
    signals = measure_signals(scan, calibration, fit.harmonics, least_fraction, compute)
    density = estimate_density(scan, calibration, signals, least_fraction)
    white = white_matter_density(density, calibration)
    source = "anisotropy" if calibration.contrast is None else "anisotropy and contrast"
    of_density = {"DensityFrom": source, "WhiteMatterDensity": white, "GreyMatterLevel": 0}
    return replace(
        fit,
        densities=density.compartments,
        lobe_scale=density.lobe_scale,
        estimates=sparse.estimates | {"WeightsDigest": trained.digest} | of_density,
        warnings=implausible_density(white),
    )


def _fit_in_fractions(
    scan: MaskedScan, calibration: Calibration, sparse: FibreFit, trained: TrainedWeights, compute: Compute
) -> tuple[FibreFit, np.ndarray]:
    """Return the fit without its density, and the (n_voxels,) shares of b=0 that keep its FODs positive."""
    response, n_voxels = calibration.response, len(scan)
    evidence = gather_evidence(scan, calibration, sparse, compute)
    chunks = survey_scan(evidence, trained.arrays, compute)
    # The rounds and the lobes set the peak memory, so each starts without what it does not read.
    evidence = evidence._replace(explained=np.empty(0))
    fods, features = posterior_mean(evidence, trained.arrays, compute, chunks)
    del chunks
    bvals, noise = scan.acquisition.shell_bvals, calibration.noise_levels(n_voxels)
    fibre_means = degree_gains(response.bundle, bvals)[:, 0]
    harmonics, axes = np.empty((n_voxels, len(DEGREES)), "f4"), np.empty((n_voxels, MAX_PEAKS, 3), "f4")
    lengths, cones = np.zeros((2, n_voxels, MAX_PEAKS), np.float32)
    isotropic, corrections = np.empty((2, n_voxels, 2), np.float32)
    least_fraction = np.empty(n_voxels, np.float32)
    favour = _SHARP_ODDS * choose_mixture(evidence.scan_features["fanning"].item()).anchor

    def finish(start: int, stop: int) -> None:
        rows = slice(start, stop)
        series, mean, lobes = find_lobes(fods, evidence, rows)
        scale = np.minimum(evidence.to_fraction[rows], _MOST_SIGNAL)
        least_fraction[rows] = mean * scale
        fibre = np.minimum(least_fraction[rows], 1)
        harmonics[rows] = series * (scale[:, None] / (4 * np.pi))
        harmonics[rows, 0] = fibre / np.sqrt(4 * np.pi)

        shells = np.column_stack([scan.signal[rows, shell].mean(axis=1) for shell in scan.acquisition.shells])
        shells = signal_from_mean(shells, noise[rows, None]) / scan.s0[rows, None] - np.outer(fibre, fibre_means)
        isotropic[rows], corrections[rows] = share_remainder(1 - fibre, shells, bvals, response)

        verdicts = PEAK(trained.arrays, PEAK.inputs(lobe_features(lobes, evidence, features, rows), np), np)
        present = lobes.masses > 0
        log_odds = verdicts["log_odds"][0] + favour * (sparse_weights(evidence.spikes[rows], lobes)[present] > 0)
        axes[rows], lengths[rows] = lobes.axes, fibre[:, None] * _shares(lobes, evidence, rows)
        lengths[rows][present] *= log_odds > LEAST_LOG_ODDS
        cones[rows][present] = np.minimum(np.exp(verdicts["log_cone"][0]), 90)

    compute.map_chunks(finish, n_voxels, chunk=_CHUNK)
    kept = lengths > 0
    fit = FibreFit(
        offsets=np.r_[0, np.cumsum(kept.sum(axis=1), dtype=np.int64)],
        axes=axes[kept],
        weights=lengths[kept],
        isotropic=isotropic,
        converged=sparse.converged,
        resolved=True,
        uncertainty=cones[kept],
        harmonics=harmonics,
        corrections=corrections,
    )
    return fit, least_fraction


def find_lobes(fods: np.ndarray, evidence: Evidence, rows: slice) -> tuple[np.ndarray, np.ndarray, Lobes]:
    """Return the harmonics of the FODs ``rows``, the mean that each needs to be positive, and their lobes."""
    series = fods[rows] @ TO_HARMONICS.T.astype(np.float32)
    mean = least_mean(series)
    values = series @ _LOBE_BASIS
    floor = np.partition(values, N_AXES // 2, axis=1)[:, : N_AXES // 2].mean(axis=1, keepdims=True)
    mixture = choose_mixture(evidence.scan_features["fanning"].item())
    return series, mean, split_lobes(np.maximum(values - floor, 0), evidence.spikes[rows], mixture)


def _shares(lobes: Lobes, evidence: Evidence, rows: slice) -> np.ndarray:
    """Return each lobe's share of its voxel's fibres."""
    parts = lobes.masses, sparse_weights(evidence.spikes[rows], lobes) * (lobes.masses > 0)
    mean, sparse = (part / np.maximum(part.sum(axis=1, keepdims=True), np.finfo("f4").tiny) for part in parts)
    return mean + _SPARSE_SHARE * (sparse - mean) * sparse.any(axis=1, keepdims=True)
