import numpy as np
import pytest
from dictionary_problems import degrees_between, fit_of, random_axes
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bids_sparsefod.model.fibres.peaks import MAX_PEAKS, find_peaks
from bids_sparsefod.solvers.kernels.compute import Compute

X, Y, Z = np.eye(3)


def in_plane(degrees):
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])


def test_nearby_spikes_make_one_peak_whatever_their_sign():
    peaks = find_peaks(fit_of([[(Z, 0.8), (in_plane(-5), 0.75), (-in_plane(15), 0.25)]], [[0.15, 0.05]]))
    assert peaks.counts.tolist() == [2]
    np.testing.assert_allclose(degrees_between(peaks.vectors[0, :2], np.array([X, Z])), 0, atol=0.1)
    np.testing.assert_allclose(np.linalg.norm(peaks.vectors[0], axis=1), [0.5, 0.4, 0, 0, 0], atol=1e-6)
    np.testing.assert_allclose(peaks.fractions, [[0.9, 0.075, 0.025]], atol=1e-6)


@pytest.mark.parametrize(
    ("spikes", "free_water", "count"),
    [
        ([(X, 0.5), (in_plane(30), 0.5)], 0, 2),
        ([(X, 0.8), (Y, 0.2)], 0, 2),
        ([(X, 0.85), (Y, 0.15)], 0, 1),
        ([(X, 0.03), (Y, 0.02)], 0.95, 0),
        ([], 1, 0),
    ],
)
def test_which_clusters_count(spikes, free_water, count):
    peaks = find_peaks(fit_of([spikes], [[0, free_water]]))
    assert peaks.counts.tolist() == [count]
    assert peaks.fractions.sum() == pytest.approx(1)


def test_an_empty_voxel_is_all_zeros_and_leaves_the_others_alone():
    peaks = find_peaks(fit_of([[], [(Y, 1)], [], []]))
    np.testing.assert_array_equal(peaks.vectors[:, 0], [0 * Y, Y, 0 * Y, 0 * Y])
    np.testing.assert_array_equal(peaks.fractions[:, 0], [0, 1, 0, 0])


def test_resolved_spikes_are_sorted_with_their_uncertainty_but_never_merged_or_dropped():
    crowded = [(axis, weight) for weight, axis in enumerate(random_axes(MAX_PEAKS + 2), 1)]
    voxels = [[(Z, 0.01), (X, 0.6), (in_plane(10), 0.39)], [], crowded]
    peaks = find_peaks(fit_of(voxels, resolved=True, uncertainty=np.arange(1, MAX_PEAKS + 6, dtype=np.float32)))
    np.testing.assert_allclose(peaks.vectors[0, :3], [0.6 * X, 0.39 * in_plane(10), 0.01 * Z], atol=1e-6)
    assert peaks.counts.tolist() == [3, 0, MAX_PEAKS]
    assert peaks.uncertainty.tolist() == [[2, 3, 1, 0, 0], [0] * 5, [10, 9, 8, 7, 6]]


@given(seed=st.integers(0, 10_000), count=st.integers(1, 30))
def test_peaks_turn_with_the_spikes_and_ignore_their_order_and_sign(seed, count):
    rng = np.random.default_rng(seed)
    axes, weights = random_axes(count, seed), rng.uniform(0.1, 1, count)
    rotation, order = Rotation.random(random_state=seed).as_matrix(), rng.permutation(count)
    moved = (axes @ rotation.T * rng.choice([-1, 1], (count, 1)))[order]
    voxels = [list(zip(axes, weights, strict=True)), list(zip(moved, weights[order], strict=True))]
    original, turned = find_peaks(fit_of(voxels)).vectors
    expected = original @ rotation.T
    np.testing.assert_allclose(turned * np.sign(np.sum(turned * expected, axis=1))[:, None], expected, atol=1e-5)
    assert np.all(np.diff(np.linalg.norm(original, axis=1)) <= 0)


def test_every_chunk_gets_its_own_voxels():
    axes = random_axes(2500)
    peaks = find_peaks(fit_of([[(axis, 1)] for axis in axes]), Compute(threads=2))
    np.testing.assert_allclose(peaks.vectors[:, 0], axes, atol=1e-6)
