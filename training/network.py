"""The rounds of the posterior mean on whole arrays, for PyTorch to differentiate.

``methods/sparsefod/posterior/rounds.py`` is the compiled form, and a test holds the two together. That test runs this
one with NumPy, so the array library and the operations that differ are arguments.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from bids_sparsefod.methods.sparsefod.posterior.anatomy import N_CONTRASTS, alignment
from bids_sparsefod.methods.sparsefod.posterior.evidence import (
    ATTENUATION,
    AXES,
    BASIS,
    BRIGHTNESS,
    DEGREES,
    FANNING,
    FIBRE_SHARE,
    MISFIT,
    N_SCAN_TRAITS,
    NOISE,
    TO_HARMONICS,
    Evidence,
)
from bids_sparsefod.methods.sparsefod.posterior.rounds import AXIS_INPUTS, AXIS_UNITS, OF_EACH_ROUND, ridge_inverse
from bids_sparsefod.methods.sparsefod.posterior.surroundings import LOBE_SHARPNESS
from bids_sparsefod.model.scan.neighbours import closeness

ROUNDS = 4
LINK_INPUTS, LINK_UNITS = 8, 8
VOXEL_INPUTS, VOXEL_UNITS = 14 + N_SCAN_TRAITS + N_CONTRASTS, 16
BY_DEGREE = np.array([(BASIS * (degree == DEGREES)) @ TO_HARMONICS for degree in range(0, 9, 2)], np.float32)

Array = Any


class Backend(NamedTuple):
    xp: ModuleType
    sum_next_door: Callable[[Array, Array, Array, Array], Array]  # as :func:`sum_next_door`
    mix_axes: Callable[[Array, Array, Array, Array, Array], Array]  # as :func:`mix_axes`
    pull: Callable[[Array, Array, Array, Array], Array]  # as :func:`pull`


def initial_constants(rng: np.random.Generator) -> dict[str, np.ndarray]:
    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=shape) / np.sqrt(shape[-2])

    link_in, link_out = normal(LINK_INPUTS, LINK_UNITS), np.zeros((LINK_UNITS + LINK_INPUTS, 2))
    link_out[LINK_UNITS], link_out[LINK_UNITS + 2], link_out[LINK_UNITS + 5] = -0.7, 0.7, -0.7
    voxel_bias = np.zeros((ROUNDS, AXIS_UNITS + AXIS_INPUTS + 5))
    voxel_bias[:, AXIS_UNITS : AXIS_UNITS + 2] = 0.45
    return {
        "link_in": link_in,
        "link_bias": np.zeros(LINK_UNITS),
        "link_out": link_out,
        "pointing": np.tile([1.5, 0.0], (ROUNDS, 1)),
        "filters": np.tile([[1, 0.8, 0.5, 0.2, 0.05], [0, 0.3, 0.7, 0.7, 0.4]], (ROUNDS, 1, 1)),
        "voxel_in": 0.7 * normal(ROUNDS, VOXEL_INPUTS, VOXEL_UNITS),
        "voxel_in_bias": np.zeros((ROUNDS, VOXEL_UNITS)),
        "voxel_out": np.zeros((ROUNDS, VOXEL_UNITS, voxel_bias.shape[1])),
        "voxel_out_bias": voxel_bias,
        "axis_in": 0.7 * normal(ROUNDS, AXIS_INPUTS, AXIS_UNITS),
        "axis_out": np.zeros((ROUNDS, AXIS_UNITS, 2)),
    }


def as_inputs(evidence: Evidence) -> dict[str, np.ndarray]:
    """Return the evidence with all that follows from it before any constant is needed."""
    rank, used = len(evidence.atoms), (evidence.neighbours >= 0).any(axis=0)
    signal, explained, traits = evidence.signal[:, :rank], evidence.explained[:, :rank], evidence.traits
    neighbours, steps = evidence.neighbours[:, used], evidence.steps[used]
    spikes = evidence.spikes.reshape(len(signal), -1, 4)
    lobes = spikes[..., 3:] * np.exp(LOBE_SHARPNESS * ((spikes[..., :3] @ AXES.T.astype("f4")) ** 2 - 1))
    gap, fitted_gap = (np.square(values[neighbours] - values[:, None]).sum(axis=2) for values in (signal, explained))
    change = traits[neighbours] - traits[:, None]
    brighter = np.clip(change[..., BRIGHTNESS], -1.5, 1.5)
    pairs = [
        np.log(0.5 + gap / (rank * (2 * np.exp(2 * traits[:, NOISE, None]) + 0.002))),
        0.5 * np.log(0.1 + fitted_gap / (rank * 0.01)),
        brighter,
        3 * np.abs(brighter),
        2 * np.abs(change[..., ATTENUATION]),
        np.log(np.square(steps).sum(axis=1)),
        traits[:, NOISE, None] + 2,
        evidence.scan_traits[FANNING],
    ]
    near = (neighbours >= 0) * closeness(steps)
    changes = np.stack([brighter, np.abs(brighter), np.abs(brighter - change[..., ATTENUATION].clip(-1, 1))])
    changes -= (changes * near).sum(axis=2, keepdims=True) / (near.sum(axis=1, keepdims=True) + 0.01)
    floats = {
        "atoms": evidence.atoms,
        "inverse": ridge_inverse(evidence.atoms),
        "rank": rank,
        "by_degree": BY_DEGREE,
        "signal": signal,
        "traits": traits,
        "scan_traits": evidence.scan_traits,
        "lobes": 2 * LOBE_SHARPNESS * lobes.sum(axis=1),
        "pairs": np.stack(np.broadcast_arrays(*pairs)),
        "linked": neighbours >= 0,
        "edge": 0.5
        * np.log(0.1 + 100 * (brighter**2 * (neighbours >= 0)).sum(axis=1) / (1 + (neighbours >= 0).sum(axis=1))),
        "alignment": alignment(steps),
        "edges": (3 * changes * near) @ alignment(steps).astype("f4"),
    }
    return {"neighbours": np.ascontiguousarray(neighbours)} | {
        k: np.array(v, "f4", order="C") for k, v in floats.items()
    }


def sum_next_door(values: Array, neighbours: Array, links: Array, pointing: Array | None) -> Array:
    """Add up the neighbours' rows of ``values``, weighted by each link and by each step's ``pointing`` at a column."""
    factors = np.ones(neighbours.shape[1], "f4") if pointing is None else pointing
    return sum((links[:, j, None] * factor * values[neighbours[:, j]] for j, factor in enumerate(factors)), 0 * values)


def mix_axes(inputs: Array, gates: Array, biases: Array, weights_in: Array, weights_out: Array) -> Array:
    """From (AXIS_INPUTS, n_voxels, N_AXES) inputs, return the prior's centre and spread, before they are bounded."""
    hidden = np.tensordot(weights_in.T, inputs / np.sqrt(1 + np.abs(inputs)), 1) + biases.T[..., None]
    shift, spread = np.tensordot(weights_out.T, np.maximum(hidden, 0), 1)
    return np.stack([np.einsum("vi,ivk->vk", gates, inputs) + shift, spread])


def pull(atoms: Array, prior: Array, noise: Array, residual: Array) -> Array:
    """Return ``A' (A diag(prior) A' + noise I)^-1 residual`` for each voxel."""
    covariance = (atoms * prior[:, None]) @ atoms.T + noise[:, None, None] * np.eye(len(atoms), dtype="f4")
    return np.linalg.solve(covariance, residual[..., None])[..., 0] @ atoms


NUMPY = Backend(np, sum_next_door, mix_axes, pull)


def estimate(constants: dict[str, Array], scan: dict[str, Array], backend: Backend = NUMPY) -> Array:
    """Return the (n_voxels, N_AXES) FODs of what :func:`as_inputs` gives."""
    xp, signal, pairs = backend.xp, scan["signal"], scan["pairs"]
    hidden = (xp.tensordot(constants["link_in"].T, pairs, 1) + constants["link_bias"][:, None, None]).clip(min=0)
    logarithms = xp.tensordot(constants["link_out"].T, xp.concatenate([hidden, pairs]), 1)
    links = scan["linked"] * xp.exp(logarithms.clip(max=4))
    support = links.sum(axis=2) + 0.02
    pooled, nearby = (_mean_around(values, scan, links, support, backend) for values in (signal, scan["traits"]))
    change = nearby - scan["traits"]
    contrasts = [5 * change[:, BRIGHTNESS], nearby[:, MISFIT], 3 * change[:, ATTENUATION], 2 * nearby[:, FIBRE_SHARE]]
    fod = scan["lobes"]
    for stage in range(len(constants["axis_in"])):
        own = {name: value[stage] for name, value in constants.items() if name.startswith(OF_EACH_ROUND)}
        fod = _round(own, scan, (fod, pooled, contrasts, links, support), backend)
    return fod


def _round(own: dict[str, Array], scan: dict[str, Array], state: tuple, backend: Backend) -> Array:
    xp, atoms, signal, traits = backend.xp, scan["atoms"], scan["signal"], scan["traits"]
    (fod, pooled, contrasts, links, support), lobes = state, scan["lobes"]
    pointing = xp.exp(own["pointing"][0] * scan["alignment"] + own["pointing"][1] * scan["alignment"] ** 2)
    along = backend.sum_next_door(fod, scan["neighbours"], links[0], pointing)
    along = (0.02 * fod + along) / (links[0] @ pointing + 0.02)
    around = _mean_around(fod, scan, links, support, backend)

    variance = xp.exp(2 * traits[:, NOISE])
    surprise, residual = signal - around @ atoms.T, signal - fod @ atoms.T
    summaries = [
        traits[:, NOISE] + 2,
        traits[:, ATTENUATION],
        traits[:, MISFIT],
        traits[:, FIBRE_SHARE],
        scan["edge"],
        0.5 * xp.log(support[0]),
        0.5 * xp.log(support[1]),
        *(0.5 * xp.log(0.02 + (values**2).mean(axis=1)) for values in (fod, along, fod - along, fod - lobes)),
        xp.log(0.3 + (surprise**2).sum(axis=1) / (scan["rank"] * variance)),
        0.5 * xp.log(0.05 + (signal**2).sum(axis=1) / (scan["rank"] * 0.03)),
        *(value + 0 * variance for value in scan["scan_traits"]),
        *contrasts,
        0.5 * xp.log(0.1 + (residual**2).sum(axis=1) / (scan["rank"] * variance)),
    ]
    hidden = _softsign(xp.stack(summaries, axis=1) @ own["voxel_in"] + own["voxel_in_bias"], xp)
    controls = hidden @ own["voxel_out"] + own["voxel_out_bias"]
    biases, gates = controls[:, :AXIS_UNITS], controls[:, AXIS_UNITS:-5]
    pooling, noise_gain, doubt, their_share, own_share = controls[:, -5:].T[..., None]

    measured = signal + pooling * (pooled - signal)
    filters = xp.tensordot(own["filters"], scan["by_degree"], 1)
    inputs = [fod, along, around, lobes, fod @ filters[0], along @ filters[1]]
    inputs += [measured @ scan["inverse"], surprise @ scan["inverse"], *scan["edges"]]
    base, spread = backend.mix_axes(xp.stack(inputs), gates, biases, own["axis_in"], own["axis_out"])
    mean = 0.5 * (base + xp.sqrt(base**2 + 0.04))
    prior = 3 * (mean + 0.1) * xp.exp(3 * _softsign((spread + doubt) / 3, xp))

    noise = xp.exp(2 * _softsign(noise_gain[:, 0], xp)) * (variance + 3e-4)
    measured = measured + their_share * (pooled - signal + surprise) + own_share * residual
    return mean + prior * backend.pull(atoms, prior, noise, measured - mean @ atoms.T)


def _mean_around(values: Array, scan: dict[str, Array], links: Array, support: Array, backend: Backend) -> Array:
    return (0.02 * values + backend.sum_next_door(values, scan["neighbours"], links[1], None)) / support[1][:, None]


def _softsign(values: Array, xp: ModuleType) -> Array:
    return values / xp.sqrt(1 + values**2)
