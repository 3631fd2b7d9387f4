"""What the dictionary methods share: from a scan to the solvers' arrays, and from their solution to fibres."""

from typing import Any

import numpy as np

from bids_sparsefod.errors import UsageError
from bids_sparsefod.methods.dictionary.settings import NATIVE
from bids_sparsefod.model.fibres.dictionary import Dictionary
from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.solvers.sparse.reweighting import Reweighted
from bids_sparsefod.solvers.sparse.solution import Solution

FITTING = "Fitting"  # The label of the progress bar.

# Only an artefact doubles the b=0 signal, and unchecked one such voxel could use up a bound that all voxels share.
_LARGEST_ATTENUATION = 2.0
_MOST_REFERENCE_VOXELS = 5000


def check_reference_size(scan: MaskedScan, solver: str) -> None:
    """Refuse a region on which a reference solver would run for hours or exhaust the memory."""
    if solver != NATIVE and len(scan) > _MOST_REFERENCE_VOXELS:
        raise UsageError(
            f"--solver {solver} is a slow reference for at most {_MOST_REFERENCE_VOXELS:,} voxels, and the mask holds "
            f"{len(scan):,}. Give a smaller region with --mask, or leave --solver out."
        )


def attenuation(scan: MaskedScan) -> np.ndarray:
    """Return the (n_voxels, n_volumes) float32 S / S0."""
    s0 = scan.s0[:, None]
    signal = np.minimum(scan.signal, _LARGEST_ATTENUATION * s0)
    signal /= s0
    return signal


def is_fibre_atom(dictionary: Dictionary) -> np.ndarray:
    """Return (n_atoms,) bool. Penalties apply to these atoms only, which leaves grey matter and free water free."""
    return np.arange(dictionary.atoms.shape[1]) < len(dictionary.axes)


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


def reweighting_estimates(result: Reweighted) -> dict[str, Any]:
    """Return how a reweighting sequence ended, for the sidecar."""
    return {"RoundsUsed": result.rounds, "LastRelativeChange": result.change}
