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

_SAMPLE, _SCREENED, _CHUNK = 12_000, 120_000, 4096  # voxels
_SPARE = 8  # times as many voxels pass the screen as are kept, because it is noisy
_POOLING_TOLERANCE = 4.0  # Wider than for a fit: a little blur matters less here than noise does.
_DIM = 0.25  # of the median b=0; darker voxels are bone, air or artefact
_BEST_SHARE, _MOST_SHARE = 0.01, 0.1
_PUREST_SHARE = 0.004  # about 300 voxels of a whole brain, mostly of the callosum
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
    """Some ``rows`` of a scan. ``single`` are indices into them, the most like one fibre first."""

    rows: np.ndarray
    signal: np.ndarray  # (n, n_volumes) pooled magnitudes in units of the noise, the mean b=0 first
    acquisition: Acquisition
    tensors: np.ndarray
    single: np.ndarray
    floor: float  # the scan's


def sample_voxels(scan: MaskedScan, noise: np.ndarray, compute: Compute) -> tuple[Voxels, Voxels]:
    """Return voxels from all over the mask, and its purest bundles, given each voxel's noise level.

    The sample holds too few of those bundles for a response that repeats, so many more voxels are screened for them.
    """
    rows, screened = (_bright_rows(scan, count) for count in (_SAMPLE, _SCREENED))
    n_purest = max(int(_PUREST_SHARE * len(screened)), _FEWEST_VOXELS)
    sample, linearity = _describe(scan, noise, rows, compute)
    best = sample
    if len(screened) > len(rows):
        best, linearity = _describe(scan, noise, _screen(scan, screened, _SPARE * n_purest, compute), compute)
    chosen = np.argsort(-linearity, kind="stable")[: min(n_purest, len(sample.single) * len(screened) // len(rows))]
    purest = best._replace(rows=best.rows[chosen], signal=best.signal[chosen], tensors=best.tensors[chosen])
    return sample, purest._replace(single=np.arange(len(chosen)))


def estimate_response(sample: Voxels, purest: Voxels, fanning: float) -> tuple[Response, bool]:
    """Return the response, and whether it is only a guess. Voxels that fan widely are taken for crossings."""
    _, signal, acquisition, tensors, single, floor = sample
    crossed = float(np.interp(fanning, _FANS_TO_CROSSINGS, (0, 1)))
    guesses = _fit_fibre(signal[single], tensors[single], acquisition, floor), _fibre_of_crossings(tensors[single])
    axial, radial = np.average(guesses, axis=0, weights=(1 - crossed, crossed)).tolist()
    fibre = Response.of_fibre(max(axial, _LEAST_ANISOTROPY * radial), radial)
    response = _with_grey(fibre, sample)
    if crossed == 1 or axial < _LEAST_ANISOTROPY * radial:
        return response, True
    bundle = fit_white_matter(purest.signal, principal_direction(purest.tensors), acquisition, response, floor)
    blend = np.average([astuple(bundle), astuple(response.bundle)], axis=0, weights=(1 - crossed, crossed))
    return replace(response, white_matter=WhiteMatter(*blend.tolist())), crossed > 0.5


def _bright_rows(scan: MaskedScan, count: int) -> np.ndarray:
    rows = spread_rows(scan, count)
    return rows[scan.s0[rows] >= _DIM * np.median(scan.s0[rows])]


def _screen(scan: MaskedScan, rows: np.ndarray, count: int, compute: Compute) -> np.ndarray:
    """Return the ``count`` rows whose own tensors are the most linear, which is noisy but quick."""

    def measure(start: int, stop: int) -> np.ndarray:
        return _linearity(fit_tensors(scan.signal[rows[start:stop]], scan.acquisition, weighted=False))

    linearity = np.concatenate(compute.map_chunks(measure, len(rows), chunk=_CHUNK))
    return rows[np.argsort(-linearity, kind="stable")[:count]]


def _describe(scan: MaskedScan, noise: np.ndarray, rows: np.ndarray, compute: Compute) -> tuple[Voxels, np.ndarray]:
    """Return some voxels, and the linearity of their tensors as far as their surroundings bear it out."""
    pooled = pool(scan, noise, rows=rows, tolerance=_POOLING_TOLERANCE, compute=compute)
    acquisition, signal = pooled.acquisition, pooled.signal[:, : len(pooled.acquisition)].astype(float)
    tensors = fit_tensors(np.maximum(signal_from_mean(signal, scan.floor), LEAST_SIGNAL), acquisition)
    surrounding = _surrounding_tensors(scan, rows, compute)
    agreement = np.sum(principal_direction(tensors) * principal_direction(surrounding), axis=1) ** 2
    linearity = np.minimum(_linearity(tensors), 2 * agreement * _linearity(surrounding))
    return Voxels(rows, signal, acquisition, tensors, _most_linear(linearity), scan.floor), linearity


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

    return np.concatenate(compute.map_chunks(fit, len(rows), chunk=_CHUNK))


def _most_linear(linearity: np.ndarray) -> np.ndarray:
    """Return the indices of the voxels that look like one fibre, the best first.

    The cut-off is relative to the best voxels, so it suits any anisotropy and any share of white matter in the mask.
    """
    order = np.argsort(-linearity, kind="stable")
    nearly_best = np.count_nonzero(linearity >= _NEARLY_BEST * linearity[order[int(_BEST_SHARE * len(order) / 2)]])
    return order[: min(nearly_best, max(int(_MOST_SHARE * len(order)), _FEWEST_VOXELS))]


def _linearity(tensors: np.ndarray) -> np.ndarray:
    """Return Westin's linear measure; zero where an eigenvalue is so negative that the tensor is not tissue."""
    values = eigenvalues(tensors)
    size = np.maximum(np.linalg.norm(values, axis=1), np.finfo(float).tiny)
    return (values[:, 0] - values[:, 1]) / size * (values[:, 2] > -_MOST_NEGATIVE * size)


def _fit_fibre(signal: np.ndarray, tensors: np.ndarray, acquisition: Acquisition, floor: float) -> tuple[float, float]:
    """Return the axial and radial diffusivity that best explain single-fibre magnitudes, in units of the noise."""
    along = (principal_direction(tensors) @ acquisition.directions.T) ** 2
    design = acquisition.bvals[:, None] * np.stack([along, 1 - along], axis=-1)
    values = np.median(eigenvalues(tensors), axis=0)
    diffusivities = np.clip([values[0], values[1:].mean()], *_DIFFUSIVITY_RANGE)
    s0 = signal[:, :1]
    for _ in range(_GAUSS_NEWTON_STEPS):
        clean = s0 * np.exp(-design @ diffusivities)
        mean = rician_mean(clean, floor)
        jacobian = -design * (clean**2 / mean / s0)[..., None]
        step = np.linalg.lstsq(jacobian.reshape(-1, 2), ((signal - mean) / s0).ravel())[0]
        diffusivities = np.clip(diffusivities + step, *_DIFFUSIVITY_RANGE)
    return float(diffusivities[0]), float(diffusivities[1])


def _fibre_of_crossings(tensors: np.ndarray) -> tuple[float, float]:
    """Return the axial and radial diffusivity of fibres that cross in a plane: its normal is across them all."""
    first, second, third = np.clip(np.median(eigenvalues(tensors), axis=0), *_DIFFUSIVITY_RANGE)
    return float(min(first + second - third, _DIFFUSIVITY_RANGE[1])), float(third)


def _with_grey(response: Response, sample: Voxels) -> Response:
    """Make the grey-matter-like atom as bright as isotropic tissue, or else it would take fibres to explain that."""
    anisotropy, acquisition = fractional_anisotropy(sample.tensors), sample.acquisition
    isotropic = sample.signal[anisotropy <= np.median(anisotropy)]
    top = acquisition.shells[-1]
    attenuation = signal_from_mean(isotropic[:, top].mean(axis=1), sample.floor) / isotropic[:, 0]
    diffusivity = -np.log(max(np.percentile(attenuation, 100 - _GREY_PERCENTILE), 1e-6)) / acquisition.shell_bvals[-1]
    return replace(response, grey=float(np.clip(diffusivity, *np.multiply(_GREY_RANGE, response.grey))))


def measure_fanning(tensors: np.ndarray) -> float:
    """Return the median fan in rad^2. It raises one radial diffusivity by that times the anisotropy."""
    first, second, third = eigenvalues(tensors).T
    planarity = (second - third) / np.maximum(first - (second + third) / 2, np.finfo(float).tiny)
    return float(np.median(planarity) / _RAYLEIGH_MEDIAN)
