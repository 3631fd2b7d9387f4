import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_sparsefod.preparation.geometry import interpolation
from bids_sparsefod.preparation.geometry.rigid import (
    displacement,
    rigid_matrices,
    rigid_parameters,
    second_moments,
    step_metric,
)

SHAPE = (20, 23, 18)
MATRIX = rigid_matrices(np.array([0.4, -0.7, 0.2, 0.03, -0.02, 0.05]))
POINTS = interpolation.indices_of(np.ones(SHAPE, bool))
MOVED = POINTS @ MATRIX[:3, :3].T + MATRIX[:3, 3]
INNER = ((MOVED > 3) & (np.subtract(SHAPE, 4) > MOVED)).all(axis=1)
NOISE = np.random.default_rng(0).normal(size=SHAPE)


def test_linear_interpolation_is_scipys():
    for margin, beyond in ((0, {"cval": np.nan}), (np.inf, {"mode": "nearest"})):
        expected = ndimage.map_coordinates(NOISE, MOVED.T, order=1, **beyond)
        np.testing.assert_allclose(interpolation.linear(NOISE, MATRIX, POINTS, margin), expected, atol=1e-4)


def test_the_sinc_keeps_detail_that_linear_interpolation_loses():
    def wave(points):
        return np.sin(points @ [1.3, 0.9, -1.5])

    volume = wave(POINTS).reshape(SHAPE)
    sinc, linear = np.array([interpolation.sinc(volume, MOVED), interpolation.linear(volume, MATRIX, POINTS)]) - wave(
        MOVED
    )
    assert np.abs(sinc[INNER]).max() < 0.04
    assert np.abs(linear[INNER]).max() > 0.4


def test_the_sinc_holds_the_edge_at_any_distance():
    far = np.array([[-50.0, 5, 6], [4, 1e6, 17]])
    np.testing.assert_allclose(interpolation.sinc(NOISE, far), [NOISE[0, 5, 6], NOISE[4, -1, 17]], rtol=1e-5)


def test_the_noise_that_is_left_is_predicted():
    left = interpolation.sinc(NOISE, MOVED[INNER]).var() / interpolation.nearest(NOISE, MOVED[INNER]).var()
    assert left == pytest.approx(interpolation.noise_kept(MOVED[INNER]), abs=0.04)
    assert left < 0.9


@pytest.mark.parametrize("seed", range(3))
def test_rigid_transforms_are_scipys_and_their_lengths_are_those_of_the_points(seed):
    generator = np.random.default_rng(seed)
    steps, points = generator.normal(0, 0.6, (5, 6)), generator.normal(10, 30, (200, 3))
    matrices, moments = rigid_matrices(steps), second_moments(points)
    np.testing.assert_allclose(matrices[:, :3, :3], Rotation.from_rotvec(steps[:, 3:]).as_matrix(), atol=1e-12)
    np.testing.assert_allclose(rigid_parameters(matrices), steps, atol=1e-12)
    small = steps[0] / 1000
    length = np.sqrt(np.square(Rotation.from_rotvec(small[3:]).apply(points) + small[:3] - points).sum(axis=1).mean())
    assert displacement(rigid_matrices(small) - np.eye(4), moments) == pytest.approx(length)
    assert np.sqrt(small @ step_metric(moments) @ small) == pytest.approx(length, rel=1e-2)
