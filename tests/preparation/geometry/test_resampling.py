import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bids_sparsefod.preparation.geometry.field.unwrapping import count_wraps
from bids_sparsefod.preparation.geometry.resampling import Placement, Voxels, resample
from bids_sparsefod.preparation.geometry.rigid import rigid_matrices

SHAPE = (30, 34, 26)
INDICES = np.moveaxis(np.indices(SHAPE), 0, -1)
AFFINE = np.array([[0, -2, 0, 33], [2, 0, 0, -29], [0, 0, 2.5, -31], [0, 0, 0, 1]])
POINTS = INDICES @ AFFINE[:3, :3].T + AFFINE[:3, 3]


@given(st.integers(0, 1000))
def test_no_signal_is_lost_or_made_whatever_the_motion_shear_and_field(seed):
    generator = np.random.default_rng(seed)
    volume, transform = (
        np.exp(-np.square(POINTS / 9).sum(axis=-1)),
        rigid_matrices(generator.normal(0, [1] * 3 + [0.2] * 3)),
    )
    transform[1, :3] += generator.normal(0, 0.05, 3)
    field = 3 * np.sin(POINTS @ generator.uniform(-0.08, 0.08, 3) + generator.uniform(0, 6))
    warp = Voxels.of(SHAPE, AFFINE, field).warp(Placement(SHAPE, AFFINE, transform, np.eye(3)[seed % 3]))
    np.testing.assert_allclose(resample(volume, warp).sum(), volume.sum(), rtol=0.01)


@given(st.integers(0, 1000))
def test_a_phase_is_unwrapped_round_a_region_of_noise(seed):
    generator = np.random.default_rng(seed)
    true = INDICES @ generator.uniform(-0.3, 0.3, 3) + np.sin(INDICES[..., 0] / 8)
    noisy = np.linalg.norm(INDICES - generator.uniform(5, 20, 3), axis=-1) < 6
    wrapped = np.where(noisy, generator.random(SHAPE), true) % 1
    offsets = (wrapped + count_wraps(wrapped, np.where(noisy, 0.05, 1)) - true)[~noisy]
    assert np.ptp(offsets) < 1e-3
