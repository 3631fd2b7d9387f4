"""Small problems and fits for the tests of the dictionary methods."""

import numpy as np

from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.model.fibres.dictionary import build_dictionary
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.response import Response

RESPONSE = Response.of_fibre(1.7e-3, 0.3e-3)


def noisy_problem(n_rows=8, *, directions=15, n_axes=60, sigma=0.03, seed=0):
    """Return coherent, rank-deficient atoms, and noisy mixtures of two of them as rows."""
    rng = np.random.default_rng(seed)
    atoms = build_dictionary(even_scheme(directions), RESPONSE, n_axes).atoms
    pairs, shares = rng.integers(n_axes, size=(n_rows, 2)), rng.dirichlet([3, 3], n_rows)
    clean = np.einsum("mrk,rk->rm", atoms[:, pairs], shares)
    return atoms, clean + rng.normal(0, sigma, clean.shape)


def misfit(atoms, targets, x):
    return np.sum((x @ atoms.T - targets) ** 2, axis=1)


def random_axes(count, seed=0):
    axes = np.random.default_rng(seed).normal(size=(count, 3))
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def degrees_between(first, second):
    cosine = np.sum(first * second, axis=-1) / np.linalg.norm(first, axis=-1) / np.linalg.norm(second, axis=-1)
    return np.degrees(np.arccos(np.minimum(np.abs(cosine), 1)))


def fit_of(voxels, isotropic=None, **fields):
    """Return the fit whose voxels hold these lists of (axis, weight)."""
    spikes = [spike for voxel in voxels for spike in voxel]
    return FibreFit(
        offsets=np.cumsum([0] + [len(voxel) for voxel in voxels]),
        axes=np.array([axis for axis, _ in spikes], np.float32).reshape(-1, 3),
        weights=np.array([weight for _, weight in spikes], np.float32),
        isotropic=np.array(np.zeros((len(voxels), 2)) if isotropic is None else isotropic, np.float32),
        converged=np.ones(len(voxels), bool),
        **fields,
    )
