"""Dividing an FOD among lobes, by steps of a mixture fit with Watson distributions."""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.methods.sparsefod.axes import AXES, N_AXES
from bids_sparsefod.model.fibres.peaks import MAX_PEAKS
from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.lanes import (
    WIDTH,
    Lanes,
    exp,
    larger,
    largest,
    load,
    store,
    total,
    where_above,
    zeros,
)
from bids_sparsefod.solvers.kernels.vectors import dot, normalise

_GRID = np.ascontiguousarray(AXES.T, np.float32)  # as kernels read them
_BACKGROUND = 0.003  # the claim of no lobe, which gets the mass that is far from all of them
_LOWEST_START = 0.5  # height; an FOD that is the same in all directions has at most one
_LEAST_MASS = 1e-4
_SAME = 0.95  # cosine of 18 degrees, within which two lobes become one


class Mixture(NamedTuple):
    """Wide lobes share a fan's mass, and so draw together. Sharp ones find close crossings, but split a fan."""

    apart: float  # Lobes start on the FOD's highest points. This is the largest cosine between two of those.
    sharpness: tuple[float, ...]  # the lobes' Watson concentration in each step


class Lobes(NamedTuple):
    """Float32 arrays of (n_voxels, MAX_PEAKS), in no order. A voxel full of fibres has a mass of one."""

    axes: np.ndarray  # (..., 3)
    masses: np.ndarray  # the lobe's part of the FOD; zero if it is absent
    tightness: np.ndarray  # mean squared cosine of that part to the axis
    seed_masses: np.ndarray  # the lobe's part of the seed
    moved: np.ndarray  # squared sine of the angle from that part's middle to the axis


def fit_lobes(fods: np.ndarray, seeds: np.ndarray, mixture: Mixture, starts: np.ndarray | None = None) -> Lobes:
    """Divide (n, N_AXES) non-negative float32 FODs and their seeds. Lobes start on ``starts`` if those are given."""
    shape = len(fods), MAX_PEAKS
    lobes = Lobes(np.zeros((*shape, 3), np.float32), *np.zeros((4, *shape), np.float32))
    _start(np.array(fods if starts is None else starts, order="C"), mixture.apart, lobes)
    claims, middle = np.empty((MAX_PEAKS + 1, N_AXES), np.float32), np.empty(3, np.float32)
    _settle(lobes, fods, seeds, np.array(mixture.sharpness, np.float32), claims, middle)
    return lobes


@lean_kernel
def _start(heights: np.ndarray, apart: float, lobes: Lobes) -> None:
    for voxel in range(len(heights)):
        for k in range(MAX_PEAKS):
            highest, places = zeros(), zeros()
            for start in range(0, N_AXES, WIDTH):
                height = load(heights, voxel, start)
                highest, places = larger(height, highest), where_above(height, highest, start, places)
            height, chosen = largest(highest, places)
            if height <= _LOWEST_START:
                break
            axis, near = lobes.axes[voxel, k], zeros()
            axis[0], axis[1], axis[2] = _GRID[0, chosen], _GRID[1, chosen], _GRID[2, chosen]
            for start in range(0, N_AXES, WIDTH):
                cosine, others = _cosines(axis, start), load(heights, voxel, start)
                near += where_above(cosine * cosine, apart**2, others, 0)
                store(heights, voxel, start, where_above(cosine * cosine, apart**2, 0, others))
            lobes.masses[voxel, k] = total(near) / N_AXES


@lean_kernel
def _settle(
    lobes: Lobes,
    fods: np.ndarray,
    seeds: np.ndarray,
    sharpness: np.ndarray,
    claims: np.ndarray,
    middle: np.ndarray,
) -> None:
    """``claims`` is scratch: a row for each lobe, then one over their sum. ``middle`` is scratch too."""
    for voxel in range(len(fods)):
        axes, masses = lobes.axes[voxel], lobes.masses[voxel]
        for step in range(len(sharpness) if masses[0] > 0 else 0):
            _merge(axes, masses)
            for start in range(0, N_AXES, WIDTH):
                claimed = zeros() + _BACKGROUND
                for k in range(MAX_PEAKS):
                    if masses[k] > 0:
                        cosine = _cosines(axes[k], start)
                        claim = exp((cosine * cosine - 1) * sharpness[step]) * masses[k]
                        store(claims, k, start, claim)
                        claimed += claim
                store(claims, MAX_PEAKS, start, 1 / claimed)
            for k in range(MAX_PEAKS):
                axis = axes[k]
                mass = _claim(fods, voxel, claims, k, axis, middle) if masses[k] > 0 else 0.0
                masses[k] = mass if mass > _LEAST_MASS else 0
                if masses[k] > 0:
                    lobes.tightness[voxel, k] = dot(middle, axis) / (mass * N_AXES)
                    axis[0], axis[1], axis[2] = middle[0], middle[1], middle[2]
                    normalise(axis)
                    if step == len(sharpness) - 1:
                        lobes.seed_masses[voxel, k] = _claim(seeds, voxel, claims, k, axis, middle)
                        lobes.moved[voxel, k] = max(1 - dot(middle, axis) ** 2 / (dot(middle, middle) + 1e-20), 0)


@lean_kernel
def _cosines(axis: np.ndarray, start: int) -> Lanes:
    return load(_GRID, 0, start) * axis[0] + load(_GRID, 1, start) * axis[1] + load(_GRID, 2, start) * axis[2]


@lean_kernel
def _claim(table: np.ndarray, voxel: int, claims: np.ndarray, k: int, axis: np.ndarray, middle: np.ndarray) -> float:
    """Return the mass of lobe ``k``'s part of a row, and write the sum of its axes, each turned towards ``axis``."""
    mass = x = y = z = zeros()
    for start in range(0, N_AXES, WIDTH):
        part = load(claims, k, start) * load(claims, MAX_PEAKS, start) * load(table, voxel, start)
        mass += part
        part *= _cosines(axis, start)
        x, y, z = x + part * load(_GRID, 0, start), y + part * load(_GRID, 1, start), z + part * load(_GRID, 2, start)
    middle[0], middle[1], middle[2] = total(x), total(y), total(z)
    return total(mass) / N_AXES


@lean_kernel
def _merge(axes: np.ndarray, masses: np.ndarray) -> None:
    for k in range(MAX_PEAKS):
        for other in range(k if masses[k] > 0 else 0):
            cosine = dot(axes[k], axes[other])
            if abs(cosine) > _SAME and masses[k] > 0 and masses[other] > 0:
                for column in range(3):
                    axes[other, column] += np.sign(cosine) * masses[k] / masses[other] * axes[k, column]
                normalise(axes[other])
                masses[other], masses[k] = masses[other] + masses[k], 0
