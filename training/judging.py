"""Fitting the network that says which lobes are fibres, and how wide their cones are."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from examples import Example, fitted_evidence

from bids_sparsefod.methods.sparsefod.posterior.averaging import find_lobes
from bids_sparsefod.methods.sparsefod.posterior.doubt import LEAST_ODDS, describe_lobes, judge
from bids_sparsefod.methods.sparsefod.posterior.evidence import N_SCAN_TRAITS, Evidence
from bids_sparsefod.methods.sparsefod.posterior.lobes import Lobes
from bids_sparsefod.methods.sparsefod.posterior.rounds import posterior_mean
from bids_sparsefod.solvers.kernels.compute import SERIAL

UNITS, BATCH = 16, 2048
CONFIRMED_DEGREES = 20.0
# Brains get a little over nine in ten, since two parts of one scan share errors that two scans would not.
PHANTOM_COVERAGE, BRAIN_COVERAGE = 0.9, 0.91
LEAST_FRACTION, LEAST_SHARE = 0.05, 0.2  # of b=0 and of the largest lobe, for a lobe of the left-out volumes to count


class Verdicts(NamedTuple):
    """A row for each lobe."""

    features: np.ndarray
    confirmed: np.ndarray  # whether it is the nearest lobe to a reference fibre, and near enough
    angles: np.ndarray  # degrees to the nearest reference fibre; 90 if there is none
    reference_features: np.ndarray  # those of that fibre, if it is itself an estimate
    estimated: np.ndarray  # whether it is


def _lobes(evidence: Evidence, constants: dict[str, np.ndarray]) -> tuple[Lobes, np.ndarray]:
    lobes = find_lobes(posterior_mean(evidence, constants, SERIAL), evidence, slice(None))[2]
    described = describe_lobes(lobes, evidence, slice(None))
    features = np.zeros((*lobes.masses.shape, described.shape[1]), np.float32)
    features[lobes.masses > 0] = described
    return lobes, features


def compare(example: Example, constants: dict[str, np.ndarray]) -> Verdicts:
    """Set an example's lobes beside its truth, or beside the lobes of the volumes that it was not given."""
    lobes, features = _lobes(example.evidence, constants)
    estimated = not isinstance(example.truth, np.ndarray)
    if estimated:
        evidence = fitted_evidence(*example.truth)
        (axes, masses, _), theirs = _lobes(evidence, constants)
        least = np.maximum(LEAST_FRACTION / evidence.to_fraction, LEAST_SHARE * masses.max(axis=1))
        axes = axes * (masses > least[:, None])[..., None]
    else:
        axes = example.truth / np.maximum(np.linalg.norm(example.truth, axis=2, keepdims=True), 1e-9)
        theirs = np.zeros((*axes.shape[:2], features.shape[2]), np.float32)
    present = lobes.masses > 0
    angles = np.degrees(np.arccos(np.minimum(np.abs(lobes.axes @ axes.swapaxes(1, 2)) * present[..., None], 1)))
    confirmed = ((angles < CONFIRMED_DEGREES) & (angles == angles.min(axis=1, keepdims=True))).any(axis=2)
    theirs = np.take_along_axis(theirs, angles.argmin(axis=2)[..., None], axis=1)
    if not estimated:  # A phantom's truth leaves out the small fibres at a bundle's edge, though they are there.
        present &= (example.truth.any(axis=(1, 2)) | ~example.targets.any(axis=1))[:, None]
    rows = features, confirmed, angles.min(axis=2), theirs, np.full(present.shape, estimated)
    return Verdicts(*(values[present].astype(np.float32) for values in rows))


def fit_judge(compared: Iterable[Verdicts], steps: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return the constants of ``doubt.judge``. Two estimates' cones add in quadrature."""
    torch.set_num_threads(1)
    everything = [torch.from_numpy(np.concatenate(column)) for column in zip(*compared, strict=True)]
    n_features = everything[0].shape[1]
    start = {
        "lobe_in": 0.5 * rng.normal(size=(n_features, UNITS)) / np.sqrt(n_features),
        "lobe_in_bias": np.zeros(UNITS),
        "lobe_out": np.zeros((UNITS, 2)),
        "lobe_out_bias": np.array([0, np.log(15)]),
    }
    constants = {name: torch.tensor(values, dtype=torch.float32, requires_grad=True) for name, values in start.items()}
    # A hundred scans would be told apart by their own traits, which come last, unless those are blurred most.
    spread = np.r_[np.full(n_features - N_SCAN_TRAITS, 0.1), 0.4, 0.3, 0.3, 0.1, 0.4]
    optimiser = torch.optim.AdamW(constants.values(), weight_decay=0.01)
    for step in range(steps):
        rows = torch.from_numpy(rng.integers(len(everything[0]), size=BATCH))
        batch = Verdicts(*(column[rows] for column in everything))
        jitter = torch.from_numpy((spread * rng.normal(size=(2, *batch.features.shape))).astype("f4"))
        odds, cones = judge(batch.features + jitter[0], constants)
        theirs = judge(batch.reference_features + jitter[1], constants)[1]
        allowed = 0.5 * torch.log(torch.exp(2 * cones) + batch.estimated * torch.exp(2 * theirs))
        counted = (odds > LEAST_ODDS) & ((batch.angles < 89.9) | (batch.estimated > 0))
        excess = (torch.log(batch.angles + 0.1) - allowed) * counted
        coverage = torch.where(batch.estimated > 0, BRAIN_COVERAGE, PHANTOM_COVERAGE)
        loss = torch.nn.functional.binary_cross_entropy_with_logits(odds, batch.confirmed)
        loss = loss + 2 * torch.maximum(coverage * excess, (coverage - 1) * excess).sum() / BATCH
        optimiser.param_groups[0]["lr"] = 0.02 * (1 - step / steps)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return {name: values.detach().numpy() for name, values in constants.items()}
