"""Gradient descent on patches of the examples."""

from collections.abc import Sequence

import numpy as np
import torch
from examples import Example
from network import as_inputs, estimate
from operations import TORCH
from optimiser import TurnedAdam
from tqdm import trange
from workers import forked

from bids_sparsefod.methods.sparsefod.posterior.evidence import Evidence

PATCHES, PATCH_VOXELS = 2, 500
NEGATIVE_PRICE = 0.0125
DECAY, DECAYING = 0.03, ("link_in", "voxel_in", "voxel_out", "axis_in", "axis_out")


def draw_patch(example: Example, rng: np.random.Generator) -> tuple[np.ndarray, Evidence]:
    """Return the rows of a ball of voxels, in which fibres are likely, and their evidence as if they were the mask."""
    evidence, positions = example.evidence, np.argwhere(example.mask)
    interest = example.weights * np.sqrt(0.003 + np.square(evidence.explained).sum(axis=1) / len(evidence.atoms))
    centre = positions[rng.choice(len(positions), p=interest / interest.sum())]
    rows = np.sort(np.argsort(np.square(positions - centre).sum(axis=1), kind="stable")[:PATCH_VOXELS])
    numbers = np.full(len(positions) + 1, -1, np.int32)
    numbers[rows] = np.arange(len(rows))
    neighbours = numbers[evidence.neighbours[rows]]
    if rng.random() < 0.2:  # Or else single slices would be known by their higher SNR.
        neighbours[positions[rows][neighbours, 2] != positions[rows, 2, None]] = -1
    if rng.random() < 0.03:  # Some voxels have no neighbours.
        neighbours[rng.random(len(rows)) < 0.5] = -1
    # Two brains cannot show how these vary between scans.
    scan_traits = evidence.scan_traits + rng.normal(size=5) * [0.05, 0.2, 0.25, 0.05, 0.1]
    own = {name: getattr(evidence, name)[rows] for name in ("signal", "explained", "spikes", "traits", "to_fraction")}
    return rows, evidence._replace(neighbours=neighbours, scan_traits=scan_traits, **own)


def patch_loss(constants: dict[str, torch.Tensor], example: Example, rng: np.random.Generator) -> torch.Tensor:
    rows, evidence = draw_patch(example, rng)
    inputs = {name: torch.from_numpy(values) for name, values in as_inputs(evidence).items()}
    design, targets, weights = (
        torch.from_numpy(values.astype("f4"))
        for values in (example.design, example.targets[rows], example.weights[rows])
    )
    fod = estimate(constants, inputs, TORCH)
    errors = (fod @ design.T - targets).square().sum(dim=1) + NEGATIVE_PRICE * fod.clip(max=0).square().sum(dim=1)
    # Most voxels of a brain have all their neighbours, and few of a patch do.
    return (errors * weights * (0.3 + 0.7 * inputs["linked"].mean(dim=1) ** 2)).mean()


def descend(
    start: dict[str, np.ndarray], examples: Sequence[Example], steps: int, rate: float, seed: int
) -> dict[str, np.ndarray]:
    """Return the constants after ``steps`` times ``PATCHES`` patches."""

    def slopes(constants: dict[str, np.ndarray], step: int, patch: int) -> dict[str, np.ndarray]:
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)
        rng = np.random.default_rng([seed, step, patch])
        tensors = {
            name: torch.tensor(values, dtype=torch.float32, requires_grad=True) for name, values in constants.items()
        }
        patch_loss(tensors, examples[rng.integers(len(examples))], rng).backward()
        torch.nn.utils.clip_grad_norm_(tensors.values(), 1.0)  # Or else the noisiest scans would set the course.
        return {name: values.grad.numpy() for name, values in tensors.items()}

    constants, optimisers = dict(start), {name: TurnedAdam() for name in start}
    with forked(slopes) as run:
        for step in trange(steps, mininterval=10):
            found = run([(constants, step, patch) for patch in range(PATCHES)])
            pace = rate * min(20 * (step + 1) / steps, 1) * (1 - step / steps)
            for name, optimiser in optimisers.items():
                decay = DECAY * constants[name] * (name in DECAYING)
                constants[name] = constants[name] - pace * (optimiser.step(sum(each[name] for each in found)) + decay)
    return {name: values.astype("f4") for name, values in constants.items()}
