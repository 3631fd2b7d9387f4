import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_sparsefod.model.signal.ridgelets import HarmonicFrame, RidgeletFrame
from bids_sparsefod.model.sphere import even_axes
from bids_sparsefod.solvers.kernels.compute import Compute
from bids_sparsefod.solvers.sparse.homotopy import minimise_l1

RIDGELETS = RidgeletFrame(1, 0.5, 4)


def solve(matrix, targets, bound, **options):
    solution = minimise_l1(matrix, targets, np.full(len(targets), bound), **options)
    assert solution.converged.all()
    return solution.multiply(np.eye(matrix.shape[1]))


def noisy_crossings(directions, count):
    rng = np.random.default_rng(0)
    axes = rng.normal(size=(count, 2, 3))
    axes /= np.linalg.norm(axes, axis=2, keepdims=True)
    signal = np.exp(-0.6 - 2.8 * (axes @ directions.T) ** 2).mean(axis=1)
    return signal + rng.normal(scale=0.03, size=signal.shape)


@pytest.mark.parametrize(
    ("frame", "count", "bound"),
    [
        (RIDGELETS, 20, 0.12),
        (RIDGELETS, 16, 0.0),
        (RIDGELETS, 32, 0.01),
        (RIDGELETS, 64, 0.15),
        (HarmonicFrame(8), 20, 0.12),
        (HarmonicFrame(8), 64, 0.2),
    ],
)
def test_optimum_and_constraint_match_cvxpy(frame, count, bound):
    matrix, targets = frame.sample(even_axes(count)), noisy_crossings(even_axes(count), 3)
    for x, y in zip(solve(matrix, targets, bound), targets, strict=True):
        reference = cp.Variable(len(x))
        optimum = cp.Problem(cp.Minimize(cp.norm1(reference)), [cp.norm2(matrix @ reference - y) <= bound]).solve()
        assert np.abs(x).sum() == pytest.approx(optimum, rel=1e-6)
        assert np.linalg.norm(matrix @ x - y) == pytest.approx(bound, abs=1e-9)
        np.testing.assert_allclose(matrix @ x, matrix @ reference.value, atol=1e-4)


@given(
    seed=st.integers(0, 2**16),
    n_rows=st.integers(1, 12),
    extra=st.integers(0, 30),
    share=st.floats(0.01, 0.99),
    scale=st.sampled_from([1e-8, 1.0, 1e8]),
    ties=st.booleans(),
)
def test_duality_gap_is_zero(seed, n_rows, extra, share, scale, ties):
    rng = np.random.default_rng(seed)
    matrix, y = rng.normal(size=(n_rows, extra)), rng.normal(size=n_rows)
    if ties:  # Whole numbers give repeated and zero columns, and several that enter at once.
        matrix, y = matrix.round(), np.ceil(np.abs(y))
    matrix, y = np.hstack([matrix, np.eye(n_rows)]), scale * y
    bound = share * np.linalg.norm(y)
    (x,) = solve(matrix, y[None], bound)
    residual = y - matrix @ x
    dual = residual / np.abs(matrix.T @ residual).max()
    assert np.linalg.norm(residual) == pytest.approx(bound, rel=1e-8, abs=0)
    assert np.abs(x).sum() == pytest.approx(dual @ y - bound * np.linalg.norm(dual), rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("frame", "directions"),
    [(HarmonicFrame(4), even_axes(30)), (RIDGELETS, np.vstack([even_axes(12), -even_axes(12)]))],
    ids=["more rows than columns", "repeated rows"],
)
def test_a_bound_that_cannot_be_met_gives_least_squares(frame, directions):
    matrix, targets = frame.sample(directions), noisy_crossings(directions, 20)
    projected = targets @ matrix @ np.linalg.pinv(matrix, 1e-10)
    np.testing.assert_allclose(solve(matrix, targets, 1e-4) @ matrix.T, projected, atol=1e-8)


def test_a_target_within_the_bound_needs_no_coefficient():
    assert not solve(np.eye(2), np.array([[0.0, 0.0], [0.6, -0.7]]), 1.0).any()


def test_threads_do_not_change_the_result():
    matrix, targets = RIDGELETS.sample(even_axes(16)), noisy_crossings(even_axes(16), 1200)
    np.testing.assert_array_equal(solve(matrix, targets, 0.1), solve(matrix, targets, 0.1, compute=Compute(3)))
