"""The costly steps of a round, compiled. ``training/operations.py`` has the same ones, with their derivatives."""

from types import ModuleType

import numpy as np

from bids_sparsefod.methods.sparsefod.axes import N_AXES
from bids_sparsefod.methods.sparsefod.networks.declaration import (
    AXIS,
    HIGHEST_MEAN,
    MEAN_SOFTNESS,
    MOST_LOG_VARIANCE,
    VARIANCE_FLOOR,
    VARIANCE_GAIN,
)
from bids_sparsefod.methods.sparsefod.networks.layers import Array, Weights
from bids_sparsefod.methods.sparsefod.posterior.conditioning import condition
from bids_sparsefod.solvers.kernels.compiled import kernel, lean_kernel
from bids_sparsefod.solvers.kernels.lanes import (
    WIDTH,
    Lanes,
    exp,
    larger,
    load,
    new_table,
    sqrt,
    store,
    where_above,
    zeros,
)

OWN_WEIGHT = 0.02  # among the neighbours, so that a lone voxel stands in for them
_N_INPUTS, _N_UNITS = len(AXIS.features), AXIS.units


class Operations:
    """For the n voxels ``rows``, whose (n, 26) ``neighbours`` are rows too, or -1 with a link of zero."""

    xp: ModuleType = np

    def mean_around(self, table: Array, rows: slice, neighbours: np.ndarray, links: Array) -> Array:
        """Return the neighbours' mean of a padded table's rows, weighted by (n, 26) links."""
        means = np.empty_like(table[rows])
        _mean_around(table, rows.start, neighbours, links, means)
        return means

    def mean_fods(
        self, fods: Array, rows: slice, neighbours: np.ndarray, along: Array, around: Array, pointing: Array
    ) -> tuple[Array, Array]:
        """Return two such means of the FODs: by the links ``along`` times (26, N_AXES) ``pointing``, and ``around``."""
        means = along @ pointing, np.empty_like(fods[rows])
        _mean_fods(fods, rows.start, neighbours, along, around, pointing, *means)
        return means

    def prior(self, weights: Weights, inputs: list[Array], controls: dict[str, Array]) -> tuple[Array, Array]:
        """Run the AXIS network on its (n, N_AXES) inputs, steered by VOXEL's outputs. Return a mean and a variance."""
        mean, variance = np.empty((2, *inputs[0].shape), np.float32)
        steering = controls["biases"], controls["gates"], controls["variance_bias"]
        layers = weights["axis.hidden"], weights["axis.output"]
        scratch = new_table(_N_INPUTS, N_AXES), new_table(2, N_AXES)
        _run_axis_network(tuple(inputs), *steering, *layers, *scratch, mean, variance)
        return mean, variance

    def condition(self, atoms: Array, mean: Array, variance: Array, signal: Array, noise: Array) -> Array:
        """Return the posterior mean, as :func:`~.conditioning.condition` describes it."""
        return condition(atoms, mean, variance, signal, noise)


@lean_kernel
def _mean_around(table: np.ndarray, first: int, neighbours: np.ndarray, links: np.ndarray, means: np.ndarray) -> None:
    for row in range(len(neighbours)):
        support = OWN_WEIGHT
        for slot in range(neighbours.shape[1]):
            support += links[row, slot]
        for start in range(0, table.shape[1], WIDTH):
            mean = load(table, first + row, start) * OWN_WEIGHT
            for slot in range(neighbours.shape[1]):
                mean += load(table, max(neighbours[row, slot], 0), start) * links[row, slot]
            store(means, row, start, mean * (1 / support))


@lean_kernel
def _mean_fods(
    fods: np.ndarray,
    first_row: int,
    neighbours: np.ndarray,
    along_links: np.ndarray,
    around_links: np.ndarray,
    pointing: np.ndarray,
    along: np.ndarray,
    around: np.ndarray,
) -> None:
    """``along`` comes in as the sums of its weights."""
    for row in range(len(neighbours)):
        support = np.float32(OWN_WEIGHT)
        for slot in range(neighbours.shape[1]):
            support += around_links[row, slot]
        for first in range(0, N_AXES, 3 * WIDTH):  # Six sums at once keep the processor busy.
            second, third = first + WIDTH, first + 2 * WIDTH
            a = d = load(fods, first_row + row, first) * OWN_WEIGHT
            b = e = load(fods, first_row + row, second) * OWN_WEIGHT
            c = f = load(fods, first_row + row, third) * OWN_WEIGHT
            for slot in range(neighbours.shape[1]):
                other = max(neighbours[row, slot], 0)
                x, y, z = load(fods, other, first), load(fods, other, second), load(fods, other, third)
                link = along_links[row, slot]
                a = a + load(pointing, slot, first) * link * x
                b = b + load(pointing, slot, second) * link * y
                c = c + load(pointing, slot, third) * link * z
                link = around_links[row, slot]
                d, e, f = d + x * link, e + y * link, f + z * link
            store(along, row, first, a / (load(along, row, first) + OWN_WEIGHT))
            store(along, row, second, b / (load(along, row, second) + OWN_WEIGHT))
            store(along, row, third, c / (load(along, row, third) + OWN_WEIGHT))
            store(around, row, first, d * (1 / support))
            store(around, row, second, e * (1 / support))
            store(around, row, third, f * (1 / support))


@kernel  # A lean one would not be unrolled.
def _run_axis_network(
    inputs: tuple[np.ndarray, ...],
    biases: np.ndarray,
    gates: np.ndarray,
    variance_bias: np.ndarray,
    hidden_weights: np.ndarray,
    output_weights: np.ndarray,
    squashed: np.ndarray,
    sums: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
) -> None:
    """``squashed`` and ``sums`` are scratch, for one voxel's inputs and two outputs."""
    for voxel in range(len(means)):
        for start in range(0, N_AXES, WIDTH):
            centre = zeros()
            for i in range(_N_INPUTS):
                value = load(inputs[i], voxel, start)
                centre += value * gates[i, voxel]
                store(squashed, i, start, value / sqrt(1 + larger(value, 0 - value)))
            store(sums, 0, start, centre)
            store(sums, 1, start, zeros() + variance_bias[0, voxel])
        for first in range(0, N_AXES, 2 * WIDTH):  # Eight sums at once, of four units, keep the processor busy.
            for unit in range(0, _N_UNITS, 4):
                a = e = zeros() + biases[unit, voxel]
                b = f = zeros() + biases[unit + 1, voxel]
                c = g = zeros() + biases[unit + 2, voxel]
                d = h = zeros() + biases[unit + 3, voxel]
                for i in range(_N_INPUTS):
                    x, y, row = load(squashed, i, first), load(squashed, i, first + WIDTH), hidden_weights[i]
                    a, b, c, d = a + x * row[unit], b + x * row[unit + 1], c + x * row[unit + 2], d + x * row[unit + 3]
                    e, f, g, h = e + y * row[unit], f + y * row[unit + 1], g + y * row[unit + 2], h + y * row[unit + 3]
                _add_units((a, b, c, d), output_weights, unit, sums, first)
                _add_units((e, f, g, h), output_weights, unit, sums, first + WIDTH)
        for start in range(0, N_AXES, WIDTH):
            centre, spread = load(sums, 0, start), load(sums, 1, start)
            centre = where_above(centre, HIGHEST_MEAN, HIGHEST_MEAN, centre)
            mean = (centre + sqrt(centre * centre + MEAN_SOFTNESS)) * 0.5
            spread = spread / sqrt(1 + spread * spread * MOST_LOG_VARIANCE**-2)
            store(means, voxel, start, mean)
            store(variances, voxel, start, VARIANCE_GAIN * (mean + VARIANCE_FLOOR) * exp(spread))


@lean_kernel
def _add_units(hidden: tuple[Lanes, ...], weights: np.ndarray, first_unit: int, sums: np.ndarray, start: int) -> None:
    centre, spread = load(sums, 0, start), load(sums, 1, start)
    for unit, value in enumerate(hidden, first_unit):
        centre, spread = centre + larger(value, 0) * weights[unit, 0], spread + larger(value, 0) * weights[unit, 1]
    store(sums, 0, start, centre)
    store(sums, 1, start, spread)
