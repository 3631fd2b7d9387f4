"""Bringing a fit on the acquired grid back to the voxels of the interpolated scan."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.spikes import sum_by_voxel
from bids_sparsefod.preparation.resolution.lattice import Regridding
from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_SAME_FIBRE = np.cos(np.radians(25.0))
_PER_SPIKE = ("offsets", "axes", "weights", "uncertainty")


def fit_to_fine(fit: FibreFit, regridding: Regridding, compute: Compute = SERIAL) -> FibreFit:
    """Return the fit of the fine voxels. Every array that is not of the spikes has a row for each voxel."""
    spikes = _follow_fibres(fit, regridding, compute) if fit.resolved else _mix_spikes(fit, regridding)
    dense = {
        field.name: _dense_to_fine(field.name, getattr(fit, field.name), regridding, compute)
        for field in fields(fit)
        if field.name not in _PER_SPIKE
    }
    return replace(fit, **spikes, **dense)


def _dense_to_fine(name: str, value: Any, regridding: Regridding, compute: Compute) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if name == "harmonics":
        return regridding.distribution_to_fine(value, compute)
    return regridding.to_fine(value) if value.dtype.kind == "f" else value[regridding.nearest]


def _mix_spikes(fit: FibreFit, regridding: Regridding) -> dict[str, Any]:
    """Spikes that lie on one grid of axes are interpolated axis by axis."""
    axes, columns = np.unique(fit.axes, axis=0, return_inverse=True)
    mixed = regridding.weights @ csr_array((fit.weights, columns.ravel(), fit.offsets), (len(fit), len(axes)))
    return {"offsets": mixed.indptr.astype(np.int64), "axes": axes[mixed.indices], "weights": mixed.data}


def _follow_fibres(fit: FibreFit, regridding: Regridding, compute: Compute) -> dict[str, Any]:
    """Give each voxel the fibres of the nearest node, each averaged with its like in the other nodes round it.

    Averaging the nodes' lists would pair unrelated fibres, and joining them would invent crossings along every border.
    """
    (rows, shares), nearest = regridding.corners, regridding.nearest
    counts = np.diff(fit.offsets)[nearest]
    offsets, owners = np.r_[0, np.cumsum(counts)], np.repeat(np.arange(len(nearest)), counts)
    sources = np.arange(offsets[-1]) + (fit.offsets[nearest] - offsets[:-1])[owners]
    axes, (mixed, support) = np.zeros((len(sources), 3), np.float32), np.zeros((2, len(sources)), np.float32)

    def follow(start: int, stop: int) -> None:
        part = slice(start, stop)
        around = rows[owners[part]], shares[owners[part]]
        _sum_like_fibres(
            fit.offsets, fit.axes, fit.weights, sources[part], *around, axes[part], mixed[part], support[part]
        )

    compute.map_chunks(follow, len(sources), chunk=16384)
    # The fibres that were left behind pass their weight on, but none grows beyond what it has where it is present.
    gain = regridding.to_fine(sum_by_voxel(fit.weights, fit.offsets))[owners] / sum_by_voxel(mixed, offsets)[owners]
    return {
        "offsets": offsets,
        "axes": axes / np.linalg.norm(axes, axis=1, keepdims=True),
        "weights": (mixed * np.minimum(gain, 1 / support)).astype(np.float32),
        "uncertainty": None if fit.uncertainty is None else fit.uncertainty[sources],
    }


@lean_kernel
def _sum_like_fibres(
    offsets: np.ndarray,
    axes: np.ndarray,
    weights: np.ndarray,
    sources: np.ndarray,
    rows: np.ndarray,
    shares: np.ndarray,
    summed: np.ndarray,
    mixed: np.ndarray,
    support: np.ndarray,
) -> None:
    """Add up, for each spike of ``sources``, the closest fibre of each of its ``rows``, and the shares with one."""
    for spike, own in enumerate(sources):
        for corner, row in enumerate(rows[spike]):
            like, closest = -1, _SAME_FIBRE
            for other in range(offsets[row], offsets[row + 1]):
                cosine = axes[own, 0] * axes[other, 0] + axes[own, 1] * axes[other, 1] + axes[own, 2] * axes[other, 2]
                if abs(cosine) >= abs(closest):
                    like, closest = other, cosine
            if like >= 0:
                weight = shares[spike, corner] * weights[like]
                mixed[spike] += weight
                support[spike] += shares[spike, corner]
                for component in range(3):
                    summed[spike, component] += (weight if closest > 0 else -weight) * axes[like, component]
