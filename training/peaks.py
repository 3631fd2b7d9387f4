"""Training the networks that say where lobes should be sharp, which are fibres, and how wide their cones are."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from bids_sparsefod.methods.sparsefod.axes import AXES
from bids_sparsefod.methods.sparsefod.networks.declaration import PEAK, SPLIT
from bids_sparsefod.methods.sparsefod.networks.layers import Network, Weights
from bids_sparsefod.methods.sparsefod.posterior.evidence import Evidence
from bids_sparsefod.methods.sparsefod.posterior.lobes import (
    LEAST_LOG_ODDS,
    SHARP,
    WIDE,
    Voxels,
    find_lobes,
    heaviest_lobes,
    lobe_inputs,
    take_voxels,
)
from bids_sparsefod.methods.sparsefod.posterior.mixture import Lobes, Mixture, fit_lobes
from bids_sparsefod.methods.sparsefod.posterior.rounds import posterior_mean
from bids_sparsefod.solvers.kernels.compute import SERIAL
from training.examples import Example, fitted_evidence
from training.workers import forked

BATCH, LEARNING_RATE, DECAY = 2048, 0.02, 0.01
MOST_BRAINS = 250  # Of the brains' examples only the first are used, as each needs a second fit.
CONFIRMED_DEGREES, USUAL_CONE, NO_FIBRE = 20.0, 15.0, 89.9
LARGE_SHARE = 0.25  # of a voxel's largest lobe
ADJACENT = np.argsort(-np.abs(AXES @ AXES.T), axis=1)[:, 1:7]  # the six axes round each
AT_MAXIMA = Mixture(apart=0.99, sharpness=(14.0, 14.0))  # only to place each between the axes
LEAST_ANGLE = 0.1  # degrees, so that there is a logarithm
CONE_WEIGHT = 2.0  # of the cones' quantile loss, against the classification's
# Brains get a little over nine in ten, since two parts of one scan share errors that two scans would not.
PHANTOM_COVERAGE, BRAIN_COVERAGE = 0.9, 0.91
LEAST_FRACTION, LEAST_SHARE = 0.05, 0.2  # of b=0 and of the largest lobe, for a lobe of the left-out volumes to count
# Standard deviations of scaled inputs. The scans would be told apart by their own features, unless those get most.
JITTER = 0.1
SCAN_JITTER = {"directions": 0.4, "response_contrast": 0.3, "response_sharpness": 0.3, "usual_misfit": 0.4}


class Found(NamedTuple):
    """The lobes of a fit, or a phantom's fibres, as (n_voxels, k, ...) arrays."""

    axes: np.ndarray
    present: np.ndarray
    sizeable: np.ndarray  # whether it is large enough to confirm another
    inputs: np.ndarray | None  # of PEAK; a true fibre has none


class Labelled(NamedTuple):
    """A row for each lobe."""

    inputs: np.ndarray
    confirmed: np.ndarray  # whether it is the nearest lobe to a reference fibre, and near enough
    angles: np.ndarray  # degrees to the nearest reference fibre; 90 if there is none
    reference_inputs: np.ndarray  # those of that fibre, if it is itself an estimate
    estimated: np.ndarray  # whether it is


Pair = tuple[Voxels, Voxels | Found]  # an example's fit, and the fit of the volumes that it was not given or its truth


def _fitted(evidence: Evidence, weights: Weights) -> Voxels:
    return take_voxels(*posterior_mean(evidence, weights, SERIAL), evidence, slice(None))


def _pair(example: Example, weights: Weights) -> Pair:
    ours = _fitted(example.evidence, weights)
    if not example.is_phantom:
        return ours, _fitted(fitted_evidence(*example.truth), weights)
    lengths = np.linalg.norm(example.truth, axis=2)
    axes = example.truth / np.maximum(lengths, np.finfo("f4").tiny)[..., None]
    # The truth leaves out the small fibres at a bundle's edge, though they are there. So those voxels get no lobes.
    unknown = ~lengths.any(axis=1) & example.targets.any(axis=1)
    ours.fods[unknown] = ours.seeds[unknown] = 0
    return ours, Found(axes, lengths > 0, lengths > 0, None)


def _found(voxels: Voxels, lobes: Lobes) -> Found:
    inputs, present = np.zeros((*lobes.masses.shape, len(PEAK.features)), np.float32), lobes.masses > 0
    inputs[present] = lobe_inputs(lobes, voxels, present).T
    least = np.maximum(LEAST_FRACTION / voxels.to_fraction, LEAST_SHARE * lobes.masses.max(axis=1))
    return Found(lobes.axes, present, lobes.masses > least[:, None], inputs)


def _maxima(voxels: Voxels) -> Found:
    """Return the lobes at the FODs' local maxima, which is what other programs take for peaks."""
    tops = voxels.fods * (voxels.fods > voxels.fods[:, ADJACENT].max(axis=2))
    return _found(voxels, fit_lobes(voxels.fods, voxels.seeds, AT_MAXIMA, tops))


def _failure(lobes: Lobes, reference: Found) -> np.ndarray:
    """Return, from 0 to 1, how clearly a large lobe or a fibre of each voxel lacks its like among the others."""
    masses = (lobes.masses + lobes.seed_masses) * (lobes.masses > 0)
    large = masses > LARGE_SHARE * masses.max(axis=1, keepdims=True)
    cosines = np.abs(lobes.axes @ reference.axes.swapaxes(1, 2)) * large[..., None] * reference.sizeable[:, None]
    worst = np.minimum(
        cosines.max(axis=2).min(axis=1, where=large, initial=1),
        cosines.max(axis=1).min(axis=1, where=reference.sizeable, initial=1),
    )
    return np.minimum(np.degrees(np.arccos(worst)) / (1.25 * CONFIRMED_DEGREES), 1) ** 2


def label_splits(ours: Voxels, reference: Voxels | Found) -> tuple[np.ndarray, np.ndarray]:
    """Return SPLIT's inputs, and by how much sharp lobes are nearer the reference than wide ones."""
    fibres = reference if isinstance(reference, Found) else _maxima(reference)
    wide, sharp = (fit_lobes(ours.fods, ours.seeds, mixture) for mixture in (WIDE, SHARP))
    asked = heaviest_lobes(wide) & fibres.sizeable.any(axis=1, keepdims=True)
    gain = _failure(wide, fibres) - _failure(sharp, fibres)
    return lobe_inputs(wide, ours, asked).T, gain[asked.any(axis=1)].astype(np.float32)


def label_lobes(ours: Found, reference: Found, classifier: Weights | None) -> Labelled:
    """With a ``classifier``, the angles are to the lobes that it would report, which are all that a user sees."""
    cosines = np.abs(ours.axes @ reference.axes.swapaxes(1, 2)) * ours.present[..., None]
    angles = np.degrees(np.arccos(np.minimum(cosines, 1)))
    near = (angles < CONFIRMED_DEGREES) & (angles == angles.min(axis=1, keepdims=True))
    confirmed, reported = (near & reference.sizeable[:, None]).any(axis=2), reference.sizeable
    inputs = reference.inputs
    if inputs is None:
        inputs = np.zeros((*reported.shape, len(PEAK.features)), np.float32)
    elif classifier is not None:
        reported = reference.present.copy()
        reported[reference.present] = PEAK(classifier, inputs[reference.present].T, np)["log_odds"][0] > LEAST_LOG_ODDS
    angles = np.where(reported[:, None], angles, 90)
    theirs = np.take_along_axis(inputs, angles.argmin(axis=2)[..., None], axis=1)
    rows = ours.inputs, confirmed, angles.min(axis=2), theirs, np.full(confirmed.shape, reference.inputs is not None)
    return Labelled(*(values[ours.present].astype(np.float32) for values in rows))


def train_peaks(weights: Weights, examples: Sequence[Example], steps: int, seed: int) -> dict[str, np.ndarray]:
    """Return the weights of SPLIT and PEAK, given those of the other networks."""
    with forked(lambda number: _pair(examples[number], weights)) as run:
        pairs = run((n,) for n, each in enumerate(examples) if n < MOST_BRAINS or each.is_phantom)
    return fit_pairs(pairs, steps, seed)


def fit_pairs(pairs: list[Pair], steps: int, seed: int) -> dict[str, np.ndarray]:
    """PEAK is trained twice: the first says which of the reference's lobes are peaks."""
    splitting = _descend(SPLIT, _split_loss, [label_splits(*pair) for pair in pairs], steps, seed)
    found = [
        [each if isinstance(each, Found) else _found(each, find_lobes(each, splitting)) for each in pair]
        for pair in pairs
    ]
    first = _descend(PEAK, _peak_loss, [label_lobes(*pair, None) for pair in found], steps, seed)
    return splitting | _descend(PEAK, _peak_loss, [label_lobes(*pair, first) for pair in found], steps, seed)


def _descend(
    network: Network, loss: Callable[..., torch.Tensor], labelled: Sequence[tuple], steps: int, seed: int
) -> dict[str, np.ndarray]:
    torch.set_num_threads(1)
    rng, lobes = np.random.default_rng(seed), [torch.from_numpy(np.concatenate(c)) for c in zip(*labelled, strict=True)]
    start, hidden = {name: np.zeros(shape) for name, shape in network.shapes.items()}, f"{network.name}.hidden"
    start[hidden] = 0.5 * rng.normal(size=network.shapes[hidden]) / np.sqrt(len(network.features))
    if network is PEAK:
        start["peak.output_bias"][PEAK.output_rows("log_cone")] = np.log(USUAL_CONE)
    own = {name: torch.tensor(values, dtype=torch.float32, requires_grad=True) for name, values in start.items()}
    optimiser = torch.optim.AdamW(own.values(), weight_decay=DECAY)
    for step in range(steps):
        rows = torch.from_numpy(rng.integers(len(lobes[0]), size=BATCH))
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / steps)
        optimiser.zero_grad()
        loss(own, [column[rows] for column in lobes], rng).backward()
        optimiser.step()
    return {name: values.detach().numpy() for name, values in own.items()}


def _jittered(inputs: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
    spread = np.array([SCAN_JITTER.get(feature.name, JITTER) for feature in PEAK.features], np.float32)
    return (inputs + torch.from_numpy(spread * rng.standard_normal(inputs.shape, np.float32))).T


def _split_loss(weights: Weights, columns: list[torch.Tensor], rng: np.random.Generator) -> torch.Tensor:
    """Cross-entropy, in which a voxel counts as much as the choice matters there."""
    inputs, gain = columns
    log_odds = SPLIT(weights, _jittered(inputs, rng), torch)["log_odds"][0]
    return torch.nn.functional.binary_cross_entropy_with_logits(log_odds, (gain > 0).float(), gain.abs())


def _peak_loss(weights: Weights, columns: list[torch.Tensor], rng: np.random.Generator) -> torch.Tensor:
    """Cross-entropy, and the pinball loss of the cones. Those of two estimates add in quadrature."""
    batch = Labelled(*columns)
    ours, theirs = (PEAK(weights, _jittered(each, rng), torch) for each in (batch.inputs, batch.reference_inputs))
    log_odds = ours["log_odds"][0]
    allowed = torch.log(torch.exp(2 * ours["log_cone"][0]) + batch.estimated * torch.exp(2 * theirs["log_cone"][0])) / 2
    counted = (log_odds > LEAST_LOG_ODDS) & ((batch.angles < NO_FIBRE) | (batch.estimated > 0))
    excess = (torch.log(batch.angles + LEAST_ANGLE) - allowed) * counted
    coverage = torch.where(batch.estimated > 0, BRAIN_COVERAGE, PHANTOM_COVERAGE)
    pinball = torch.maximum(coverage * excess, (coverage - 1) * excess).mean()
    return torch.nn.functional.binary_cross_entropy_with_logits(log_odds, batch.confirmed) + CONE_WEIGHT * pinball
