"""Time training's three hand-written backward passes beside autograd on the same formulas.

python benchmarks/gradients.py
"""

from collections.abc import Callable

import torch
from common import print_table, seconds
from threadpoolctl import threadpool_limits

from training.operations import AxisNetwork, Gain, NeighbourSum

VOXELS, AXES, NEIGHBOURS, COMPONENTS, INPUTS, UNITS = 500, 96, 26, 14, 11, 12


def neighbour_sum(values, neighbours, links, pointing):
    return sum(links[:, j, None] * pointing[j] * values.index_select(0, neighbours[:, j]) for j in range(NEIGHBOURS))


def axis_network(inputs, gates, biases, hidden_weights, output_weights):
    hidden = torch.tensordot(hidden_weights.T, inputs * torch.rsqrt(1 + inputs.abs()), 1) + biases.T[..., None]
    shift, spread = torch.tensordot(output_weights.T, hidden.relu(), 1)
    return torch.stack([(gates.T[..., None] * inputs).sum(dim=0) + shift, spread])


def gain(atoms, prior, noise, residual):
    products = (atoms[:, None] * atoms).reshape(-1, AXES)
    covariance = (prior @ products.T).reshape(-1, COMPONENTS, COMPONENTS) + noise[:, None, None] * torch.eye(COMPONENTS)
    return torch.linalg.solve(covariance, residual) @ atoms


def best_time(function: Callable, arguments: tuple) -> float:
    return min(seconds(lambda: function(*arguments).square().sum().backward()) for _ in range(30))


def free(*shape: int) -> torch.Tensor:
    return torch.rand(shape, requires_grad=True)


if __name__ == "__main__":
    threadpool_limits(1)
    torch.set_num_threads(1)
    rows = torch.randint(VOXELS, (VOXELS, NEIGHBOURS), dtype=torch.int32)
    layers = free(INPUTS, UNITS), free(UNITS, 2)
    cases = [
        (NeighbourSum, neighbour_sum, (free(VOXELS, AXES), rows, free(VOXELS, NEIGHBOURS), free(NEIGHBOURS, AXES))),
        (AxisNetwork, axis_network, (free(INPUTS, VOXELS, AXES), free(VOXELS, INPUTS), free(VOXELS, UNITS), *layers)),
        (Gain, gain, (torch.randn(COMPONENTS, AXES), free(VOXELS, AXES), free(VOXELS), free(VOXELS, COMPONENTS))),
    ]
    ratios = (
        [ours.__name__, f"{best_time(plain, given) / best_time(ours.apply, given):.1f}"] for ours, plain, given in cases
    )
    print_table("Autograd's time over ours, forwards and backwards", ["Operation", "Ratio"], ratios)
