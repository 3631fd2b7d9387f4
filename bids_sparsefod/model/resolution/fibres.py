"""Bringing a fit on the acquired grid back to the voxels of the interpolated scan."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from bids_sparsefod.model.fibres.fit import FibreFit
from bids_sparsefod.model.fibres.spikes import sum_by_voxel
from bids_sparsefod.model.resolution.lattice import Regridding
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_SAME_FIBRE = np.cos(np.radians(25.0))
_PER_SPIKE = ("offsets", "axes", "weights", "uncertainty")


def fit_to_fine(fit: FibreFit, regridding: Regridding, compute: Compute = SERIAL) -> FibreFit:
    """Return the fit of the fine voxels. Every array that is not of the spikes has a row for each voxel."""
    spikes = _follow_fibres(fit, regridding, compute) if fit.resolved else _mix_spikes(fit, regridding)
    dense = {
        field.name: _dense_to_fine(getattr(fit, field.name), regridding)
        for field in fields(fit)
        if field.name not in _PER_SPIKE
    }
    return replace(fit, **spikes, **dense)


def _dense_to_fine(value: Any, regridding: Regridding) -> Any:
    if not isinstance(value, np.ndarray):
        return value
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
    counts = np.diff(fit.offsets)
    slots = np.arange(counts.max(initial=1))
    present = slots < counts[:, None]
    axes, weights = np.zeros((*present.shape, 3), np.float32), np.zeros(present.shape, np.float32)
    axes[present], weights[present] = fit.axes, fit.weights

    (rows, shares), nearest = regridding.corners, regridding.nearest
    offsets = np.r_[0, np.cumsum(counts[nearest])]
    owners = np.repeat(np.arange(len(nearest)), counts[nearest])
    sources = np.arange(offsets[-1]) + (fit.offsets[nearest] - offsets[:-1])[owners]
    new_axes, (mixed, support) = np.zeros((len(sources), 3), np.float32), np.zeros((2, len(sources)), np.float32)

    def follow(start: int, stop: int) -> None:
        part = slice(start, stop)
        own = fit.axes[sources[part]]
        for row, share in zip(rows[owners[part]].T, shares[owners[part]].T, strict=True):
            cosines = np.einsum("nkx,nx->nk", axes[row], own)
            slot = np.abs(cosines).argmax(axis=1)
            cosine = cosines[np.arange(len(own)), slot]
            counted = share * (np.abs(cosine) >= _SAME_FIBRE)
            weight = counted * weights[row, slot]
            new_axes[part] += np.copysign(weight, cosine)[:, None] * axes[row, slot]
            mixed[part] += weight
            support[part] += counted

    compute.map_chunks(follow, len(sources))
    # The fibres that were left behind pass their weight on, but none grows beyond what it has where it is present.
    gain = regridding.to_fine(weights.sum(axis=1))[owners] / sum_by_voxel(mixed, offsets)[owners]
    return {
        "offsets": offsets,
        "axes": new_axes / np.linalg.norm(new_axes, axis=1, keepdims=True),
        "weights": (mixed * np.minimum(gain, 1 / support)).astype(np.float32),
        "uncertainty": None if fit.uncertainty is None else fit.uncertainty[sources],
    }
