import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bids_sparsefod.model.scan.sampling import off_grid, some_of

VOXELS = np.argwhere(np.ones((20, 24, 18), bool))


@given(st.integers(0, len(VOXELS) - 1), st.integers(1, 3000))
def test_one_voxel_fewer_changes_at_most_one_of_the_sample(gone, count):
    fewer = np.delete(VOXELS, gone, axis=0)
    before, after = ({*map(tuple, each[some_of(each, count)])} for each in (VOXELS, fewer))
    assert len(before) == len(after) == count
    assert len(before - after) <= 1


def test_a_sample_is_spread_over_the_region_and_over_odd_and_even_planes():
    chosen = VOXELS[some_of(VOXELS, 800)]
    for halves in (chosen >= (10, 12, 9), chosen % 2):
        np.testing.assert_allclose(np.bincount(halves @ [4, 2, 1]), 100, atol=12)


def test_points_off_the_grid_fill_their_voxels_evenly():
    offsets = off_grid(VOXELS) - VOXELS
    counts = np.histogramdd(offsets, 3, [(-0.5, 0.5)] * 3)[0]
    np.testing.assert_allclose(counts, len(VOXELS) / 27, rtol=0.1)
