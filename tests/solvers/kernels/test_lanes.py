import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from bids_sparsefod.solvers.kernels import lanes, normal_equations
from bids_sparsefod.solvers.kernels.compiled import lean_kernel


@lean_kernel
def apply_each(values, results):
    summed = lanes.zeros()
    for start in range(0, values.shape[1], lanes.WIDTH):
        x = lanes.load(values, 0, start)
        summed += x
        lanes.store(results, 0, start, lanes.exp(x))
        lanes.store(results, 1, start, lanes.sqrt(lanes.larger(x, 0)))
        lanes.store(results, 2, start, lanes.where_above(x, -3, (2 - x) / 4, x * x))
    return lanes.total(summed)


def test_lanes_agree_with_numpy_under_the_kernels_own_compiler_flags():
    x = np.linspace(-25, 5, 800, dtype=np.float32)
    results = np.zeros((3, len(x)), np.float32)
    assert apply_each(x[None], results) == pytest.approx(x.sum(), rel=1e-5)
    expected = [np.exp(x.astype(float)), np.sqrt(np.maximum(x, 0)), np.where(x > -3, (2 - x) / 4, x * x)]
    np.testing.assert_allclose(results, expected, rtol=5e-6)


def test_a_table_of_another_type_is_refused_rather_than_misread():
    with pytest.raises(numba.TypingError):
        apply_each(np.zeros((1, 8)), np.zeros((3, 8), np.float32))


def table_of(seed, size, nuisance):
    """Return rows (unknowns, residual, nuisance terms) and the table of their products."""
    rows = lanes.pad(np.random.default_rng(seed).normal(size=(size + 1 + nuisance, 45)))
    table = np.zeros((24, 24), np.float32)
    normal_equations.fill_products(rows, len(rows), table)
    return rows.astype(float), table


@given(st.integers(0, 10**6), st.integers(2, 17), st.floats(-0.2, 0.2), st.floats(-0.2, 0.2))
def test_bounded_step_is_scipys(seed, size, first, second):
    rows, table = table_of(seed, size, 0)
    design, residual, step = rows[:size].T, rows[size], table[:size, size].copy()
    determinant = normal_equations.invert(table, size)
    gain = normal_equations.bounded_step(table, size, first, second, step)
    best = lsq_linear(design, residual, ([first, second] + [-np.inf] * (size - 2), np.inf), method="bvls")
    np.testing.assert_allclose(step, best.x, atol=1e-4)
    np.testing.assert_allclose(table[:size, :size], np.linalg.inv(design.T @ design), atol=1e-4)
    assert gain == pytest.approx(0.5 * residual @ residual - best.cost, abs=1e-2)
    assert determinant == pytest.approx(np.linalg.det(design.T @ design), rel=1e-2)


@given(st.integers(0, 10**6), st.integers(2, 17))
def test_nuisance_terms_act_as_correlated_noise(seed, size):
    rows, table = table_of(seed, size, 2)
    kept, nuisance = rows[: size + 1], rows[size + 1 :]
    covariance = np.eye(rows.shape[1]) + nuisance.T @ nuisance
    determinant = normal_equations.integrate_out(table, size + 1, size + 3)
    np.testing.assert_allclose(table[: size + 1, : size + 1], kept @ np.linalg.solve(covariance, kept.T), atol=1e-3)
    assert determinant == pytest.approx(np.linalg.det(covariance), rel=1e-4)
