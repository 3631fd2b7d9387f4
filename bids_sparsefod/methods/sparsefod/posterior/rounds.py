"""The rounds of the posterior mean.

Two small networks set each voxel's prior from the last round's FODs here and next door: one looks at the voxel as a
whole, and steers another that is the same for every axis.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from bids_sparsefod.methods.sparsefod.posterior.anatomy import N_EDGES, Anatomy, alignment
from bids_sparsefod.methods.sparsefod.posterior.conditioning import Conditioner
from bids_sparsefod.methods.sparsefod.posterior.evidence import (
    ATTENUATION,
    BASIS,
    DEGREES,
    FIBRE_SHARE,
    MISFIT,
    N_AXES,
    NOISE,
    TO_HARMONICS,
    Evidence,
)
from bids_sparsefod.methods.sparsefod.posterior.links import ALONG, LinkConstants, weigh_links
from bids_sparsefod.methods.sparsefod.posterior.surroundings import draw_lobes, gather_fods, pool_neighbours
from bids_sparsefod.solvers.kernels.compiled import kernel
from bids_sparsefod.solvers.kernels.compute import Compute
from bids_sparsefod.solvers.kernels.lanes import WIDTH, exp, larger, load, sqrt, store, zeros

AXIS_INPUTS, AXIS_UNITS = 8 + N_EDGES, 12
OF_EACH_ROUND = ("pointing", "filters", "voxel", "axis")  # how the names of such constants start

# Where the voxel's network puts its outputs, after a bias for each of the other's units.
_GATES = AXIS_UNITS
_POOLING, _NOISE_GAIN, _DOUBT, _THEIR_RESIDUAL, _OWN_RESIDUAL = range(_GATES + AXIS_INPUTS, _GATES + AXIS_INPUTS + 5)
_CHUNK = 2000  # voxels. With fewer, threads spend their time handing each other the GIL.
_LEAST_BLOCK = 24 * _CHUNK


def posterior_mean(evidence: Evidence, constants: dict[str, np.ndarray], compute: Compute) -> np.ndarray:
    """Return the (n_voxels, N_AXES) float32 FODs. A round reads only the last, so the order of work changes nothing."""
    links = weigh_links(evidence, LinkConstants(*(constants[name] for name in LinkConstants._fields)), compute)
    fods, n_rounds = np.empty((len(links), N_AXES), np.float32), len(constants["axis_in"])
    fixed, anatomy = np.empty((len(links), len(evidence.atoms) + 3), np.float32), Anatomy(evidence)

    def begin(start: int, stop: int) -> None:
        draw_lobes(evidence.spikes[start:stop], fods[start:stop])
        fixed[start:stop] = np.hstack(pool_neighbours(evidence, links, slice(start, stop)))
        anatomy.measure(links, slice(start, stop))

    compute.map_chunks(begin, len(fods))
    reach = int((evidence.neighbours.max(axis=1) - np.arange(len(fods))).max(initial=0))
    with threadpool_limits(1):
        for stage in range(n_rounds):
            own = {name: values[stage] for name, values in constants.items() if name.startswith(OF_EACH_ROUND)}
            update = partial(_Round(evidence, links, fixed, anatomy, own).update, fods)
            _replace_rows(fods, update, reach, compute, f"Averaging, round {stage + 1} of {n_rounds}")
    return fods


def ridge_inverse(atoms: np.ndarray) -> np.ndarray:
    """Return the (n, N_AXES) matrix from components to the linear estimate of an FOD."""
    gram = atoms @ atoms.T
    return np.linalg.solve(gram + (np.trace(gram) / 150 + 1e-12) * np.eye(len(atoms)), atoms).astype(np.float32)


def _replace_rows(
    table: np.ndarray, update: Callable[[slice], np.ndarray], reach: int, compute: Compute, label: str
) -> None:
    """Replace all rows by their updates, which read old rows up to ``reach`` away. It spares a second table."""

    def task(first: int, start: int, stop: int) -> tuple[slice, np.ndarray]:
        return slice(first + start, first + stop), update(slice(first + start, first + stop))

    block, waiting = max(reach, _LEAST_BLOCK), list[tuple[slice, np.ndarray]]()
    for first in range(0, len(table) + block, block):
        count = min(block, len(table) - first)
        ready, waiting = waiting, compute.map_chunks(partial(task, first), count, chunk=_CHUNK)
        for rows, values in ready:
            table[rows] = values
        if waiting:
            compute.report(label, first + count, len(table))


class _Round:
    """One round's networks. ``fixed`` holds what :func:`pool_neighbours` gives, side by side."""

    def __init__(
        self, evidence: Evidence, links: np.ndarray, fixed: np.ndarray, anatomy: Anatomy, own: dict[str, np.ndarray]
    ) -> None:
        self._evidence, self._links, self._fixed, self._anatomy, self._own = evidence, links, fixed, anatomy, own
        (linear, square), aligned = own["pointing"], alignment(evidence.steps)
        self._pointing = np.exp(linear * aligned + square * aligned**2).astype(np.float32)
        self._filters = [(BASIS * gains[DEGREES // 2] @ TO_HARMONICS).astype(np.float32) for gains in own["filters"]]
        self._inverse, self._condition = ridge_inverse(evidence.atoms), Conditioner(evidence.atoms)

    def update(self, fods: np.ndarray, rows: slice) -> np.ndarray:
        """Return the next FODs of some voxels, given the last of all."""
        evidence, links, rank = self._evidence, self._links[rows], len(self._evidence.atoms)
        inputs, powers = np.empty((AXIS_INPUTS, len(links), N_AXES), np.float32), np.empty((len(links), 4), np.float32)
        own, along, around, lobes, filtered_own, filtered_along, measured_fod, surprise_fod = inputs[:-N_EDGES]
        own[:] = fods[rows]
        draw_lobes(evidence.spikes[rows], lobes)
        np.matmul(links[:, ALONG : ALONG + len(self._pointing)], self._pointing, out=along)
        gather_fods(fods, evidence.neighbours[rows], links, self._pointing, own, lobes, along, around, powers)

        signal, variance = evidence.signal[rows, :rank], np.exp(2 * evidence.traits[rows, NOISE])
        surprise, residual = signal - around @ evidence.atoms.T, signal - own @ evidence.atoms.T
        misfits = _mean_square(surprise) / variance, _mean_square(residual) / variance
        controls = self._steer(rows, powers, *misfits, _mean_square(signal))
        to_pooled = self._fixed[rows, :rank] - signal
        measured = signal + controls[:, _POOLING, None] * to_pooled

        np.matmul(own, self._filters[0], out=filtered_own)
        np.matmul(along, self._filters[1], out=filtered_along)
        np.matmul(measured, self._inverse, out=measured_fod)
        np.matmul(surprise, self._inverse, out=surprise_fod)
        self._anatomy.draw_edges(rows, inputs[-N_EDGES:])
        _set_prior(inputs.reshape(-1, N_AXES), controls, self._own["axis_in"], self._own["axis_out"])
        noise = np.exp(2 * _softsign(controls[:, _NOISE_GAIN])) * (variance + 3e-4)
        measured += controls[:, _THEIR_RESIDUAL, None] * (to_pooled + surprise)  # the mean of the neighbours' residuals
        measured += controls[:, _OWN_RESIDUAL, None] * residual
        return self._condition(inputs[0], inputs[1], measured, noise)

    def _steer(
        self, rows: slice, powers: np.ndarray, surprise: np.ndarray, misfit: np.ndarray, strength: np.ndarray
    ) -> np.ndarray:
        """Run the voxel's network on its traits, its support, and how its several FODs agree."""
        own, summary = self._own, np.empty((len(powers), len(self._own["voxel_in"])), np.float32)
        summary[:, :4] = self._evidence.traits[rows, [NOISE, ATTENUATION, MISFIT, FIBRE_SHARE]]
        summary[:, 0] += 2
        summary[:, 4:7], summary[:, 7:11] = self._fixed[rows, -3:], 0.5 * np.log(0.02 + powers)
        summary[:, 11], summary[:, 12] = np.log(0.3 + surprise), 0.5 * np.log(0.05 + strength / 0.03)
        summary[:, 13:18], summary[:, 18:22] = self._evidence.scan_traits, self._anatomy.contrasts[rows]
        summary[:, 22] = 0.5 * np.log(0.1 + misfit)
        return _softsign(summary @ own["voxel_in"] + own["voxel_in_bias"]) @ own["voxel_out"] + own["voxel_out_bias"]


def _mean_square(values: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", values, values) / values.shape[1]


def _softsign(values: np.ndarray) -> np.ndarray:
    return values / np.sqrt(1 + values * values)


@kernel  # A lean one would not be unrolled.
def _set_prior(inputs: np.ndarray, controls: np.ndarray, weights_in: np.ndarray, weights_out: np.ndarray) -> None:
    """Run the network for each axis on its stacked inputs. The first two become the prior's mean and variance."""
    count = len(controls)
    for voxel in range(count):
        for start in range(0, N_AXES, WIDTH):
            centre, spread = zeros(), zeros() + controls[voxel, _DOUBT]
            for i in range(AXIS_INPUTS):
                value = load(inputs, i * count + voxel, start)
                centre += value * controls[voxel, _GATES + i]
                store(inputs, i * count + voxel, start, value / sqrt(1 + larger(value, 0 - value)))
            for unit in range(AXIS_UNITS):
                hidden = zeros() + controls[voxel, unit]
                for i in range(AXIS_INPUTS):
                    hidden += load(inputs, i * count + voxel, start) * weights_in[i, unit]
                hidden = larger(hidden, 0)
                centre, spread = centre + hidden * weights_out[unit, 0], spread + hidden * weights_out[unit, 1]
            mean = (centre + sqrt(centre * centre + 0.04)) * 0.5
            store(inputs, voxel, start, mean)
            store(inputs, count + voxel, start, 3 * (mean + 0.1) * exp(spread / sqrt(1 + spread * spread * (1 / 9))))
