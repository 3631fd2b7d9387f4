"""The voxels that look most like one fibre, and the response that they show.

All is measured on pooled signals, because at low SNR the most anisotropic raw voxels are merely the noisiest.
"""

from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bids_sparsefod.model.fibres.response import Response, WhiteMatter
from bids_sparsefod.model.rician import rician_mean, signal_from_mean
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.scan.neighbours import neighbourhood, spread_rows
from bids_sparsefod.model.tensor import eigenvalues, fit_tensors, fractional_anisotropy, principal_direction
from bids_sparsefod.preparation.calibration.pooling import pool
from bids_sparsefod.preparation.calibration.white_matter import fit_white_matter
from bids_sparsefod.solvers.kernels.compute import Compute

_SAMPLE = 12000  # voxels
_POOLING_TOLERANCE = 4.0  # Wider than for a fit: a little blur matters less here than noise does.
_DIM = 0.25  # of the median b=0; darker voxels are bone, air or artefact
_BEST_SHARE, _MOST_SHARE = 0.01, 0.1
_WHITE_MATTER_SHARE = 0.004  # about 300 voxels of a whole brain, mostly of the callosum
_NEARLY_BEST = 0.6  # of the linearity of the best voxels
_FEWEST_VOXELS = 20
_DIFFUSIVITY_RANGE = (1e-6, 5e-3)  # mm^2/s
_LEAST_ANISOTROPY = 1.1  # axial over radial
_MOST_NEGATIVE = 0.05  # eigenvalue, of the tensor's norm
_GAUSS_NEWTON_STEPS = 10
_GREY_RANGE = (0.5, 1.0)  # of the fibre's mean diffusivity
_GREY_PERCENTILE = 30
_RAYLEIGH_MEDIAN = np.sqrt(2 * np.log(2))
_FANS_TO_CROSSINGS = (0.2, 0.24)  # rad^2. A brain's best bundles fan by 0.1 to 0.18, and clear crossings by more.
LEAST_SIGNAL = 0.5  # of the noise, so that there is a logarithm


class Voxels(NamedTuple):
    """Some ``rows`` of a scan. ``single`` and ``purest`` are indices into them, the most like one fibre first."""

    rows: np.ndarray
    signal: np.ndarray  # (n, n_volumes) pooled magnitudes in units of the noise, the mean b=0 first
    acquisition: Acquisition
    tensors: np.ndarray
    single: np.ndarray
    purest: np.ndarray


def sample_voxels(scan: MaskedScan, noise: np.ndarray, compute: Compute) -> Voxels:
    """Return voxels from all over the mask, given each voxel's noise level."""
    rows = spread_rows(scan, _SAMPLE)
    rows = rows[scan.s0[rows] >= _DIM * np.median(scan.s0[rows])]
    pooled = pool(scan, noise, rows=rows, tolerance=_POOLING_TOLERANCE, compute=compute)
    acquisition, signal = pooled.acquisition, pooled.signal[:, : len(pooled.acquisition)].astype(float)
    tensors = fit_tensors(np.maximum(signal_from_mean(signal, 1.0), LEAST_SIGNAL), acquisition)
    single = _single_fibre_voxels(tensors, _surrounding_tensors(scan, rows, compute))
    purest = single[: max(int(_WHITE_MATTER_SHARE * len(rows)), _FEWEST_VOXELS)]
    return Voxels(rows, signal, acquisition, tensors, single, purest)


def estimate_response(voxels: Voxels, fanning: float) -> tuple[Response, bool]:
    """Return the response, and whether it is only a guess. Voxels that fan widely are taken for crossings."""
    _, signal, acquisition, tensors, single, purest = voxels
    crossed = float(np.interp(fanning, _FANS_TO_CROSSINGS, (0, 1)))
    guesses = _fit_fibre(signal[single], tensors[single], acquisition), _fibre_of_crossings(tensors[single])
    axial, radial = np.average(guesses, axis=0, weights=(1 - crossed, crossed)).tolist()
    fibre = Response.of_fibre(max(axial, _LEAST_ANISOTROPY * radial), radial)
    response = _with_grey(fibre, signal, tensors, acquisition)
    if crossed == 1 or axial < _LEAST_ANISOTROPY * radial:
        return response, True
    bundle = fit_white_matter(signal[purest], principal_direction(tensors[purest]), acquisition, response)
    blend = np.average([astuple(bundle), astuple(response.bundle)], axis=0, weights=(1 - crossed, crossed))
    return replace(response, white_matter=WhiteMatter(*blend.tolist())), crossed > 0.5


def _surrounding_tensors(scan: MaskedScan, rows: np.ndarray, compute: Compute) -> np.ndarray:
    """Fit the sum of each voxel's neighbours, whose noise is independent of its own. A lone voxel stands for itself."""
    neighbours, _ = neighbourhood(scan, rows)
    members = np.column_stack([np.where((neighbours < 0).all(axis=1), rows, -1), neighbours])

    def fit(start: int, stop: int) -> np.ndarray:
        present = members[start:stop] >= 0
        edges = np.r_[0, np.cumsum(present.sum(axis=1))]
        ones = np.ones(edges[-1], np.float32)
        summing = csr_array((ones, members[start:stop][present], edges), (stop - start, len(scan)))
        return fit_tensors(summing @ scan.signal, scan.acquisition, weighted=False)

    return np.concatenate(compute.map_chunks(fit, len(rows), chunk=_SAMPLE // 4))


def _single_fibre_voxels(tensors: np.ndarray, surrounding: np.ndarray) -> np.ndarray:
    """Return the indices of the most linear tensors that their surroundings bear out.

    The cut-off is relative to the best voxels, so it suits any anisotropy and any share of white matter in the mask.
    """
    agreement = np.sum(principal_direction(tensors) * principal_direction(surrounding), axis=1) ** 2
    linearity = np.minimum(_linearity(tensors), 2 * agreement * _linearity(surrounding))
    order = np.argsort(-linearity, kind="stable")
    nearly_best = np.count_nonzero(linearity >= _NEARLY_BEST * linearity[order[int(_BEST_SHARE * len(order) / 2)]])
    return order[: min(nearly_best, max(int(_MOST_SHARE * len(order)), _FEWEST_VOXELS))]


def _linearity(tensors: np.ndarray) -> np.ndarray:
    """Return Westin's linear measure; zero where an eigenvalue is so negative that the tensor is not tissue."""
    values = eigenvalues(tensors)
    size = np.maximum(np.linalg.norm(values, axis=1), np.finfo(float).tiny)
    return (values[:, 0] - values[:, 1]) / size * (values[:, 2] > -_MOST_NEGATIVE * size)


def _fit_fibre(signal: np.ndarray, tensors: np.ndarray, acquisition: Acquisition) -> tuple[float, float]:
    """Return the axial and radial diffusivity that best explain single-fibre magnitudes, in units of the noise."""
    along = (principal_direction(tensors) @ acquisition.directions.T) ** 2
    design = acquisition.bvals[:, None] * np.stack([along, 1 - along], axis=-1)
    values = np.median(eigenvalues(tensors), axis=0)
    diffusivities = np.clip([values[0], values[1:].mean()], *_DIFFUSIVITY_RANGE)
    s0 = signal[:, :1]
    for _ in range(_GAUSS_NEWTON_STEPS):
        clean = s0 * np.exp(-design @ diffusivities)
        mean = rician_mean(clean, 1.0)
        jacobian = -design * (clean**2 / mean / s0)[..., None]
        step = np.linalg.lstsq(jacobian.reshape(-1, 2), ((signal - mean) / s0).ravel())[0]
        diffusivities = np.clip(diffusivities + step, *_DIFFUSIVITY_RANGE)
    return float(diffusivities[0]), float(diffusivities[1])


def _fibre_of_crossings(tensors: np.ndarray) -> tuple[float, float]:
    """Return the axial and radial diffusivity of fibres that cross in a plane: its normal is across them all."""
    first, second, third = np.clip(np.median(eigenvalues(tensors), axis=0), *_DIFFUSIVITY_RANGE)
    return float(min(first + second - third, _DIFFUSIVITY_RANGE[1])), float(third)


def _with_grey(response: Response, signal: np.ndarray, tensors: np.ndarray, acquisition: Acquisition) -> Response:
    """Make the grey-matter-like atom as bright as isotropic tissue, or else it would take fibres to explain that."""
    anisotropy = fractional_anisotropy(tensors)
    isotropic = signal[anisotropy <= np.median(anisotropy)]
    top = acquisition.shells[-1]
    attenuation = signal_from_mean(isotropic[:, top].mean(axis=1), 1.0) / isotropic[:, 0]
    diffusivity = -np.log(max(np.percentile(attenuation, 100 - _GREY_PERCENTILE), 1e-6)) / acquisition.shell_bvals[-1]
    return replace(response, grey=float(np.clip(diffusivity, *np.multiply(_GREY_RANGE, response.grey))))


def measure_fanning(tensors: np.ndarray) -> float:
    """Return the median fan in rad^2. It raises one radial diffusivity by that times the anisotropy."""
    first, second, third = eigenvalues(tensors).T
    planarity = (second - third) / np.maximum(first - (second + third) / 2, np.finfo(float).tiny)
    return float(np.median(planarity) / _RAYLEIGH_MEDIAN)
