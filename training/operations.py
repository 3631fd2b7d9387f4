"""The network's three costly operations and their derivatives, compiled. PyTorch's own take several times as long."""

from typing import Any

import numba
import numpy as np
import torch

from bids_sparsefod.methods.sparsefod.networks.declaration import (
    HIGHEST_MEAN,
    MEAN_SOFTNESS,
    MOST_LOG_VARIANCE,
    VARIANCE_FLOOR,
    VARIANCE_GAIN,
)
from bids_sparsefod.methods.sparsefod.networks.layers import Array, Weights, isru
from bids_sparsefod.methods.sparsefod.posterior.operations import OWN_WEIGHT, Operations

_compiled = numba.njit(cache=True, fastmath=True, error_model="numpy")


def _arrays(*tensors: torch.Tensor) -> list[np.ndarray]:
    return [tensor.detach().contiguous().numpy() for tensor in tensors]


@_compiled
def _sum_forwards(values: np.ndarray, neighbours: np.ndarray, links: np.ndarray, pointing: np.ndarray) -> np.ndarray:
    sums = np.zeros_like(values)
    for voxel in range(len(values)):
        for j, other in enumerate(neighbours[voxel]):
            if other >= 0:
                link = links[voxel, j]
                for k in range(values.shape[1]):
                    sums[voxel, k] += link * pointing[j, k] * values[other, k]
    return sums


@_compiled
def _sum_backwards(
    values: np.ndarray, neighbours: np.ndarray, links: np.ndarray, pointing: np.ndarray, upstream: np.ndarray
) -> tuple:
    by_values, by_links, by_pointing = np.zeros_like(values), np.zeros_like(links), np.zeros_like(pointing)
    for voxel in range(len(values)):
        for j, other in enumerate(neighbours[voxel]):
            if other >= 0:
                link, total = links[voxel, j], np.float32(0)
                for k in range(values.shape[1]):
                    product = upstream[voxel, k] * values[other, k]
                    total += product * pointing[j, k]
                    by_pointing[j, k] += product * link
                    by_values[other, k] += upstream[voxel, k] * link * pointing[j, k]
                by_links[voxel, j] = total
    return by_values, by_links, by_pointing


class NeighbourSum(torch.autograd.Function):
    """Add up the neighbours' rows, weighted by each link and by each step's ``pointing`` at a column."""

    @staticmethod
    def forward(context: Any, *tensors: torch.Tensor) -> torch.Tensor:
        context.arrays = _arrays(*tensors)
        return torch.from_numpy(_sum_forwards(*context.arrays))

    @staticmethod
    def backward(context: Any, upstream: torch.Tensor) -> tuple:
        by_values, by_links, by_pointing = map(torch.from_numpy, _sum_backwards(*context.arrays, *_arrays(upstream)))
        return by_values, None, by_links, by_pointing


@_compiled
def _fill_hidden(
    inputs: np.ndarray, voxel: int, biases: np.ndarray, weights_in: np.ndarray, scales: np.ndarray, squashed: np.ndarray
) -> np.ndarray:
    for i in range(len(inputs)):
        for k in range(inputs.shape[2]):
            scales[i, k] = np.float32(1) / np.sqrt(np.float32(1) + np.abs(inputs[i, voxel, k]))
            squashed[i, k] = inputs[i, voxel, k] * scales[i, k]
    hidden = weights_in.T @ squashed
    for unit in range(len(hidden)):
        for k in range(inputs.shape[2]):
            hidden[unit, k] = max(hidden[unit, k] + biases[voxel, unit], np.float32(0))
    return hidden


@_compiled
def _axis_forwards(
    inputs: np.ndarray, gates: np.ndarray, biases: np.ndarray, weights_in: np.ndarray, weights_out: np.ndarray
) -> np.ndarray:
    mixed = np.zeros((2, *inputs.shape[1:]), inputs.dtype)
    scales, squashed = np.empty_like(inputs[:, 0].copy()), np.empty_like(inputs[:, 0].copy())
    for voxel in range(inputs.shape[1]):
        outputs = weights_out.T @ _fill_hidden(inputs, voxel, biases, weights_in, scales, squashed)
        for i in range(len(inputs)):
            for k in range(inputs.shape[2]):
                outputs[0, k] += gates[voxel, i] * inputs[i, voxel, k]
        for k in range(inputs.shape[2]):
            mixed[0, voxel, k], mixed[1, voxel, k] = outputs[0, k], outputs[1, k]
    return mixed


@_compiled
def _axis_backwards(
    inputs: np.ndarray,
    gates: np.ndarray,
    biases: np.ndarray,
    weights_in: np.ndarray,
    weights_out: np.ndarray,
    upstream: np.ndarray,
) -> tuple:
    by_inputs, by_gates, by_biases = np.empty_like(inputs), np.empty_like(gates), np.empty_like(biases)
    by_in, by_out = np.zeros_like(weights_in), np.zeros_like(weights_out)
    scales, squashed = np.empty_like(inputs[:, 0].copy()), np.empty_like(inputs[:, 0].copy())
    for voxel in range(inputs.shape[1]):
        hidden = _fill_hidden(inputs, voxel, biases, weights_in, scales, squashed)
        for unit in range(len(hidden)):
            first, second, total = np.float32(0), np.float32(0), np.float32(0)
            centre, spread = weights_out[unit, 0], weights_out[unit, 1]
            for k in range(inputs.shape[2]):
                first += hidden[unit, k] * upstream[0, voxel, k]
                second += hidden[unit, k] * upstream[1, voxel, k]
                slope = centre * upstream[0, voxel, k] + spread * upstream[1, voxel, k]
                hidden[unit, k] = slope if hidden[unit, k] > 0 else np.float32(0)
                total += hidden[unit, k]
            by_out[unit, 0] += first
            by_out[unit, 1] += second
            by_biases[voxel, unit] = total
        by_in += squashed @ hidden.T
        by_squashed = weights_in @ hidden
        for i in range(len(inputs)):
            total, gate = np.float32(0), gates[voxel, i]
            for k in range(inputs.shape[2]):
                steepness = np.float32(0.5) * scales[i, k] * (np.float32(1) + scales[i, k] * scales[i, k])
                by_inputs[i, voxel, k] = by_squashed[i, k] * steepness + gate * upstream[0, voxel, k]
                total += upstream[0, voxel, k] * inputs[i, voxel, k]
            by_gates[voxel, i] = total
    return by_inputs, by_gates, by_biases, by_in, by_out


class AxisNetwork(torch.autograd.Function):
    """AXIS's two outputs, from its (n_inputs, n_voxels, N_AXES) inputs, gates, biases and two layers."""

    @staticmethod
    def forward(context: Any, *tensors: torch.Tensor) -> torch.Tensor:
        context.arrays = _arrays(*tensors)
        return torch.from_numpy(_axis_forwards(*context.arrays))

    @staticmethod
    def backward(context: Any, upstream: torch.Tensor) -> tuple:
        return tuple(map(torch.from_numpy, _axis_backwards(*context.arrays, *_arrays(upstream))))


@_compiled
def _factorise(matrices: np.ndarray) -> None:
    """Turn (n, n, n_voxels) matrices into their Cholesky factors, all voxels at once."""
    for i in range(len(matrices)):
        for j in range(i + 1):
            entry = matrices[i, j]
            for k in range(j):
                left, right = matrices[i, k], matrices[j, k]
                for voxel in range(len(entry)):
                    entry[voxel] -= left[voxel] * right[voxel]
            entry[:] = np.sqrt(np.maximum(entry, np.float32(1e-7))) if i == j else entry / matrices[j, j]


@_compiled
def _substitute(factors: np.ndarray, rows: np.ndarray) -> None:
    for i in range(len(rows)):
        for j in range(i):
            for voxel in range(rows.shape[1]):
                rows[i, voxel] -= factors[i, j, voxel] * rows[j, voxel]
        rows[i] /= factors[i, i]
    for i in range(len(rows) - 1, -1, -1):
        rows[i] /= factors[i, i]
        for j in range(i):
            for voxel in range(rows.shape[1]):
                rows[j, voxel] -= factors[i, j, voxel] * rows[i, voxel]


class Gain(torch.autograd.Function):
    """``A' (A diag(prior) A' + noise I)^-1 residual`` for each voxel."""

    @staticmethod
    def forward(context: Any, *tensors: torch.Tensor) -> torch.Tensor:
        atoms, prior, noise, residual = tensors
        products = (atoms[:, None] * atoms[None]).reshape(-1, atoms.shape[1])
        factors = (products @ prior.T).reshape(len(atoms), len(atoms), -1).numpy()
        factors[np.diag_indices(len(atoms))] += noise.numpy()
        dual = residual.numpy().T.copy()
        _factorise(factors)
        _substitute(factors, dual)
        context.kept = atoms, factors, torch.from_numpy(dual.T)
        context.pull = context.kept[2] @ atoms
        return context.pull.clone()

    @staticmethod
    def backward(context: Any, upstream: torch.Tensor) -> tuple:
        atoms, factors, dual = context.kept
        adjoint = (atoms @ upstream.T).contiguous()
        _substitute(factors, adjoint.numpy())
        return None, -(adjoint.T @ atoms) * context.pull, -(adjoint.T * dual).sum(dim=1), adjoint.T


class TorchOperations(Operations):
    """For all the voxels of a patch at once."""

    xp = torch

    def mean_around(self, table: Array, rows: slice, neighbours: np.ndarray, links: Array) -> Array:
        return _mean(table, neighbours, links, torch.ones(links.shape[1], table.shape[1]))

    def mean_fods(
        self, fods: Array, rows: slice, neighbours: np.ndarray, along: Array, around: Array, pointing: Array
    ) -> tuple[Array, Array]:
        return _mean(fods, neighbours, along, pointing), self.mean_around(fods, rows, neighbours, around)

    def prior(self, weights: Weights, inputs: list[Array], controls: dict[str, Array]) -> tuple[Array, Array]:
        steering, layers = (controls["gates"].T, controls["biases"].T), (weights["axis.hidden"], weights["axis.output"])
        centre, spread = AxisNetwork.apply(torch.stack(inputs), *steering, *layers)
        centre = centre.clip(max=HIGHEST_MEAN)
        mean = (centre + torch.sqrt(centre**2 + MEAN_SOFTNESS)) / 2
        spread = MOST_LOG_VARIANCE * isru((spread + controls["variance_bias"].T) / MOST_LOG_VARIANCE, torch)
        return mean, VARIANCE_GAIN * (mean + VARIANCE_FLOOR) * torch.exp(spread)

    def condition(self, atoms: Array, mean: Array, variance: Array, signal: Array, noise: Array) -> Array:
        return mean + variance * Gain.apply(atoms, variance, noise, signal - mean @ atoms.T)


def _mean(table: Array, neighbours: np.ndarray, links: Array, pointing: Array) -> Array:
    sums = NeighbourSum.apply(table, torch.from_numpy(neighbours), links, pointing)
    return (OWN_WEIGHT * table + sums) / (OWN_WEIGHT + links @ pointing)
