import numpy as np
import pytest
from dictionary_problems import RESPONSE
from scipy.optimize import nnls

from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.model.fibres.dictionary import build_dictionary
from bids_sparsefod.solvers.sparse.rough import MOST_ATOMS, RoughSolution, RoughSolver


def solve(atoms, targets, tolerance, earlier=()):
    solver, found = RoughSolver(atoms), RoughSolution.zeros(len(targets))
    for each in (*earlier, targets):
        solver.improve(found, each.astype(np.float32) @ solver.atoms, np.full(len(targets), tolerance))
    x = np.zeros((len(targets), atoms.shape[1]))
    np.add.at(x, (np.arange(len(x))[:, None], found.columns), found.values)
    return x


def crossings(directions, b):
    rng, atoms = np.random.default_rng(0), build_dictionary(even_scheme(directions, b), RESPONSE).atoms
    clean = 10 * atoms.T[rng.integers(atoms.shape[1], size=(50, 2))].sum(axis=1)
    return atoms, clean + rng.normal(size=clean.shape)


@pytest.mark.parametrize(("directions", "b"), [(6, 1000), (15, 1000), (30, 3000)])
@pytest.mark.parametrize("warm", [False, True])
def test_without_a_tolerance_it_fits_as_well_as_scipy(directions, b, warm):
    atoms, targets = crossings(directions, b)
    x = solve(atoms, targets, 0.0, [targets[::-1]] if warm else [])
    assert x.min() >= 0
    misfits = np.square(x @ atoms.T - targets).sum(axis=1)
    np.testing.assert_allclose(misfits, [nnls(atoms, target)[1] ** 2 for target in targets], atol=0.01)


def test_it_stops_when_no_descent_exceeds_the_tolerance():
    atoms, targets = crossings(15, 2000)
    steepest = ((targets - solve(atoms, targets, 0.1) @ atoms.T) @ atoms).max(axis=1)
    assert 0.05 < steepest.max() <= 0.101


def test_it_keeps_the_strongest_atoms_that_there_is_room_for_and_none_if_none_helps():
    targets = np.array([np.arange(40.0), -np.ones(40)])
    np.testing.assert_allclose(solve(np.eye(40), targets, 0.0), targets * (targets >= 40 - MOST_ATOMS), rtol=1e-4)
