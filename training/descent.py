"""Training the FOD's networks, by gradient descent on patches of the examples."""

from collections.abc import Sequence

import numpy as np
import torch
from tqdm import trange

from bids_sparsefod.methods.sparsefod.axes import DEGREES, TO_HARMONICS
from bids_sparsefod.methods.sparsefod.networks.declaration import AXIS, LINK, PEAK, ROUNDS, SHAPES, SPLIT, VOXEL
from bids_sparsefod.methods.sparsefod.networks.layers import Weights
from bids_sparsefod.methods.sparsefod.posterior.evidence import Evidence
from bids_sparsefod.methods.sparsefod.posterior.rounds import Round
from bids_sparsefod.methods.sparsefod.posterior.surroundings import Survey
from bids_sparsefod.methods.sparsefod.seed import draw_lobes
from bids_sparsefod.model.harmonics import lobe_taper
from training.examples import Example
from training.operations import TorchOperations
from training.optimiser import SOAP
from training.workers import forked

PATCHES, PATCH_VOXELS = 2, 500
LEARNING_RATE, WARM_UP = 0.008, 0.05  # The rate rises for that share of the steps, and falls to zero at the end.
NEGATIVE_PRICE = 0.0125
SHAPE_PRICE = 4.0  # for differing from a deconvolution of the left-out volumes, which alone says anything of degree 8
LEAST_POWER = 1e-4
TO_WRITTEN = (TO_HARMONICS.T * lobe_taper() * (DEGREES > 0)).astype("f4")
DECAY, DECAYING = 0.03, ("link.hidden", "voxel.hidden", "voxel.output", "axis.hidden", "axis.output")
ONE_SLICE, LONE_VOXELS = 0.2, 0.03  # shares of the patches that lose neighbours in those ways
LEAST_ANISOTROPY = 0.003  # mean square, so that patches of grey matter are drawn too
EDGE_IMPORTANCE = 0.3  # Most voxels of a brain have all their neighbours, and few of a patch do.
# A few brains cannot show how these vary between scans. Standard deviations, before a feature's scaling.
SCAN_JITTER = {"response_contrast": 0.04, "response_sharpness": 0.05, "fanning": 0.05, "usual_misfit": 0.1}


def initial_weights(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Start from a prior that is the mean of a voxel's FOD and its neighbours', of which like and near ones count."""
    weights = {name: np.zeros(shape) for name, shape in SHAPES.items() if name not in PEAK.shapes | SPLIT.shapes}
    for network, gain in ((LINK, 1.0), (VOXEL, 0.7), (AXIS, 0.7)):
        name = f"{network.name}.hidden"
        weights[name] = gain * rng.normal(size=SHAPES[name]) / np.sqrt(len(network.features))
    for name, slope in {"signal_gap": -0.7, "brighter": 0.7, "distance": -0.7}.items():
        weights["link.output"][LINK.units + LINK.feature_index(name)] = slope
    for name in ("own", "along"):
        weights["voxel.output_bias"][:, VOXEL.output_rows("gates").start + AXIS.feature_index(name)] = 0.45
    weights["pointing"][:] = 1.5, 0
    weights["own_filter"][:] = 1, 0.8, 0.5, 0.2, 0.05  # a blur
    weights["along_filter"][:] = 0, 0.3, 0.7, 0.7, 0.4  # a sharpening
    return weights


def estimate(weights: Weights, evidence: Evidence) -> torch.Tensor:
    """Return what ``posterior_mean`` does, as a tensor that can be differentiated."""
    operations, rows = TorchOperations(), slice(0, len(evidence.signal))
    survey, fods = Survey(evidence, operations), torch.from_numpy(draw_lobes(evidence.seed, rows))
    nearby = survey(weights, rows)
    for number in range(ROUNDS):
        fods = Round(evidence, weights, number, survey, operations).update(fods, rows, nearby)
    return fods


def draw_patch(example: Example, rng: np.random.Generator) -> tuple[np.ndarray, Evidence]:
    """Return the rows of a ball of voxels, in which fibres are likely, and their evidence as if they were the mask."""
    evidence, positions = example.evidence, np.argwhere(example.mask)
    anisotropy = np.square(evidence.explained).sum(axis=1) / len(evidence.atoms)
    interest = example.importance * np.sqrt(LEAST_ANISOTROPY + anisotropy)
    centre = positions[rng.choice(len(positions), p=interest / interest.sum())]
    rows = np.sort(np.argsort(np.square(positions - centre).sum(axis=1), kind="stable")[:PATCH_VOXELS])
    numbers = np.full(len(positions) + 1, -1, np.int32)
    numbers[rows] = np.arange(len(rows))
    neighbours = numbers[evidence.neighbours[rows]]
    if rng.random() < ONE_SLICE:  # Or else a dataset of single slices would be known by its SNR.
        neighbours[positions[rows][neighbours, 2] != positions[rows, 2, None]] = -1
    if rng.random() < LONE_VOXELS:
        neighbours[rng.random(len(rows)) < 0.5] = -1
    of_scan = {name: value + SCAN_JITTER.get(name, 0) * rng.normal() for name, value in evidence.scan_features.items()}
    own = {name: getattr(evidence, name)[rows] for name in ("signal", "explained", "seed", "to_fraction")}
    features = {name: values[rows] for name, values in evidence.features.items()}
    return rows, evidence._replace(neighbours=neighbours, features=features, scan_features=of_scan, **own)


def patch_loss(weights: Weights, example: Example, rng: np.random.Generator) -> torch.Tensor:
    rows, evidence = draw_patch(example, rng)
    surrounded = EDGE_IMPORTANCE + (1 - EDGE_IMPORTANCE) * _share_of_neighbours(evidence.neighbours) ** 2
    design, targets, importance = (
        torch.from_numpy(values.astype("f4"))
        for values in (example.design, example.targets[rows], example.importance[rows] * surrounded)
    )
    fods = estimate(weights, evidence)
    errors = (fods @ design.T - targets).square().sum(dim=1) + NEGATIVE_PRICE * fods.clip(max=0).square().sum(dim=1)
    if example.shapes is not None:
        errors = errors + SHAPE_PRICE * _unlike(fods, example.shapes[rows])
    return (errors * importance).mean()


def _unlike(fods: torch.Tensor, shapes: np.ndarray) -> torch.Tensor:
    """Return one less the angular correlation of each FOD with a shape, times the FOD's power.

    The power is held fixed, so that this turns an FOD and does not shrink it.
    """
    written = fods @ torch.from_numpy(TO_WRITTEN)
    power = written.square().sum(dim=1) + LEAST_POWER
    return power.detach() * (1 - (written * torch.from_numpy(shapes)).sum(dim=1) / power.sqrt())


def _share_of_neighbours(neighbours: np.ndarray) -> np.ndarray:
    """A single slice is not counted as lacking the planes above and below."""
    present = neighbours >= 0
    return present.sum(axis=1) / max(np.count_nonzero(present.any(axis=0)), 1)


def train_fod(start: Weights, examples: Sequence[Example], steps: int, seed: int) -> dict[str, np.ndarray]:
    """Return the weights after ``steps`` times ``PATCHES`` patches."""

    def gradient(weights: Weights, step: int, patch: int) -> dict[str, np.ndarray]:
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)
        rng = np.random.default_rng([seed, step, patch])
        tensors = {name: torch.tensor(each, dtype=torch.float32, requires_grad=True) for name, each in weights.items()}
        patch_loss(tensors, examples[rng.integers(len(examples))], rng).backward()
        torch.nn.utils.clip_grad_norm_(tensors.values(), 1.0)  # Or else the noisiest scans would set the course.
        return {name: values.grad.numpy() for name, values in tensors.items()}

    weights, optimisers = dict(start), {name: SOAP() for name in start}
    with forked(gradient) as run:
        for step in trange(steps, mininterval=10):
            found = run([(weights, step, patch) for patch in range(PATCHES)])
            rate = LEARNING_RATE * min((step + 1) / (WARM_UP * steps), 1) * (1 - step / steps)
            for name, optimiser in optimisers.items():
                decay = DECAY * weights[name] * (name in DECAYING)
                weights[name] = weights[name] - rate * (optimiser.step(sum(each[name] for each in found)) + decay)
    return {name: values.astype("f4") for name, values in weights.items()}
