"""The rounds of the posterior mean.

With atoms ``A``, a voxel's signal ``y`` and a Gaussian prior of mean ``m`` and diagonal variance ``v``, the FOD is
``m + v A' (A diag(v) A' + noise I)^-1 (y - A m)``. Two small networks set the prior from the last round's FODs here and
next door: one looks at the voxel as a whole, and steers another that is the same for every axis.
"""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.methods.sparsefod.posterior.evidence import (
    ATTENUATION,
    AXES,
    BASIS,
    BRIGHTNESS,
    DEGREES,
    FIBRE_SHARE,
    GRID,
    MISFIT,
    MOST_COMPONENTS,
    N_AXES,
    NOISE,
    TO_HARMONICS,
    Evidence,
)
from bids_sparsefod.methods.sparsefod.posterior.links import ALONG, AROUND, LinkConstants, weigh_links
from bids_sparsefod.methods.sparsefod.voxel import MAX_FIBRES
from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.compute import Compute
from bids_sparsefod.solvers.kernels.lanes import WIDTH, Lanes, exp, larger, load, pad, padded, sqrt, store, total, zeros
from bids_sparsefod.solvers.kernels.normal_equations import fill_products, integrate_out

LOBE_SHARPNESS = 20.0  # Watson concentration with which a sparse fibre is drawn on the axes
AXIS_UNITS = 12
OWN_WEIGHT = 0.02  # among the neighbours, so that a lone voxel stands in for them

# Rows of _Workspace.values. The first eight are the inputs of the network for each axis.
_OWN, _ALONG, _AROUND, _LOBES, _FILTERED_OWN, _FILTERED_ALONG, _MEASURED_FOD, _SURPRISE_FOD, _MEAN, _DEVIATION = range(
    10
)
_AXIS_INPUTS = _MEAN
# Rows of _Workspace.vectors, and where the voxel's network puts its outputs.
_MEASURED, _SURPRISE, _DUAL, _SUMMARY, _HIDDEN, _CONTROLS = range(6)
_GATES = AXIS_UNITS
_POOLING, _NOISE_GAIN, _DOUBT = range(_GATES + _AXIS_INPUTS, _GATES + _AXIS_INPUTS + 3)


class _Round(NamedTuple):
    """One round's constants, as padded float32 tables. The last row of each of the voxel's layers is its bias."""

    pointing: np.ndarray  # (26, N_AXES): how much each neighbour counts for each axis
    own_filter: np.ndarray  # (N_AXES, N_AXES)
    along_filter: np.ndarray
    inverse: np.ndarray  # (n, N_AXES)
    voxel_in: np.ndarray
    voxel_out: np.ndarray
    axis_in: np.ndarray
    axis_out: np.ndarray


class _Workspace(NamedTuple):
    values: np.ndarray  # (10, N_AXES)
    vectors: np.ndarray  # (6, 32)
    scaled: np.ndarray  # (1 + n, N_AXES): zeros, then the atoms times the prior's deviation over the noise's
    normal: np.ndarray  # their inner products, with the residual in column 0


def posterior_mean(evidence: Evidence, constants: dict[str, np.ndarray], compute: Compute) -> np.ndarray:
    """Return the (n_voxels, N_AXES) float32 FODs. A round reads only the last, so the order of work changes nothing."""
    links = weigh_links(evidence, LinkConstants(*(constants[name] for name in LinkConstants._fields)), compute)
    n_voxels, n_rounds, size = len(links), len(constants["axis_in"]), padded(MOST_COMPONENTS + 1)
    last, new = (np.empty((n_voxels, N_AXES), np.float32) for _ in range(2))
    compute.map_chunks(lambda start, stop: _draw_all_lobes(start, stop, evidence.spikes, last), n_voxels)

    def update(start: int, stop: int) -> None:
        shapes = (_DEVIATION + 1, N_AXES), (_CONTROLS + 1, size), (size, N_AXES), (size, size)
        work = _Workspace(*(np.zeros(shape, np.float32) for shape in shapes))
        _update_voxels(start, stop, last, new, evidence, links, tables, work)

    for stage in range(n_rounds):
        tables = _tabulate(evidence, constants, stage)
        compute.map_chunks(update, n_voxels, label=f"Averaging, round {stage + 1} of {n_rounds}")
        last, new = new, last
    return last


def ridge_inverse(atoms: np.ndarray) -> np.ndarray:
    """Return the (n, N_AXES) matrix from components to the linear estimate of an FOD."""
    gram = atoms @ atoms.T
    return np.linalg.solve(gram + (np.trace(gram) / 150 + 1e-12) * np.eye(len(atoms)), atoms).astype(np.float32)


def _tabulate(evidence: Evidence, constants: dict[str, np.ndarray], stage: int) -> _Round:
    own = {name: values[stage] for name, values in constants.items() if name.startswith(("voxel", "axis"))}
    alignment = (evidence.steps @ AXES.T) ** 2 / np.square(evidence.steps).sum(axis=1, keepdims=True) - 1 / 3
    linear, square = constants["pointing"][stage]
    here, there = (pad(BASIS * gains[DEGREES // 2] @ TO_HARMONICS) for gains in constants["filters"][stage])
    first, second = (pad(np.vstack([own[name], own[f"{name}_bias"]])) for name in ("voxel_in", "voxel_out"))
    pointing = pad(np.exp(linear * alignment + square * alignment**2))
    inverse = pad(ridge_inverse(evidence.atoms))
    return _Round(pointing, here, there, inverse, first, second, own["axis_in"], own["axis_out"])


@lean_kernel
def _draw_all_lobes(start: int, stop: int, spikes: np.ndarray, fods: np.ndarray) -> None:
    for voxel in range(start, stop):
        _draw_lobes(spikes[voxel], fods, voxel)


@lean_kernel
def _draw_lobes(spikes: np.ndarray, table: np.ndarray, row: int) -> None:
    for start in range(0, N_AXES, WIDTH):
        x, y, z, lobes = load(GRID, 0, start), load(GRID, 1, start), load(GRID, 2, start), zeros()
        for k in range(0, 4 * MAX_FIBRES, 4):
            if spikes[k + 3] > 0:
                cosine = x * spikes[k] + y * spikes[k + 1] + z * spikes[k + 2]
                lobes += exp((cosine * cosine - 1) * LOBE_SHARPNESS) * spikes[k + 3]
        store(table, row, start, lobes * (2 * LOBE_SHARPNESS))


@lean_kernel
def _update_voxels(
    start: int,
    stop: int,
    last: np.ndarray,
    new: np.ndarray,
    evidence: Evidence,
    links: np.ndarray,
    tables: _Round,
    work: _Workspace,
) -> None:
    values, vectors, rank = work.values, work.vectors, len(evidence.atoms)
    for voxel in range(start, stop):
        _draw_lobes(evidence.spikes[voxel], values, np.int64(_LOBES))
        _gather(voxel, last, evidence, links[voxel], tables.pointing, work)
        for i in range(rank):
            vectors[_SURPRISE, i] = evidence.signal[voxel, i] - _dot(evidence.atoms, i, values, np.int64(_AROUND))
        _summarise(voxel, evidence, links[voxel], work)
        _layer(vectors[_SUMMARY], tables.voxel_in, vectors, np.int64(_HIDDEN))
        for column in range(0, tables.voxel_in.shape[1], WIDTH):
            store(vectors, _HIDDEN, column, _softsign(load(vectors, _HIDDEN, column)))
        _layer(vectors[_HIDDEN], tables.voxel_out, vectors, np.int64(_CONTROLS))
        for i in range(rank):
            own = evidence.signal[voxel, i]
            vectors[_MEASURED, i] = own + vectors[_CONTROLS, _POOLING] * (vectors[_MEASURED, i] - own)
        _combine(values[_OWN], tables.own_filter, values, np.int64(_FILTERED_OWN))
        _combine(values[_ALONG], tables.along_filter, values, np.int64(_FILTERED_ALONG))
        _combine(vectors[_MEASURED], tables.inverse, values, np.int64(_MEASURED_FOD))
        _combine(vectors[_SURPRISE], tables.inverse, values, np.int64(_SURPRISE_FOD))
        _set_prior(tables, vectors[_CONTROLS], values)
        gain = vectors[_CONTROLS, _NOISE_GAIN]
        noise = np.exp(2 * gain / np.sqrt(1 + gain * gain)) * (np.exp(2 * evidence.traits[voxel, NOISE]) + 3e-4)
        _condition(evidence.atoms, np.float32(1 / np.sqrt(noise)), work, new, voxel)


@lean_kernel
def _gather(
    voxel: int, last: np.ndarray, evidence: Evidence, links: np.ndarray, pointing: np.ndarray, work: _Workspace
) -> None:
    """Write the voxel's last FOD, the two weighted means of its neighbours', and the mean of their signals."""
    neighbours, support = evidence.neighbours[voxel], np.float32(OWN_WEIGHT)
    for slot in range(len(neighbours)):
        support += links[AROUND + slot]
    for start in range(0, N_AXES, WIDTH):
        own = load(last, voxel, start)
        along, around, weights = own * OWN_WEIGHT, own * OWN_WEIGHT, zeros() + OWN_WEIGHT
        for slot in range(len(neighbours)):
            theirs = load(last, max(neighbours[slot], 0), start)  # An absent neighbour has no weight.
            weight = load(pointing, slot, start) * links[ALONG + slot]
            along, around, weights = along + weight * theirs, around + theirs * links[AROUND + slot], weights + weight
        store(work.values, _OWN, start, own)
        store(work.values, _ALONG, start, along / weights)
        store(work.values, _AROUND, start, around * (1 / support))
    for start in range(0, evidence.signal.shape[1], WIDTH):
        pooled = load(evidence.signal, voxel, start) * OWN_WEIGHT
        for slot in range(len(neighbours)):
            pooled += load(evidence.signal, max(neighbours[slot], 0), start) * links[AROUND + slot]
        store(work.vectors, _MEASURED, start, pooled * (1 / support))


@lean_kernel
def _summarise(voxel: int, evidence: Evidence, links: np.ndarray, work: _Workspace) -> None:
    """Write the inputs of the voxel's network: its traits, its support, and how its several FODs agree."""
    summary, traits, rank = work.vectors[_SUMMARY], evidence.traits, len(evidence.atoms)
    along, around, contrast, count = OWN_WEIGHT, OWN_WEIGHT, 0.0, 1
    for slot, other in enumerate(evidence.neighbours[voxel]):
        if other >= 0:
            along, around, count = along + links[ALONG + slot], around + links[AROUND + slot], count + 1
            contrast += min(abs(traits[other, BRIGHTNESS] - traits[voxel, BRIGHTNESS]), 1.5) ** 2
    own_power = along_power = from_along = from_lobes = zeros()
    for start in range(0, N_AXES, WIDTH):
        own, theirs = load(work.values, _OWN, start), load(work.values, _ALONG, start)
        gap, change = own - theirs, own - load(work.values, _LOBES, start)
        own_power, along_power = own_power + own * own, along_power + theirs * theirs
        from_along, from_lobes = from_along + gap * gap, from_lobes + change * change
    surprise = power = 0.0
    for i in range(rank):
        surprise, power = surprise + work.vectors[_SURPRISE, i] ** 2, power + evidence.signal[voxel, i] ** 2
    summary[0], summary[1] = traits[voxel, NOISE] + 2, traits[voxel, ATTENUATION]
    summary[2], summary[3] = traits[voxel, MISFIT], traits[voxel, FIBRE_SHARE]
    summary[4], summary[5], summary[6] = 0.1 + 100 * contrast / count, along, around
    summary[7], summary[8] = 0.02 + total(own_power) / N_AXES, 0.02 + total(along_power) / N_AXES
    summary[9], summary[10] = 0.02 + total(from_along) / N_AXES, 0.02 + total(from_lobes) / N_AXES
    summary[11] = (0.3 + surprise / (rank * np.exp(2 * traits[voxel, NOISE]))) ** 2
    summary[12] = 0.05 + power / (rank * 0.03)
    for i in range(4, 13):
        summary[i] = 0.5 * np.log(summary[i])
    for i, value in enumerate(evidence.scan_traits):
        summary[13 + i] = value


@lean_kernel
def _set_prior(tables: _Round, controls: np.ndarray, values: np.ndarray) -> None:
    """Write the prior's mean and standard deviation on each axis."""
    weights = tables.axis_in
    for start in range(0, N_AXES, WIDTH):
        centre, spread = zeros(), zeros() + controls[_DOUBT]
        for row in range(_AXIS_INPUTS):
            value = load(values, row, start)
            centre += value * controls[_GATES + row]
            store(values, row, start, value / sqrt(1 + larger(value, 0 - value)))
        for unit in range(AXIS_UNITS):
            hidden = zeros() + controls[unit]
            for row in range(_AXIS_INPUTS):
                hidden += load(values, row, start) * weights[row, unit]
            hidden = larger(hidden, 0)
            centre, spread = centre + hidden * tables.axis_out[unit, 0], spread + hidden * tables.axis_out[unit, 1]
        mean = (centre + sqrt(centre * centre + 0.04)) * 0.5
        store(values, _MEAN, start, mean)
        store(values, _DEVIATION, start, sqrt(3 * (mean + 0.1) * exp(3 * _softsign(spread * (1 / 3)))))


@lean_kernel
def _condition(atoms: np.ndarray, precision: float, work: _Workspace, new: np.ndarray, voxel: int) -> None:
    """Write the posterior mean, given the prior and one over the noise's standard deviation."""
    values, normal, dual, size = work.values, work.normal, work.vectors[_DUAL], 1 + len(atoms)
    for start in range(0, N_AXES, WIDTH):
        deviation = load(values, _DEVIATION, start) * precision
        for i in range(1, size):
            store(work.scaled, i, start, load(atoms, i - 1, start) * deviation)
    fill_products(work.scaled, size, normal)
    for i in range(1, size):
        normal[i, 0] = (work.vectors[_MEASURED, i - 1] - _dot(atoms, i - 1, values, np.int64(_MEAN))) * precision
    integrate_out(normal, np.int64(1), size)
    for i in range(1, size):
        rest = normal[i, 0]
        for j in range(1, i):
            rest -= normal[i, j] * dual[j]
        dual[i] = rest / (normal[i, i] + 1)
    _combine(dual, work.scaled[:size], new, voxel)
    for start in range(0, N_AXES, WIDTH):
        store(new, voxel, start, load(values, _MEAN, start) + load(values, _DEVIATION, start) * load(new, voxel, start))


@lean_kernel
def _combine(weights: np.ndarray, rows: np.ndarray, table: np.ndarray, row: int) -> None:
    """Write ``weights @ rows`` for (n, N_AXES) rows. Four sums at once keep the processor busy."""
    for start in range(0, N_AXES, 4 * WIDTH):
        a = b = c = d = zeros()
        for i in range(len(rows)):
            a, b = a + load(rows, i, start) * weights[i], b + load(rows, i, start + WIDTH) * weights[i]
            c = c + load(rows, i, start + 2 * WIDTH) * weights[i]
            d = d + load(rows, i, start + 3 * WIDTH) * weights[i]
        store(table, row, start, a)
        store(table, row, start + WIDTH, b)
        store(table, row, start + 2 * WIDTH, c)
        store(table, row, start + 3 * WIDTH, d)


@lean_kernel
def _layer(inputs: np.ndarray, weights: np.ndarray, table: np.ndarray, row: int) -> None:
    for start in range(0, weights.shape[1], WIDTH):
        value = load(weights, len(weights) - 1, start)
        for i in range(len(weights) - 1):
            value += load(weights, i, start) * inputs[i]
        store(table, row, start, value)


@lean_kernel
def _dot(first: np.ndarray, i: int, second: np.ndarray, j: int) -> float:
    products = zeros()
    for start in range(0, N_AXES, WIDTH):
        products += load(first, i, start) * load(second, j, start)
    return total(products)


@lean_kernel
def _softsign(value: Lanes) -> Lanes:
    return value / sqrt(1 + value * value)
