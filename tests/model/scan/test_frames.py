import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scan_files import make_affine

from bids_sparsefod.model.scan.frames import CONVENTIONS, FIXES, fix_matrix, from_world, to_world

VECTORS = np.vstack([np.random.default_rng(0).normal(size=(10, 3)), np.zeros(3)])
sizes = st.tuples(*[st.floats(0.05, 6) | st.floats(-6, -0.05)] * 3)
affines = st.builds(make_affine, sizes, st.permutations(range(3)), st.tuples(*[st.floats(-180, 180)] * 3))


@given(affines, st.sampled_from(CONVENTIONS), st.floats(-0.2, 0.2))
def test_conversions_keep_lengths_and_undo_each_other_even_with_shear(affine, convention, shear):
    affine = (np.eye(4) + np.diag([shear, 0, 0], 1)) @ affine
    world = to_world(VECTORS, affine, convention)
    np.testing.assert_allclose(np.linalg.norm(world, axis=1), np.linalg.norm(VECTORS, axis=1))
    np.testing.assert_allclose(from_world(world, affine, convention), VECTORS, atol=1e-10)


@given(affines)
def test_a_voxel_vector_points_along_its_image_axis(affine):
    steps = affine[:3, :3].T
    np.testing.assert_allclose(to_world(np.diag(np.linalg.norm(steps, axis=1)), affine, "voxel"), steps, atol=1e-12)


@given(affines)
def test_bids_vectors_are_the_voxel_vectors_of_the_image_stored_left_handed(affine):
    mirrored = affine @ np.diag([-1, 1, 1, 1])
    expected = to_world(VECTORS, affine if np.linalg.det(affine) < 0 else mirrored, "voxel")
    for stored in (affine, mirrored):
        np.testing.assert_allclose(to_world(VECTORS, stored), expected, atol=1e-12)


def test_the_fixes_are_all_24_ways_to_relabel_axes():
    rotations = {tuple(np.rint(matrix * np.linalg.det(matrix)).ravel()) for matrix in map(fix_matrix, FIXES)}
    assert len(rotations) == len(FIXES) == 24
