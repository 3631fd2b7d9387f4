from itertools import product

import numpy as np
import pytest
from dictionary_problems import RESPONSE

from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.methods.dictionary.grid import angular_neighbours, is_fibre_atom
from bids_sparsefod.model.fibres.dictionary import build_dictionary
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.solvers.sparse.neighbourhood import neighbourhood_mean
from bids_sparsefod.solvers.sparse.reweighting import reweight
from bids_sparsefod.solvers.sparse.solution import Solution


def direct_mean(x, mask, axes):
    """The sum in the paper's equation 5, entry by entry, over its count of voxels."""
    volume, mean = unmask(x, mask), np.zeros((len(x), len(axes)))
    places = np.argwhere(mask)
    for (row, place), atom in product(enumerate(places), range(len(axes))):
        voxels = places[np.abs(places - place).max(axis=1) <= 1]
        atoms = np.flatnonzero(np.degrees(np.arccos(np.minimum(np.abs(axes @ axes[atom]), 1))) <= 15)
        mean[row, atom] = volume[tuple(voxels.T)][:, atoms].sum() / len(voxels)
    return mean


def test_weights_equal_equation_5_with_tau_falling_tenfold():
    rng = np.random.default_rng(0)
    mask, acquisition = rng.uniform(size=(4, 4, 3)) < 0.7, even_scheme(6)
    scan = MaskedScan(np.ones((mask.sum(), 7), np.float32), mask, np.eye(4), acquisition)
    dictionary = build_dictionary(acquisition, RESPONSE)
    near_atoms = angular_neighbours(dictionary, 15)
    iterates = rng.uniform(size=(3, len(scan), 202)) * (rng.uniform(size=(3, len(scan), 202)) < 0.03)
    seen = []

    def solve(weights, start):
        seen.append(np.vstack([weights(slice(0, 5)), weights(slice(5, len(scan)))]))
        return Solution.from_dense(iterates[len(seen) - 1])

    def support(solution, rows):
        return neighbourhood_mean(solution, scan.neighbours, near_atoms, rows)

    assert reweight(solve, support, is_fibre_atom(dictionary), rounds=3).rounds == 3
    first, second = (direct_mean(x, mask, dictionary.axes) for x in iterates[:2])
    np.testing.assert_array_equal(seen[0][:, :200], 1)
    np.testing.assert_allclose(seen[1][:, :200], 1 / (first.var() + first), rtol=1e-10)
    np.testing.assert_allclose(seen[2][:, :200], 1 / (first.var() / 10 + second), rtol=1e-10)
    assert not np.array(seen)[..., 200:].any()


@pytest.mark.parametrize("x", [np.eye(3), np.zeros((3, 3))])
def test_the_sequence_stops_once_the_solution_settles(x):
    result = reweight(
        lambda weights, start: Solution.from_dense(x),
        lambda solution, rows: solution.dense(rows.start, rows.stop),
        np.ones(3, bool),
    )
    assert (result.rounds, result.change) == (2, 0)
