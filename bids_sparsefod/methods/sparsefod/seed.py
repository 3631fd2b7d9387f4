"""The sparse seed: a few sharp fibres in each voxel, by structured sparsity with its penalty set from the noise.

A voxel's FOD ``x >= 0`` moves towards the minimum of ``|A x - y|^2 / (2 noise^2) + prices . x``, and its fibres may
not give more signal than there is. After the first pass an axis costs less the more fibres lie near it next door.

Each pass takes a fixed number of Douglas-Rachford steps. There is no active set and no test for stopping, so the seed
is continuous in the data, and rounding cannot change it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bids_sparsefod.methods.sparsefod.axes import N_AXES, blur_matrix
from bids_sparsefod.methods.sparsefod.posterior.operations import Operations
from bids_sparsefod.model.scan.neighbours import closeness
from bids_sparsefod.solvers.kernels.compiled import lean_kernel
from bids_sparsefod.solvers.kernels.compute import Compute
from bids_sparsefod.solvers.kernels.lanes import WIDTH, larger, load, new_table, store, zeros

_TO_LOBES = blur_matrix(25.0)  # about as wide as the lobes of an FOD
_CHUNK, _TILE = 2048, 4 * WIDTH  # voxels


class Recipe(NamedTuple):
    """The seed's constants. They are not settings: the benchmark varies them to show what each contributes."""

    passes: int = 3
    steps: int = 12  # in each pass
    stiffness: float = 0.012  # the steps' inverse length, over the atoms' largest squared singular value
    threshold: float = 0.2  # noise levels by which an atom must match the residual, wherever it points
    penalty: float = 15.0  # nats for each fibre that the neighbours have
    stabiliser: float = 0.3  # added to the neighbours' FOD, so that an axis that none has is not out of reach
    nearness: float = 15.0  # Watson concentration within which a neighbour's fibre supports an axis
    model_error: float = 0.01  # of the mean weighted signal; averaging more voxels would not remove it


RECIPE = Recipe()


class Problem(NamedTuple):
    """Signals are over each voxel's mean, and an FOD has a mean of one if all of that comes from fibres."""

    atoms: np.ndarray  # (n, N_AXES): from an FOD to the components of its signal, which no isotropic FOD has
    signal: np.ndarray  # (n_voxels, n)
    variance: np.ndarray  # (n_voxels,) of each component's noise
    neighbours: np.ndarray  # (n_voxels, 26) rows, or -1
    steps: np.ndarray  # (26, 3) to those


class _Frame(NamedTuple):
    """Orthonormal rows along which the data term is separable. The first is the FOD's mean; zeros pad them to pairs."""

    rows: np.ndarray  # (k, N_AXES)
    columns: np.ndarray  # the same, transposed
    trust: np.ndarray  # (k,): how far a step goes towards the data along each


def fit_seed(problem: Problem, compute: Compute, recipe: Recipe = RECIPE) -> sparse.csr_array:
    """Return the (n_voxels, N_AXES) float32 FODs. A pass reads only the last, so its order changes nothing."""
    left, strengths, right = np.linalg.svd(problem.atoms.astype(float), full_matrices=False)
    strengths, spare = np.maximum(strengths, np.finfo(np.float32).eps), (len(right) + 1) % 2
    stiffness, contrast = recipe.stiffness * strengths[0] ** 2, np.linalg.norm(strengths) / np.sqrt(N_AXES)
    basis = np.vstack([np.full(N_AXES, N_AXES**-0.5), right, np.zeros((spare, N_AXES))]).astype(np.float32)
    trust = np.r_[1, strengths**2 / (strengths**2 + stiffness), np.zeros(spare)].astype(np.float32)
    frame, to_targets = _Frame(basis, basis.T.copy(), trust), np.pad(left / strengths, ((0, 0), (1, spare)))
    targets = problem.signal @ to_targets.astype(np.float32)
    pulls = trust * targets
    targets[:, 0] = np.sqrt(N_AXES)
    near, weights = blur_matrix(recipe.nearness), closeness(problem.steps).astype(np.float32)

    def improve(last: np.ndarray | None, new: np.ndarray, start: int, stop: int) -> None:
        rows = slice(start, stop)
        variance, neighbours = problem.variance[rows, None] + recipe.model_error**2, problem.neighbours[rows]
        prices = np.zeros_like(new[rows])
        if last is not None:
            new[rows] = last[rows]
            support = Operations().mean_around(last, rows, neighbours, weights * (neighbours >= 0)) @ near
            support += recipe.stabiliser
            np.divide(np.float32(recipe.penalty / N_AXES / stiffness) * variance, support, out=prices)
        prices += np.float32(recipe.threshold * contrast / stiffness) * np.sqrt(variance)
        scratch = new_table(2, N_AXES, _TILE), new_table(3, len(basis), _TILE)
        _descend(new[rows], pulls[rows], targets[rows], prices, frame, recipe.steps, *scratch)

    last, tables = None, [np.zeros((len(pulls), N_AXES), np.float32) for _ in range(2)]
    for done in range(recipe.passes):
        new, label = tables[done % 2], f"Fitting sparse fibres, pass {done + 1} of {recipe.passes}"
        compute.map_chunks(partial(improve, last, new), len(new), chunk=_CHUNK, label=label)
        last = new
    return sparse.vstack(compute.map_chunks(lambda a, b: _compress(new[a:b]), len(new), chunk=_CHUNK), "csr")


def draw_lobes(seed: sparse.csr_array, rows: slice) -> np.ndarray:
    """Return the (n, N_AXES) float32 FODs of some voxels, with each fibre spread into a lobe."""
    fods = np.empty((rows.stop - rows.start, N_AXES), np.float32)
    _spread(seed.indptr[rows.start :], seed.indices, seed.data, _TO_LOBES, fods)
    return fods


@lean_kernel
def _spread(starts: np.ndarray, axes: np.ndarray, values: np.ndarray, lobes: np.ndarray, fods: np.ndarray) -> None:
    for voxel in range(len(fods)):
        for first in range(0, N_AXES, 4 * WIDTH):
            a = b = c = d = zeros()
            for entry in range(starts[voxel], starts[voxel + 1]):
                axis, value = axes[entry], values[entry]
                a, b = a + load(lobes, axis, first) * value, b + load(lobes, axis, first + WIDTH) * value
                c += load(lobes, axis, first + 2 * WIDTH) * value
                d += load(lobes, axis, first + 3 * WIDTH) * value
            for place, sums in enumerate((a, b, c, d)):
                store(fods, voxel, first + place * WIDTH, sums)


def _compress(fods: np.ndarray) -> sparse.csr_array:
    """SciPy's own conversion takes several times as long."""
    places = np.flatnonzero(fods > 0).astype(np.int32)
    starts = np.searchsorted(places, np.arange(0, fods.size + 1, N_AXES)).astype(np.int32)
    return sparse.csr_array((fods.take(places), places % N_AXES, starts), fods.shape)


@lean_kernel
def _descend(
    fods: np.ndarray,
    pulls: np.ndarray,
    targets: np.ndarray,
    prices: np.ndarray,
    frame: _Frame,
    steps: int,
    by_axis: np.ndarray,
    by_row: np.ndarray,
) -> None:
    """Update (n, N_AXES) FODs in place, and the data's (n, k) pulls on them along the frame's rows.

    The last two arguments are scratch, for a tile of voxels that lie side by side in each row.
    """
    fod, price, pull, target, seen = by_axis[0], by_axis[1], by_row[0], by_row[1], by_row[2]
    for first in range(0, len(fods), _TILE):
        count = min(_TILE, len(fods) - first)
        for voxel in range(count):
            for i in range(N_AXES):
                fod[i, voxel], price[i, voxel] = fods[first + voxel, i], prices[first + voxel, i]
            for k in range(len(pull)):
                pull[k, voxel], target[k, voxel] = pulls[first + voxel, k], targets[first + voxel, k]
        _multiply(frame.rows, fod, seen, False)
        for _ in range(steps):
            _multiply(frame.columns, pull, fod, True)
            for start in range(0, _TILE, WIDTH):
                for i in range(N_AXES):
                    store(fod, i, start, larger(load(fod, i, start) - load(price, i, start), 0))
                for k in range(len(pull)):
                    store(pull, k, start, load(pull, k, start) + load(target, k, start) + load(seen, k, start))
            _multiply(frame.rows, fod, seen, False)
            for start in range(0, _TILE, WIDTH):
                for k in range(len(pull)):
                    store(pull, k, start, (load(pull, k, start) - 2 * load(seen, k, start)) * frame.trust[k])
                # The mean is only ever pulled down: isotropic tissue gives any signal that the fibres leave.
                store(pull, 0, start, 0 - larger(0 - load(pull, 0, start), 0))
        for voxel in range(count):
            for i in range(N_AXES):
                fods[first + voxel, i] = fod[i, voxel]
            for k in range(len(pull)):
                pulls[first + voxel, k] = pull[k, voxel]


@lean_kernel
def _multiply(matrix: np.ndarray, tile: np.ndarray, result: np.ndarray, add: bool) -> None:
    """Write ``matrix @ tile`` to ``result``, or add it. Eight sums at once, of two rows, keep the processor busy."""
    for row in range(0, len(matrix), 2):
        a = b = c = d = e = f = g = h = zeros()
        for k in range(len(tile)):
            w, x, y, z = load(tile, k, 0), load(tile, k, WIDTH), load(tile, k, 2 * WIDTH), load(tile, k, 3 * WIDTH)
            upper, lower = matrix[row, k], matrix[row + 1, k]
            a, b, c, d = a + w * upper, b + x * upper, c + y * upper, d + z * upper
            e, f, g, h = e + w * lower, f + x * lower, g + y * lower, h + z * lower
        for place, sums in enumerate((a, b, c, d, e, f, g, h)):
            line, start = row + place // 4, place % 4 * WIDTH
            store(result, line, start, sums + load(result, line, start) if add else sums)
