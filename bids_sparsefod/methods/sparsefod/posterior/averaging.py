"""From the sparse fit to the FOD, its peaks the tissue fractions and the density."""

import functools
import json
from importlib import resources

import numpy as np

from bids_sparsefod.methods.sparsefod.density import compartments, lobe_gains, measure_signals
from bids_sparsefod.methods.sparsefod.posterior.doubt import LEAST_ODDS, describe_lobes, judge, sparse_weights
from bids_sparsefod.methods.sparsefod.posterior.evidence import (
    BASIS,
    DEGREES,
    FANNING,
    N_AXES,
    TO_HARMONICS,
    Evidence,
    gather_evidence,
)
from bids_sparsefod.methods.sparsefod.posterior.lobes import Lobes, choose_mixture, split_lobes
from bids_sparsefod.methods.sparsefod.posterior.rounds import posterior_mean
from bids_sparsefod.methods.sparsefod.posterior.tissue import least_mean, share_remainder
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.peaks import MAX_PEAKS
from bids_sparsefod.model.harmonics import degree_gains, lobe_taper
from bids_sparsefod.model.rician import signal_from_mean
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.solvers.kernels.compute import Compute

_LOBE_BASIS = (BASIS * lobe_taper() ** 0.3 * (DEGREES > 0)).T.astype(np.float32)
_SHARP_ODDS = 0.6  # logarithm, in favour of a sparse fibre where the sparse fit's model holds
_SPARSE_SHARE = 0.5  # of a peak's length; the mean alone would shrink every fibre that is in doubt
_CHUNK = 4096  # voxels
_MOST_SIGNAL = 1.5  # of a bundle's; a weighted signal beyond this comes of a b=0 that is noise or artefact


@functools.cache
def shipped_constants() -> dict[str, np.ndarray]:
    """Return the fitted constants, which ``training/fit_constants.py`` makes."""
    text = resources.files(__package__).joinpath("constants.json").read_text(encoding="ascii")
    return {name: np.array(values, np.float32) for name, values in json.loads(text).items()}


def average_fibres(
    scan: MaskedScan,
    calibration: Calibration,
    sparse: FibreFit,
    compute: Compute,
    constants: dict[str, np.ndarray] | None = None,
) -> FibreFit:
    """Return the fit whose ``harmonics`` are the mean FOD, and whose spikes are its peaks."""
    constants, response, n_voxels = constants or shipped_constants(), calibration.response, len(scan)
    evidence = gather_evidence(scan, calibration, sparse, compute)
    fods = posterior_mean(evidence, constants, compute)
    bvals, noise = scan.acquisition.shell_bvals, calibration.noise_levels(n_voxels)
    fibre_means = degree_gains(response.bundle, bvals)[:, 0]
    harmonics, peaks = np.empty((n_voxels, len(DEGREES)), "f4"), np.zeros((n_voxels, MAX_PEAKS, 5), "f4")
    isotropic, corrections = np.empty((2, n_voxels, 2), np.float32)
    least_fraction = np.empty(n_voxels, np.float32)
    favour = _SHARP_ODDS * choose_mixture(evidence.scan_traits[FANNING]).anchor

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

        odds, log_cones = judge(describe_lobes(lobes, evidence, rows), constants)
        found, present = peaks[rows], lobes.masses > 0
        found[..., :3], found[..., 3] = lobes.axes, fibre[:, None] * _shares(lobes, evidence, rows)
        found[present, 3] *= odds + favour * (sparse_weights(evidence.spikes[rows], lobes)[present] > 0) > LEAST_ODDS
        found[present, 4] = np.minimum(np.exp(log_cones), 90)

    compute.map_chunks(finish, n_voxels, chunk=_CHUNK)
    signals = measure_signals(scan, calibration, harmonics, least_fraction, compute)
    densities = compartments(signals, calibration)
    source = "anisotropy" if calibration.contrast is None else "anisotropy and contrast"
    kept = peaks[..., 3] > 0
    axes, weights, uncertainty = peaks[kept, :3], peaks[kept, 3], peaks[kept, 4]
    return FibreFit(
        offsets=np.r_[0, np.cumsum(kept.sum(axis=1), dtype=np.int64)],
        axes=axes,
        weights=weights,
        isotropic=isotropic,
        converged=sparse.converged,
        resolved=True,
        uncertainty=uncertainty,
        harmonics=harmonics,
        corrections=corrections,
        densities=densities,
        lobe_gains=lobe_gains(signals, densities[:, 0], least_fraction),
        estimates=sparse.estimates | {"DensityFrom": source, "GreyMatterLevel": 0},
    )


def find_lobes(fods: np.ndarray, evidence: Evidence, rows: slice) -> tuple[np.ndarray, np.ndarray, Lobes]:
    """Return the harmonics of the FODs ``rows``, the mean that each needs to be positive, and their lobes."""
    series = fods[rows] @ TO_HARMONICS.T.astype(np.float32)
    mean = least_mean(series)
    values = series @ _LOBE_BASIS
    floor = np.partition(values, N_AXES // 2, axis=1)[:, : N_AXES // 2].mean(axis=1, keepdims=True)
    mixture = choose_mixture(evidence.scan_traits[FANNING])
    return series, mean, split_lobes(np.maximum(values - floor, 0), evidence.spikes[rows], mixture)


def _shares(lobes: Lobes, evidence: Evidence, rows: slice) -> np.ndarray:
    """Return each lobe's share of its voxel's fibres."""
    parts = lobes.masses, sparse_weights(evidence.spikes[rows], lobes) * (lobes.masses > 0)
    mean, sparse = (part / np.maximum(part.sum(axis=1, keepdims=True), 1e-9) for part in parts)
    return mean + _SPARSE_SHARE * (sparse - mean) * sparse.any(axis=1, keepdims=True)
