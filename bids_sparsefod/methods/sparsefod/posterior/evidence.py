"""What a scan and its sparse seed say of each voxel, in units that depend on neither scanner nor protocol."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bids_sparsefod.methods.sparsefod.axes import signal_atoms
from bids_sparsefod.methods.sparsefod.seed import RECIPE, Problem, Recipe, fit_seed
from bids_sparsefod.model.fibres.response import WhiteMatter
from bids_sparsefod.model.harmonics import degree_gains
from bids_sparsefod.model.rician import rician_mean, signal_from_mean
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.preparation.calibration.pooling import Pooling
from bids_sparsefod.solvers.kernels.compute import Compute
from bids_sparsefod.solvers.kernels.lanes import new_table, padded

MOST_COMPONENTS = 27  # as many as degrees 2 to 6 have; degree 8 is lost in the noise
_NOISE_RANGE = (0.01, 1.5)  # over the mean weighted signal
_ATTENUATION_RANGE, _MISFIT_RANGE = (0.05, 2), (0.2, 20)
_TISSUE_ATTENUATION = 0.7  # of a bundle's; what keeps less of its signal is partly fluid
_BRAIN_FANNING = 0.08  # rad^2; from here up all brains look alike
_MOST_DIRECTIONS = 100
_LEAST_STRENGTH = 1e-6  # of a component that is not mere rounding
_CHUNK = 4096  # voxels


class Evidence(NamedTuple):
    """Float32 arrays. The n components are the strongest of the signal less each shell's mean, and have white noise.

    ``networks/declaration.py`` says what each feature means.
    """

    atoms: np.ndarray  # (n, N_AXES): from an FOD to its components
    signal: np.ndarray  # (n_voxels, padded n): the components, over the voxel's mean weighted signal
    explained: np.ndarray  # the same of the seed's signal
    seed: csr_array  # (n_voxels, N_AXES)
    features: dict[str, np.ndarray]  # (n_voxels,) each, with the log "brightness" of the mean weighted signal
    scan_features: dict[str, np.ndarray]  # (1,) each
    neighbours: np.ndarray  # (n_voxels, 26) int32
    steps: np.ndarray  # (26, 3)
    to_fraction: np.ndarray  # (n_voxels,): the share of the b=0 signal that an FOD of mean one stands for

    def features_of(self, rows: slice | np.ndarray) -> dict[str, np.ndarray]:
        """Return the features of some voxels, and those of the scan."""
        return {name: values[rows] for name, values in self.features.items()} | self.scan_features


def gather_evidence(
    scan: MaskedScan, calibration: Calibration, pooling: Pooling, compute: Compute, recipe: Recipe = RECIPE
) -> Evidence:
    """Fit the seed to the scan's pooled signal, and return it with what each voxel's own signal says."""
    response, weighted = calibration.response, scan.acquisition.weighted
    table, noise = scan.acquisition.select(weighted), calibration.noise_levels(len(scan))
    to_shells = _shell_means(table, response.grey)
    bundle = _anisotropy_atoms(response.bundle, table, to_shells)
    strongest = _strongest_components(bundle)
    projection, atoms = strongest - to_shells[0] @ (to_shells[1] @ strongest), strongest.T @ bundle
    # The seed's fibres have only a typical bundle's contrast. With the purest bundles' it would split every fan.
    typical = _anisotropy_atoms(replace(response, white_matter=None).bundle, table, to_shells)
    contrast = np.linalg.norm(typical) / np.maximum(np.linalg.norm(bundle), np.float32(_LEAST_STRENGTH))
    seed = fit_seed(_pooled_problem(pooling, projection, contrast * atoms, scan.floor, compute), compute, recipe)

    signal, explained = (new_table(len(scan), padded(len(atoms))) for _ in range(2))
    means, levels, misfits, shares = np.empty((4, len(scan)), np.float32)

    def reduce(start: int, stop: int) -> None:
        rows, sigma, fibres = slice(start, stop), noise[start:stop, None], seed[start:stop].toarray()
        measured, pattern = scan.signal[rows][:, weighted], fibres @ (contrast * bundle.T)
        isotropic = signal_from_mean(measured @ to_shells[0], scan.floor * sigma) @ to_shells[1]
        expected = np.maximum(isotropic + pattern * isotropic.mean(axis=1, keepdims=True), 0)
        clean = measured - rician_mean(expected, scan.floor * sigma) + expected
        means[rows] = mean = np.maximum(clean.mean(axis=1), sigma[:, 0] / _NOISE_RANGE[1])
        signal[rows, : len(atoms)], explained[rows, : len(atoms)] = (
            clean @ projection / mean[:, None],
            pattern @ strongest,
        )
        levels[rows] = level = np.maximum(sigma[:, 0] / mean, _NOISE_RANGE[0])
        misfits[rows] = np.square(signal[rows] - explained[rows]).sum(axis=1) / (len(atoms) * level**2)
        shares[rows] = fibres.mean(axis=1)

    compute.map_chunks(reduce, len(scan), chunk=_CHUNK)
    gains = degree_gains(response.bundle, table.bvals)
    to_fraction = (means / (scan.s0 * gains[:, 0].mean())).astype(np.float32)
    features = {
        "noise": np.log(levels),
        "brightness": np.log(means / np.float32(calibration.sigma)),  # In the file's unit it would round differently.
        "attenuation": np.log(np.clip(to_fraction, *_ATTENUATION_RANGE)),
        "misfit": np.log(np.clip(misfits, *_MISFIT_RANGE)),
        "fibre_share": shares,
    }
    of_scan, steps = _scan_features(gains, calibration.fanning, features), pooling.steps.astype(np.float32)
    return Evidence(atoms, signal, explained, seed, features, of_scan, pooling.neighbours, steps, to_fraction)


def _shell_means(table: Acquisition, diffusivity: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices from weighted volumes to each shell's mean, and from those to an isotropic signal.

    That signal falls with ``diffusivity`` within a shell, whose b-values may differ.
    """
    members = np.array([np.isin(np.arange(len(table)), shell) for shell in table.shells])
    to_means, decay = (members / members.sum(axis=1, keepdims=True)).T, np.exp(-diffusivity * table.bvals)
    return to_means.astype(np.float32), (members * decay / (decay @ to_means)[:, None]).astype(np.float32)


def _anisotropy_atoms(bundle: WhiteMatter, table: Acquisition, to_shells: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Return the (n_volumes, N_AXES) signal of each axis over the bundle's mean, less what its shells' means give."""
    atoms = signal_atoms(bundle, table) / degree_gains(bundle, table.bvals)[:, 0].mean()
    return (atoms - (atoms.T @ to_shells[0] @ to_shells[1]).T).astype(np.float32)


def _strongest_components(atoms: np.ndarray) -> np.ndarray:
    """Return the (n_volumes, n) orthonormal directions in which the atoms vary most."""
    left, strengths, _ = np.linalg.svd(atoms.astype(float), full_matrices=False)
    real = strengths > _LEAST_STRENGTH
    return (left[:, : np.clip(np.count_nonzero(real), 1, MOST_COMPONENTS)] * real[0]).astype(np.float32)


def _pooled_problem(
    pooling: Pooling, projection: np.ndarray, atoms: np.ndarray, floor: float, compute: Compute
) -> Problem:
    signal, variance = np.empty((len(pooling), len(atoms)), np.float32), np.empty(len(pooling), np.float32)

    def reduce(start: int, stop: int) -> None:
        pooled = signal_from_mean(pooling.signal(start, stop)[:, 1 : len(pooling.volumes)], floor)
        mean = np.maximum(pooled.mean(axis=1), 1 / _NOISE_RANGE[1])
        signal[start:stop] = pooled @ projection / mean[:, None]
        variance[start:stop] = 1 / (pooling.counts[start:stop] * mean**2)

    compute.map_chunks(reduce, len(pooling), chunk=_CHUNK)
    return Problem(atoms, signal, variance, pooling.neighbours, pooling.steps)


def _scan_features(gains: np.ndarray, fanning: float, features: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    mean, second, fourth = np.sqrt(np.mean(gains[:, :3] ** 2, axis=0))
    tissue = features["attenuation"] >= min(np.log(_TISSUE_ATTENUATION), np.median(features["attenuation"]))
    values = {
        "directions": min(len(gains), _MOST_DIRECTIONS),
        "response_contrast": second / mean,
        "response_sharpness": fourth / max(second, np.finfo("f4").tiny),
        "fanning": min(fanning / _BRAIN_FANNING, 1),
        "usual_misfit": np.median(features["misfit"][tissue]),
    }
    return {name: np.array([value], np.float32) for name, value in values.items()}
