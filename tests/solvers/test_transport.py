import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from bids_sparsefod.solvers.transport import transport_cost


def linear_programme(cost, supply, demand):
    m, n = cost.shape
    sums = np.vstack([np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n))])
    moved = min(supply.sum(), demand.sum())
    return linprog(cost.ravel(), sums, np.r_[supply, demand], np.ones((1, m * n)), [moved]).fun


@settings(max_examples=100)
@given(st.integers(0, 2**32), st.integers(1, 9), st.integers(1, 9), st.booleans())
def test_cost_is_the_linear_programmes_optimum(seed, m, n, ties):
    rng = np.random.default_rng(seed)
    problem = rng.random((m, n)), rng.random(m), rng.random(n)
    if ties:
        problem = tuple(np.ceil(3 * values) / 3 for values in problem)
    assert transport_cost(*problem) == pytest.approx(linear_programme(*problem), abs=1e-9)


def test_the_cheapest_pair_is_given_up_when_that_is_cheaper_overall():
    assert transport_cost(np.array([[1.0, 2.0], [2.0, 9.0]]), np.ones(2), np.ones(2)) == 4
