"""The sparse seed, against an independent solver."""

import cvxpy as cp
import numpy as np
import pytest
from dictionary_problems import RESPONSE, random_axes

from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.methods.sparsefod.axes import AXES, N_AXES, signal_atoms
from bids_sparsefod.methods.sparsefod.seed import RECIPE, Problem, fit_seed
from bids_sparsefod.model.harmonics import degree_gains
from bids_sparsefod.solvers.kernels.compute import SERIAL

TABLE = even_scheme(15, 2000).select(np.arange(1, 16))
ATOMS = signal_atoms(RESPONSE.bundle, TABLE) / degree_gains(RESPONSE.bundle, TABLE.bvals)[0, 0]


def problem_of(signal, noise, neighbours=None):
    neighbours = np.full((len(signal), 26), -1, np.int32) if neighbours is None else neighbours
    variance = np.full(len(signal), noise**2, np.float32)
    return Problem(ATOMS.astype("f4"), signal.astype("f4"), variance, neighbours, np.ones((26, 3)))


def noisy_fibres(axes, weights, noise, count, rng):
    fod = np.zeros(N_AXES)
    fod[np.abs(AXES @ np.transpose(axes)).argmax(axis=0)] = np.multiply(weights, N_AXES)
    return ATOMS @ fod + rng.normal(0, noise, (count, len(TABLE)))


@pytest.mark.parametrize(("seed", "weights"), [(0, (0.3, 0.4)), (1, (0.9, 0.6))])
def test_its_steps_lead_to_the_minimum(seed, weights):
    noise = 0.05
    signal = noisy_fibres(random_axes(2, seed), weights, noise, 1, np.random.default_rng(seed))
    recipe = RECIPE._replace(passes=1, steps=3000, model_error=0)
    ours = fit_seed(problem_of(signal, noise), SERIAL, recipe).toarray()[0]
    price, x = recipe.threshold * noise * np.linalg.norm(ATOMS) / np.sqrt(N_AXES), cp.Variable(N_AXES, nonneg=True)
    cost = cp.sum_squares(ATOMS @ x - signal[0]) / 2 + price * cp.sum(x)
    lowest = cp.Problem(cp.Minimize(cost), [cp.sum(x) <= N_AXES]).solve()
    x.value = ours
    assert cost.value == pytest.approx(lowest, rel=2e-3)
    assert ours.mean() < 1.001


def test_neighbours_take_away_the_fibres_that_noise_invents():
    rng, axis = np.random.default_rng(0), random_axes(1, 3)
    signal = noisy_fibres(axis, 0.7, 0.2, 300, rng)
    elsewhere = np.abs(AXES @ axis[0]) < np.cos(np.radians(30))
    neighbours = rng.integers(len(signal), size=(len(signal), 26), dtype=np.int32)
    alone, together = (fit_seed(problem_of(signal, 0.2, each), SERIAL).toarray() for each in (None, neighbours))
    assert together[:, elsewhere].sum() < 0.6 * alone[:, elsewhere].sum()
    assert together[:, ~elsewhere].sum() > 0.9 * alone[:, ~elsewhere].sum()
