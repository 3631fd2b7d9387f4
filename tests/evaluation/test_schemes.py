from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_sparsefod.errors import UsageError
from bids_sparsefod.evaluation.schemes import even_scheme, most_even_subset, subsample_volumes


def energy(axes):
    return sum(1 / np.linalg.norm(a - b) + 1 / np.linalg.norm(a + b) for a, b in combinations(axes, 2))


def smallest_angle(axes):
    return np.degrees(np.arccos(np.abs(np.triu(axes @ axes.T, 1)).max()))


def test_even_scheme_has_the_shells_asked_for():
    scheme = even_scheme([6, 30], [1000, 3000], n_b0=2, seed=1)
    assert scheme.bvals.tolist() == [0] * 2 + [1000] * 6 + [3000] * 30
    np.testing.assert_allclose(np.linalg.norm(scheme.directions, axis=1), scheme.weighted)
    assert smallest_angle(scheme.directions[scheme.shells[0]]) == pytest.approx(63.4, abs=1)  # an icosahedron


@given(st.integers(0, 2**32), st.integers(2, 5))
def test_subset_is_the_best_of_all(seed, count):
    axes = np.random.default_rng(seed).normal(size=(9, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    best = min(energy(axes[list(subset)]) for subset in combinations(range(9), count))
    assert energy(axes[most_even_subset(axes, count)]) == pytest.approx(best, rel=1e-3)


def test_opposite_and_repeated_directions_are_one_axis():
    axes = even_scheme(10).directions[1:]
    assert sorted(most_even_subset(np.vstack([axes, -axes, axes]), 10) % 10) == list(range(10))


def test_every_b0_and_a_small_shell_are_kept():
    scheme = even_scheme([8, 60, 60], [500, 1000, 2000], n_b0=3)
    short = scheme.select(subsample_volumes(scheme, 15))
    assert short.bvals.tolist() == [0] * 3 + [500] * 8 + [1000] * 15 + [2000] * 15
    assert smallest_angle(short.directions[short.shells[2]]) > 28


@pytest.mark.parametrize("count", [0, 16])
def test_an_impossible_count_is_refused(count):
    with pytest.raises(UsageError, match="largest shell has 15"):
        subsample_volumes(even_scheme(15), count)


@pytest.mark.parametrize("arguments", [([6, 6, 6], [1000, 2000]), (0, 1000), (6, 0), (6, np.nan)])
def test_an_impossible_scheme_is_refused(arguments):
    with pytest.raises(UsageError):
        even_scheme(*arguments)
