"""The rounds of the posterior mean, which training differentiates as they stand here.

In each, the networks set every voxel's prior from the last round's FODs here and next door, and the signal updates it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from bids_sparsefod.methods.sparsefod.axes import BASIS, DEGREES, N_AXES, TO_HARMONICS
from bids_sparsefod.methods.sparsefod.networks.declaration import AXIS, PEAK, ROUND_SHAPES, ROUNDS, VOXEL
from bids_sparsefod.methods.sparsefod.networks.layers import Array, Weights, isru
from bids_sparsefod.methods.sparsefod.posterior.evidence import Evidence
from bids_sparsefod.methods.sparsefod.posterior.operations import Operations
from bids_sparsefod.methods.sparsefod.posterior.surroundings import Surroundings, Survey, alignment
from bids_sparsefod.methods.sparsefod.seed import draw_lobes
from bids_sparsefod.solvers.kernels.compute import Compute

_BY_DEGREE = np.array([(BASIS * (degree == DEGREES)) @ TO_HARMONICS for degree in np.unique(DEGREES)], np.float32)
_RIDGE = 1 / 150  # of the atoms' energy
_MODEL_VARIANCE = 3e-4  # of a signal with no noise
_MOST_LOG_NOISE_GAIN = 2.0
_CHUNK = 4000  # voxels. With fewer, threads spend their time handing each other the GIL.
_LEAST_BLOCK = 12  # chunks

Chunks = list[tuple[slice, Surroundings]]


def survey_scan(evidence: Evidence, weights: Weights, compute: Compute) -> Chunks:
    """Return each chunk of voxels with its surroundings."""
    survey = Survey(evidence, Operations())
    # One block, which the system gets back afterwards. It would not get back many small ones.
    along, around = np.empty((2, *evidence.neighbours.shape), np.float32)

    def look(start: int, stop: int) -> tuple[slice, Surroundings]:
        found = survey(weights, rows := slice(start, stop))
        along[rows], around[rows] = found.along, found.around
        return rows, found._replace(along=along[rows], around=around[rows])

    with threadpool_limits(1):
        return compute.map_chunks(look, len(along), chunk=_CHUNK)


def posterior_mean(
    evidence: Evidence, weights: Weights, compute: Compute, chunks: Chunks | None = None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the (n_voxels, N_AXES) float32 FODs, and those features of each voxel that PEAK reads.

    A round reads only the last, so the order of the work changes nothing. ``chunks`` are :func:`survey_scan`'s.
    """
    chunks = chunks or survey_scan(evidence, weights, compute)
    operations, fods = Operations(), np.empty((len(evidence.signal), N_AXES), np.float32)
    compute.map_chunks(
        lambda a, b: np.copyto(fods[a:b], draw_lobes(evidence.seed, slice(a, b))), len(fods), chunk=_CHUNK
    )
    survey = Survey(evidence, operations)
    reach = int((evidence.neighbours.max(axis=1) - np.arange(len(fods))).max(initial=0))
    with threadpool_limits(1):
        for number in range(ROUNDS):
            update = partial(Round(evidence, weights, number, survey, operations).update, fods)
            _replace_rows(fods, update, chunks, reach, compute, f"Averaging, round {number + 1} of {ROUNDS}")
    own = {feature.name for feature in PEAK.features} & (chunks[0][1].features.keys() - evidence.scan_features.keys())
    return fods, {name: np.concatenate([found.features[name] for _, found in chunks]) for name in own}


def _replace_rows(
    table: np.ndarray,
    update: Callable[[slice, Surroundings], np.ndarray],
    chunks: Chunks,
    reach: int,
    compute: Compute,
    label: str,
) -> None:
    """Replace all rows by their updates, which read old rows up to ``reach`` away. It spares a second table."""
    size, waiting = max(reach // _CHUNK + 1, _LEAST_BLOCK), list[tuple[slice, np.ndarray]]()
    size = len(chunks) if len(chunks) <= 2 * size else size  # Two blocks are held anyway, and each ends in a wait.
    for first in range(0, len(chunks) + size, size):
        block = chunks[first : first + size]
        updated = compute.run_all([partial(update, *chunk) for chunk in block])
        for rows, values in waiting:
            table[rows] = values
        waiting = [(rows, values) for (rows, _), values in zip(block, updated, strict=True)]
        if block:
            compute.report(label, block[-1][0].stop, len(table))


class Round:
    """One round's networks, for one scan."""

    def __init__(
        self, evidence: Evidence, weights: Weights, number: int, survey: Survey, operations: Operations
    ) -> None:
        self._evidence, self._operations, self._to_axes, xp = evidence, operations, survey.to_axes, operations.xp
        self._weights = own = {name: weights[name][number] for name in ROUND_SHAPES}
        (linear, square), aligned = own["pointing"], xp.asarray(alignment(evidence.steps))
        self._pointing = xp.exp(linear * aligned + square * aligned**2)
        self._own_filter, self._along_filter = (
            xp.tensordot(own[name], xp.asarray(_BY_DEGREE), 1) for name in ("own_filter", "along_filter")
        )
        self._atoms, self._inverse = xp.asarray(evidence.atoms), xp.asarray(_ridge_inverse(evidence.atoms))
        self._signal = xp.asarray(evidence.signal)

    def update(self, fods: Array, rows: slice, nearby: Surroundings) -> Array:
        """Return the next (n, N_AXES) FODs of some voxels, given the last of all."""
        evidence, operations, xp, atoms = self._evidence, self._operations, self._operations.xp, self._atoms
        own, sparse = fods[rows], xp.asarray(draw_lobes(evidence.seed, rows))
        links = nearby.along, nearby.around, self._pointing
        along, around = operations.mean_fods(fods, rows, evidence.neighbours[rows], *links)
        signal, noise = self._signal[rows, : len(atoms)], xp.exp(2 * nearby.features["noise"])
        innovation, residual = signal - around @ atoms.T, signal - own @ atoms.T

        def mean_square(values: Array) -> Array:
            return xp.linalg.vecdot(values, values) / values.shape[1]

        of_voxel = nearby.features | {
            "own_power": mean_square(own),
            "along_power": mean_square(along),
            "along_gap": mean_square(own - along),
            "sparse_gap": mean_square(own - sparse),
            "innovation": mean_square(innovation) / noise,
            "residual": mean_square(residual) / noise,
            "anisotropy": mean_square(signal),
        }
        controls = VOXEL(self._weights, VOXEL.inputs(of_voxel, xp), xp)
        pooled = operations.mean_around(self._signal, rows, evidence.neighbours[rows], nearby.around)
        to_pooled = pooled[:, : len(atoms)] - signal
        measured = signal + controls["pooling"].T * to_pooled

        of_axis = {name: terms @ self._to_axes for name, terms in nearby.edges.items()} | {
            "own": own,
            "along": along,
            "around": around,
            "sparse": sparse,
            "own_filtered": own @ self._own_filter,
            "along_filtered": along @ self._along_filter,
            "measured": measured @ self._inverse,
            "innovation": innovation @ self._inverse,
        }
        inputs = [feature.scaled(of_axis[feature.name], xp) for feature in AXIS.features]
        mean, variance = operations.prior(self._weights, inputs, controls)

        their_residual = to_pooled + innovation
        measured = measured + controls["their_residual"].T * their_residual + controls["own_residual"].T * residual
        noise = xp.exp(_MOST_LOG_NOISE_GAIN * isru(controls["noise_gain"][0], xp)) * (noise + _MODEL_VARIANCE)
        return operations.condition(atoms, mean, variance, measured, noise)


def _ridge_inverse(atoms: np.ndarray) -> np.ndarray:
    """Return the (n, N_AXES) matrix from components to the linear estimate of an FOD."""
    gram = atoms @ atoms.T
    ridge = _RIDGE * np.trace(gram) + np.finfo(np.float32).tiny
    return np.linalg.solve(gram + ridge * np.eye(len(atoms)), atoms).astype(np.float32)
