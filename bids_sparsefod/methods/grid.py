"""What the dictionary methods share: from a scan to the solvers' arrays, and from their solution to fibres."""

from typing import Any

import numpy as np

from bids_sparsefod.model.dictionary import Dictionary
from bids_sparsefod.model.fibres import FibreFit
from bids_sparsefod.model.scan import MaskedScan
from bids_sparsefod.solvers.solution import Solution

# Only an artefact doubles the b=0 signal, and unchecked one such voxel could use up a bound that all voxels share.
_LARGEST_ATTENUATION = 2.0


def attenuation(scan: MaskedScan) -> np.ndarray:
    """Return the (n_voxels, n_volumes) float32 S / S0."""
    s0 = scan.s0[:, None]
    signal = np.minimum(scan.signal, _LARGEST_ATTENUATION * s0)
    signal /= s0
    return signal


def angular_neighbours(dictionary: Dictionary, degrees: float) -> np.ndarray:
    """Return (n_atoms, k) int32: the fibre atoms within ``degrees`` of each, itself included, padded with -1.

    Isotropic atoms have none.
    """
    n_axes = len(dictionary.axes)
    near = np.abs(dictionary.axes @ dictionary.axes.T) >= np.cos(np.radians(degrees))
    np.fill_diagonal(near, True)
    order = np.argsort(~near, axis=1, kind="stable")[:, : near.sum(axis=1).max()]
    neighbours = np.full((dictionary.atoms.shape[1], order.shape[1]), -1, np.int32)
    neighbours[:n_axes] = np.where(np.take_along_axis(near, order, axis=1), order, -1)
    return neighbours


def to_fibre_fit(solution: Solution, dictionary: Dictionary, estimates: dict[str, Any] | None = None) -> FibreFit:
    """Split the coefficients of a dictionary's atoms into spikes and isotropic fractions."""
    n_axes = len(dictionary.axes)
    is_fibre = solution.columns < n_axes
    others = np.flatnonzero(~is_fibre)
    isotropic = np.zeros((len(solution), solution.n_columns - n_axes), np.float32)
    voxels = np.searchsorted(solution.offsets, others, side="right") - 1
    isotropic[voxels, solution.columns[others] - n_axes] = solution.values[others]
    return FibreFit(
        offsets=solution.offsets - np.searchsorted(others, solution.offsets),
        axes=dictionary.axes.astype(np.float32)[solution.columns[is_fibre]],
        weights=solution.values[is_fibre].astype(np.float32),
        isotropic=isotropic,
        converged=solution.converged,
        estimates=estimates or {},
    )
