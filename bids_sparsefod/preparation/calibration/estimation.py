"""All that is estimated from a scan before it is fitted."""

from dataclasses import replace

import numpy as np

from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.notes import note
from bids_sparsefod.model.rician import signal_from_mean
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.model.tensor import eigenvalues
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.preparation.calibration.foreground import find_foreground
from bids_sparsefod.preparation.calibration.noise import choose_noise
from bids_sparsefod.preparation.calibration.plausibility import impossible_response, other_protocol
from bids_sparsefod.preparation.calibration.shading import shading_positions
from bids_sparsefod.preparation.calibration.single_fibres import (
    LEAST_SIGNAL,
    Voxels,
    estimate_response,
    measure_fanning,
    sample_voxels,
)
from bids_sparsefod.preparation.calibration.tissues import Sample, calibrate_tissues
from bids_sparsefod.preparation.resolution.detection import find_lattice
from bids_sparsefod.preparation.resolution.lattice import Regridding
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_BLUNTEST_BUNDLE = 0.5  # of the response's anisotropy; a mask whose best voxels have less holds no bundle

_INTERPOLATED = note(
    "The scan holds no detail finer than {} of its voxels, as after interpolation or strong smoothing. "
    "Noise and neighbours were taken at that resolution."
)
_NO_SINGLE_FIBRES = (
    "No voxel looks like a single fibre, so the response is only a guess. Use a larger mask, or give --response."
)


def calibrate(
    scan: MaskedScan,
    *,
    response: Response | None = None,
    noise: float | np.ndarray | None = None,
    compute: Compute = SERIAL,
) -> Calibration:
    """Estimate the acquired grid, the tissues and, unless they are given, the response and the noise.

    ``noise`` is the raw scan's level in intensity units: one, or (n_voxels,).
    """
    if (lattice := find_lattice(scan)) is None:
        return _calibrate_foreground(scan, response, noise, compute)
    regridding = Regridding(lattice, scan.mask)
    if isinstance(noise, np.ndarray):
        noise = np.maximum(regridding.to_coarse(noise), noise.min())
    coarse = regridding.coarse_scan(scan, compute)
    if scan.stretch is not None:
        stretch = scan.stretch[scan.mask]
        coarse = replace(coarse, stretch=unmask(np.maximum(regridding.to_coarse(stretch), stretch.min()), coarse.mask))
    found = _calibrate_foreground(coarse, response, noise, compute)
    profile = regridding.to_fine(found.noise_levels(len(coarse)) / found.sigma)
    factors = " x ".join(f"{factor:.3g}" for factor in lattice.factors)
    return replace(found, lattice=lattice, profile=profile, warnings=(*found.warnings, _INTERPOLATED.format(factors)))


def _calibrate_foreground(
    scan: MaskedScan, response: Response | None, level: float | np.ndarray | None, compute: Compute
) -> Calibration:
    if (brain := find_foreground(scan)).all():
        return _calibrate(scan, response, level, compute)
    found = _calibrate(scan.within(brain), response, level[brain] if isinstance(level, np.ndarray) else level, compute)
    profile = np.full(len(scan), 1 if level is None else level / found.sigma, np.float32)
    profile[brain] = found.profile
    return replace(found, profile=profile, white_rows=np.flatnonzero(brain)[found.white_rows])


def _calibrate(
    scan: MaskedScan, response: Response | None, level: float | np.ndarray | None, compute: Compute
) -> Calibration:
    noise, warnings = choose_noise(scan, level, compute)
    levels = noise.sigma * noise.profile
    voxels, purest = sample_voxels(scan, levels, compute)
    rows, signal, acquisition, tensors, single, _ = voxels
    bvals = tuple(acquisition.shell_bvals.round(1).tolist())
    fanning, given = measure_fanning(tensors[single]), response is not None
    if response is None:
        response, guessed = estimate_response(voxels, purest, fanning)
        warnings += [_NO_SINGLE_FIBRES] if guessed else []
    warnings += impossible_response(response, given=given) + other_protocol(response, bvals)
    white, contrast = calibrate_tissues(_tissue_sample(scan, levels, voxels, purest, response), response.contrast)
    return Calibration(
        response if given else replace(response, fanning=fanning, contrast=contrast, bvals=bvals),
        noise.sigma,
        float(np.median(signal[single, 0])),
        0 if given else len(single),
        tuple(warnings),
        fanning if response.fanning is None else response.fanning,
        noise.profile,
        noise_correction=noise.correction,
        voxel_size=tuple(np.linalg.norm(scan.affine[:3, :3], axis=0).tolist()),
        white_rows=rows[white],
        contrast=contrast,
    )


def _tissue_sample(scan: MaskedScan, noise: np.ndarray, voxels: Voxels, purest: Voxels, response: Response) -> Sample:
    rows, _, acquisition, tensors, single, _ = voxels
    (unweighted, weighted), of_purest = _levels(voxels) * noise[rows], _levels(purest)
    spread, expected = eigenvalues(tensors).std(axis=1), np.std([response.axial, response.radial, response.radial])
    bundle = max(np.median(spread[single]), _BLUNTEST_BUNDLE * expected)
    bval = float(acquisition.bvals[acquisition.strongest].mean())
    attenuation = float(np.median(of_purest[1] / of_purest[0]))
    return Sample(shading_positions(scan, rows), unweighted, weighted, bval, spread / bundle, attenuation)


def _levels(voxels: Voxels) -> np.ndarray:
    """Return the (2, n) b=0 signal and mean of the strongest volumes, in units of the noise and free of its floor."""
    means = np.array([voxels.signal[:, 0], voxels.signal[:, voxels.acquisition.strongest].mean(axis=1)])
    return np.maximum(signal_from_mean(means, voxels.floor), LEAST_SIGNAL)
