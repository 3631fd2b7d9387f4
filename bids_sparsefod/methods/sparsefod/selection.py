"""A sweep over the voxels, in which each keeps whichever set of fibres has the most evidence.

The rivals of its own set are the set of the neighbour that explains its data best, one fibre more, and one fewer.
Between them they add, split, merge and drop fibres.
"""

from typing import NamedTuple

import numpy as np

from bids_sparsefod.methods.sparsefod.continuity import gather_neighbours
from bids_sparsefod.methods.sparsefod.refinement import Problem, refine
from bids_sparsefod.methods.sparsefod.signal_model import B_VALUE, write_shape
from bids_sparsefod.methods.sparsefod.voxel import (
    BEST,
    BEST_RESIDUAL,
    INVERSE_SD,
    KEPT_SHAPES,
    MEASURED,
    OWN_SHAPE,
    TRIAL,
    WHITENED,
    Voxel,
    Workspace,
)
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.sphere import even_axes
from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.lanes import WIDTH, larger, largest, load, pad, store, total, where_above, zeros
from bids_sparsefod.solvers.kernels.normal_equations import products
from bids_sparsefod.solvers.kernels.vectors import dot, normalise

_SEARCH_AXES = 64
_SAME_COSINE = 0.94  # Sets whose fibres all lie within 20 degrees of each other's are not rivals.
_MERGE_COSINE = 0.55  # A dropped fibre's weight goes to another within 57 degrees, or else to grey matter.
_MOST_FOUND = 3  # A further fibre has to come from a neighbour: the residual cannot tell where it points.
_NEW_SHARE = 0.3  # of the tissue, with which a new fibre starts

# Rivals beyond these limits never win, so they are not worth a fit.
_WORST_RATIO, _WORST_EXCESS = 2.0, 30.0  # times the voxel's own chi-squared, and added to it
_FAINT_RESIDUAL = 3.0  # chi-squared that a new fibre would explain
_CERTAIN_FIBRE = 30.0  # Wald statistic


class Data(NamedTuple):
    """A row for each voxel."""

    inverse_sd: np.ndarray  # (n, 2) float32: one over the standard deviation of the b=0 mean and of a weighted volume
    tissue: np.ndarray  # (n,) float32: the weight of a fibre that would fill the voxel
    neighbours: np.ndarray


class Search(NamedTuple):
    """Axes at which to look for a new fibre, and the unit pattern that each would leave in the residual."""

    axes: np.ndarray
    patterns: np.ndarray


def build_search(acquisition: Acquisition, response: Response) -> Search:
    axes = even_axes(_SEARCH_AXES)
    patterns = response.fibre_signal(acquisition, axes).T * acquisition.weighted
    patterns -= patterns.mean(axis=0)
    for shell in acquisition.shells:
        if len(shell) > 1:
            patterns[:, shell] -= patterns[:, shell].mean(axis=1, keepdims=True)
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True) + 1e-12
    return Search(axes.astype(np.float32), pad(pad(patterns.T).T))  # Kernels take its rows by whole lanes too.


@lean_kernel
def sweep(
    start: int,
    signal: np.ndarray,
    voxels: np.ndarray,
    updated: np.ndarray,
    data: Data,
    problem: Problem,
    search: Search,
    work: Workspace,
) -> None:
    """Write the rows of ``updated`` from ``start`` on, whose pooled ``signal`` is given.

    Only ``voxels`` is read, so the order of the work changes nothing.
    """

    def compete(tissue: float) -> bool:  # As a kernel of its own, it would have all of refine compiled again.
        """Refine the trial, and let it replace the best model if it costs less."""
        wins = refine(TRIAL, np.float64(work.models[BEST].cost), tissue, problem, work)
        if wins:
            work.models[BEST] = work.models[TRIAL]
        return wins

    for row in range(start, start + len(signal)):
        tissue = np.float64(data.tissue[row])
        for column in range(0, work.data.shape[1], WIDTH):
            measured = load(signal, row - start, column)
            inverse_sd = where_above(load(problem.kernel.table, B_VALUE, column), 0, data.inverse_sd[row, 1], 0)
            store(work.data, MEASURED, column, measured)
            store(work.data, INVERSE_SD, column, inverse_sd)
            store(work.data, WHITENED, column, measured * inverse_sd)
        work.data[INVERSE_SD, 0] = data.inverse_sd[row, 0]
        gather_neighbours(voxels, data.neighbours[row], tissue, work.nearby)
        work.models[BEST] = voxels[row]
        refine(BEST, np.inf, tissue, problem, work)
        norm = write_shape(work.models[BEST], problem.kernel, work.data, OWN_SHAPE)
        if _propose_neighbour(row, voxels, data, problem, work) and compete(tissue):
            norm = write_shape(work.models[BEST], problem.kernel, work.data, OWN_SHAPE)
        if _propose_addition(tissue, norm, search, work):
            compete(tissue)
        while _propose_removal(work) and compete(tissue):
            pass
        updated[row] = work.models[BEST]


@lean_kernel
def _propose_neighbour(row: int, voxels: np.ndarray, data: Data, problem: Problem, work: Workspace) -> bool:
    best, chosen = work.models[BEST], -1
    power = _overlap(work.data, WHITENED, work.data)  # Less a unit shape's squared overlap, it is that one's misfit.
    lowest = _WORST_RATIO * (power - _overlap(work.data, OWN_SHAPE, work.data) ** 2) + _WORST_EXCESS
    for neighbour in data.neighbours[row]:
        if neighbour >= 0:
            slot = neighbour % KEPT_SHAPES
            if work.shape_owners[slot] != neighbour:
                work.shape_owners[slot] = neighbour
                write_shape(voxels[neighbour], problem.kernel, work.shapes, slot)
            misfit = power - _overlap(work.shapes, slot, work.data) ** 2
            if misfit < lowest and _differ(best, voxels[neighbour]):
                chosen, lowest = neighbour, misfit
    if chosen < 0:
        return False
    work.models[TRIAL] = voxels[chosen]
    _rescale(work.models[TRIAL], np.float64(data.tissue[row] / data.tissue[chosen]))
    return True


@lean_kernel
def _overlap(shapes: np.ndarray, row: int, data: np.ndarray) -> float:
    overlap = zeros()
    for column in range(0, data.shape[1], WIDTH):
        overlap += load(data, WHITENED, column) * load(shapes, row, column)
    return total(overlap)


@lean_kernel
def _propose_addition(tissue: float, norm: float, search: Search, work: Workspace) -> bool:
    """Add the fibre that best matches the residual. The best model's signal is ``norm`` times OWN_SHAPE."""
    if work.models[BEST].count >= _MOST_FOUND:
        return False
    for column in range(0, work.data.shape[1], WIDTH):
        model = load(work.data, OWN_SHAPE, column) * load(work.data, INVERSE_SD, column) * norm
        store(work.data, BEST_RESIDUAL, column, load(work.data, WHITENED, column) - model)
    matches, places = zeros(), zeros()
    for first in range(0, _SEARCH_AXES, WIDTH):
        match = products(work.data, BEST_RESIDUAL, search.patterns, first)
        matches, places = larger(match, matches), where_above(match, matches, first, places)
    strongest, chosen = largest(matches, places)
    work.models[TRIAL] = work.models[BEST]
    trial = work.models[TRIAL]
    _rescale(trial, 1 - _NEW_SHARE)
    for column in range(3):
        trial.axes[trial.count, column] = search.axes[chosen, column]
    trial.weights[trial.count] = _NEW_SHARE * tissue
    trial.count += 1
    return strongest * strongest > _FAINT_RESIDUAL


@lean_kernel
def _propose_removal(work: Workspace) -> bool:
    """Take out the least significant fibre, unless even that one is certain."""
    work.models[TRIAL] = work.models[BEST]
    trial, weakest = work.models[TRIAL], 0
    for k in range(trial.count):
        weakest = k if trial.significance[k] < trial.significance[weakest] else weakest
    if trial.count == 0 or trial.significance[weakest] > _CERTAIN_FIBRE:
        return False
    nearest, cosine = -1, _MERGE_COSINE
    for k in range(trial.count):
        if k != weakest and abs(dot(trial.axes[k], trial.axes[weakest])) > abs(cosine):
            nearest, cosine = k, dot(trial.axes[k], trial.axes[weakest])
    if nearest < 0:
        trial.grey += trial.weights[weakest]
    else:
        ratio = np.sign(cosine) * trial.weights[weakest] / trial.weights[nearest]
        for column in range(3):
            trial.axes[nearest, column] += ratio * trial.axes[weakest, column]
        normalise(trial.axes[nearest])
        trial.weights[nearest] += trial.weights[weakest]
    trial.count -= 1
    trial.weights[weakest] = trial.weights[trial.count]
    for column in range(3):
        trial.axes[weakest, column] = trial.axes[trial.count, column]
    return True


@lean_kernel
def _differ(first: Voxel, second: Voxel) -> bool:
    if first.count != second.count:
        return True
    for k in range(first.count):
        closest = 0.0
        for other in range(second.count):
            closest = max(closest, abs(dot(first.axes[k], second.axes[other])))
        if closest < _SAME_COSINE:
            return True
    return False


@lean_kernel
def _rescale(voxel: Voxel, factor: float) -> None:
    voxel.grey *= factor
    for k in range(voxel.count):
        voxel.weights[k] *= factor
