import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from bids_sparsefod.solvers.kernels import lanes, plain_lanes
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


@lean_kernel
def find_largest(table):
    return lanes.largest(lanes.load(table, 0, 0), lanes.load(table, 1, 0))


@pytest.mark.parametrize("lane", range(lanes.WIDTH))
def test_the_largest_value_is_found_in_any_lane(lane):
    table = np.array([np.roll([9, -1, 3, 8, 2, -7, 5, 0], lane), 100 * np.arange(8)], np.float32)
    assert find_largest(table) == (9, 101 * lane)


def test_a_table_of_another_type_is_refused_rather_than_misread():
    with pytest.raises(numba.TypingError):
        apply_each(np.zeros((1, 8)), np.zeros((3, 8), np.float32))


@lean_kernel
def use_every_function(table, results):
    x = same = lanes.load(table, 0, 3)
    y = lanes.load(table, 1, 8)
    x *= 2.5
    x -= y / 3
    root, choice = lanes.sqrt(lanes.larger(x, 0)), lanes.where_above(x, y, 1 / y, table[0, 0] - x)
    for row, value in enumerate((x, same, root, choice, lanes.exp(20 * y), lanes.zeros())):
        lanes.store(results, row, 0, value)
    lanes.store(results, 6, 0, x * y + (1 + x))
    lanes.store(results, 7, 0, lanes.total(x))
    results[8, 0], results[8, 1] = lanes.largest(lanes.where_above(x, 0, 1, 0), lanes.zeros() + 16)  # with ties


def results_of_every_function():
    results = np.ones((20, 9, 8), np.float32)
    for seed, each in enumerate(results):
        use_every_function(np.random.default_rng(seed).uniform(-3, 3, (2, 16)).astype(np.float32), each)
    return results


@pytest.mark.parametrize(
    ("variables", "preamble"),
    [({"NUMBA_DISABLE_JIT": "1"}, ""), ({}, "numba.version_info = numba.version_info._replace(short=(9, 0))")],
    ids=["as Python", "compiled by a newer numba"],
)
def test_plain_lanes_agree_with_vectors(tmp_path, variables, preamble):
    script = f"""
import numba, numpy, runpy, sys
{preamble}
numpy.save("plain.npy", runpy.run_path({__file__!r})["results_of_every_function"]())
assert not [name for name in sys.modules if name.startswith("bids_sparsefod.solvers.kernels.internals.")]
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)} | variables
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    plain, vectors = np.load(tmp_path / "plain.npy"), results_of_every_function()
    np.testing.assert_allclose(plain, vectors, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(plain[:, 4], vectors[:, 4], rtol=1e-5)  # the exponential, down to its floor


@pytest.mark.parametrize(("row", "start"), [(0, 5), (0, -8), (2, 0), (-1, 0)])
def test_plain_lanes_check_their_bounds(row, start):
    table = np.ones((2, 12), np.float32)
    with pytest.raises(IndexError, match="out of bounds"):
        plain_lanes.load(table, row, start)
    with pytest.raises(IndexError, match="out of bounds"):
        plain_lanes.store(table, row, start, 0)
    assert table.all()


@pytest.mark.parametrize("table", [np.ones((2, 8)), np.ones((2, 8), np.int32), np.ones((2, 16), np.float32)[:, :8]])
def test_plain_lanes_refuse_the_tables_that_vectors_do(table):
    with pytest.raises(TypeError, match="contiguous float32"):
        plain_lanes.load(table, 0, 0)
