"""Sparse fibres drawn as lobes, and an FOD divided into lobes, each of which may be a fibre.

The sparse fit's fibres start the lobes, because it separates crossings that the FOD's maxima merge. High points far
from all of those start more. Two steps of a mixture fit then share the FOD's mass among them.
"""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.methods.sparsefod.posterior.evidence import GRID, N_AXES, SPIKE_WEIGHT
from bids_sparsefod.methods.sparsefod.voxel import MAX_FIBRES
from bids_sparsefod.model.fibres.peaks import MAX_PEAKS
from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.lanes import WIDTH, Lanes, exp, load, store, total, zeros
from bids_sparsefod.solvers.kernels.vectors import dot, normalise


class Mixture(NamedTuple):
    sharpness: float = 14.0  # Watson concentration of a lobe
    background: float = 0.003  # Mass far from every lobe belongs to none.
    steps: int = 2
    lowest_start: float = 0.9  # height of the FOD
    apart: float = 0.67  # cosine from a new lobe to all others
    same: float = 0.93  # cosine within which two lobes are one
    anchor: float = 0.0  # share of a lobe's axis that stays with the sparse fibre from which it started


MIXTURE = Mixture()
_WHEN_SHARP = np.array([0.96, 0.4])  # ``same`` and ``apart``
_SHARP_FANNING = 0.4  # of a brain's; below it the sparse fibres keep their axes
_SPIKE_SHARPNESS = 20.0  # Watson concentration with which a sparse fibre is drawn
_LEAST_MASS = 1e-4


class Lobes(NamedTuple):
    """Float32 arrays of (n_voxels, MAX_PEAKS), in no order. An absent lobe has no mass."""

    axes: np.ndarray  # (..., 3)
    masses: np.ndarray  # in the FOD's units, in which a voxel full of fibres has one
    tightness: np.ndarray  # mean squared cosine of the mass to its axis


def choose_mixture(fanning: float) -> Mixture:
    """Where even the most coherent bundles fan, the FOD places the fibres. Where they do not, the sparse fit does."""
    anchor = float(np.interp(fanning, (_SHARP_FANNING, 1), (1, 0)))
    same, apart = (1 - anchor) * np.array([MIXTURE.same, MIXTURE.apart]) + anchor * _WHEN_SHARP
    return MIXTURE._replace(anchor=anchor, same=float(same), apart=float(apart))


def draw_spikes(spikes: np.ndarray) -> np.ndarray:
    """Return the (n, N_AXES) float32 FODs of n rows of ``Evidence.spikes``."""
    fods = np.empty((len(spikes), N_AXES), np.float32)
    _draw_spikes(spikes, fods)
    return fods


@lean_kernel
def _draw_spikes(spikes: np.ndarray, fods: np.ndarray) -> None:
    for voxel in range(len(spikes)):
        for start in range(0, N_AXES, WIDTH):
            x, y, z, lobes = load(GRID, 0, start), load(GRID, 1, start), load(GRID, 2, start), zeros()
            for k in range(MAX_FIBRES):
                if spikes[voxel, k, SPIKE_WEIGHT] > 0:
                    cosine = x * spikes[voxel, k, 0] + y * spikes[voxel, k, 1] + z * spikes[voxel, k, 2]
                    lobes += exp((cosine * cosine - 1) * _SPIKE_SHARPNESS) * spikes[voxel, k, SPIKE_WEIGHT]
            store(fods, voxel, start, lobes * (2 * _SPIKE_SHARPNESS))  # Each lobe then has a mean of its weight.


def split_lobes(density: np.ndarray, spikes: np.ndarray, mixture: Mixture) -> Lobes:
    """Divide (n_voxels, N_AXES) non-negative float32 FODs. Lobe ``k`` starts from spike ``k``, if there is one."""
    shape = len(density), MAX_PEAKS
    lobes = Lobes(np.zeros((*shape, 3), np.float32), np.zeros(shape, np.float32), np.zeros(shape, np.float32))
    _split_voxels(density, spikes, mixture, lobes, np.empty((MAX_PEAKS + 1, N_AXES), np.float32))
    return lobes


@lean_kernel
def _split_voxels(density: np.ndarray, spikes: np.ndarray, mixture: Mixture, lobes: Lobes, claims: np.ndarray) -> None:
    for voxel in range(len(density)):
        axes, masses = lobes.axes[voxel], lobes.masses[voxel]
        count = _start(density[voxel], spikes[voxel], mixture, axes, masses)
        for _ in range(mixture.steps):
            for start in range(0, N_AXES, WIDTH):
                claimed = zeros() + mixture.background
                for k in range(count):
                    cosine = _cosines(axes[k], start)
                    claim = exp((cosine * cosine - 1) * mixture.sharpness) * masses[k]
                    store(claims, k, start, claim)
                    claimed += claim
                store(claims, MAX_PEAKS, start, load(density, voxel, start) / claimed)
            for k in range(count):
                masses[k], lobes.tightness[voxel, k] = _centre(claims, k, axes[k])
                if k < MAX_FIBRES and spikes[voxel, k, SPIKE_WEIGHT] > 0:
                    for column in range(3):
                        axes[k, column] += mixture.anchor * (spikes[voxel, k, column] - axes[k, column])
                    normalise(axes[k])
            _merge(axes, masses, count, mixture.same)


@lean_kernel
def _start(density: np.ndarray, spikes: np.ndarray, mixture: Mixture, axes: np.ndarray, masses: np.ndarray) -> int:
    count = 0
    while count < MAX_FIBRES and spikes[count, SPIKE_WEIGHT] > 0:
        for column in range(3):
            axes[count, column] = spikes[count, column]
        masses[count] = spikes[count, SPIKE_WEIGHT]
        count += 1
    while count < MAX_PEAKS:
        chosen, height = -1, mixture.lowest_start
        for i in range(N_AXES):
            if density[i] > height:
                nearest = 0.0
                for k in range(count):
                    cosine = axes[k, 0] * GRID[0, i] + axes[k, 1] * GRID[1, i] + axes[k, 2] * GRID[2, i]
                    nearest = max(nearest, abs(cosine))
                if nearest < mixture.apart:
                    chosen, height = i, density[i]
        if chosen < 0:
            break
        for column in range(3):
            axes[count, column] = GRID[column, chosen]
        masses[count] = height / (2 * mixture.sharpness)
        count += 1
    return count


@lean_kernel
def _cosines(axis: np.ndarray, start: int) -> Lanes:
    return load(GRID, 0, start) * axis[0] + load(GRID, 1, start) * axis[1] + load(GRID, 2, start) * axis[2]


@lean_kernel
def _centre(claims: np.ndarray, k: int, axis: np.ndarray) -> tuple[float, float]:
    """Move a lobe's axis to the middle of its share of the FOD. Return that share's mass and tightness."""
    mass = x = y = z = zeros()
    for start in range(0, N_AXES, WIDTH):
        share = load(claims, k, start) * load(claims, MAX_PEAKS, start)
        mass += share
        share *= _cosines(axis, start)
        x, y, z = x + share * load(GRID, 0, start), y + share * load(GRID, 1, start), z + share * load(GRID, 2, start)
    if total(mass) < _LEAST_MASS:
        return 0.0, 0.0
    tightness = (total(x) * axis[0] + total(y) * axis[1] + total(z) * axis[2]) / total(mass)
    axis[0], axis[1], axis[2] = total(x), total(y), total(z)
    normalise(axis)
    return total(mass) / N_AXES, tightness


@lean_kernel
def _merge(axes: np.ndarray, masses: np.ndarray, count: int, same: float) -> None:
    for k in range(count):
        for other in range(k):
            cosine = dot(axes[k], axes[other])
            if abs(cosine) > same and masses[k] > 0 and masses[other] > 0:
                for column in range(3):
                    axes[other, column] += np.sign(cosine) * masses[k] / masses[other] * axes[k, column]
                normalise(axes[other])
                masses[other], masses[k] = masses[other] + masses[k], 0
