from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from moving_heads import SHADING_MM, SIGMA, moving_head, random_walk, scan_head, still_head
from scipy import ndimage

from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.model.notes import is_note
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import unmask
from bids_sparsefod.preparation.geometry.account import motion_warnings
from bids_sparsefod.preparation.geometry.registration.eddy_shift import eddy_shift
from bids_sparsefod.preparation.geometry.resampling import align_arrays
from bids_sparsefod.solvers.kernels.compute import Compute

TO_DEGREES = np.repeat([1, 180 / np.pi], 3)


@cache
def align(head, phase_encoding="", threads=1):
    return align_arrays(head.data, head.affine, head.acquisition, phase_encoding, Compute(threads))


def assert_found(head, within=0.3, volumes=slice(None)):
    """Assert that the motion is corrected, and right within some mm and as many degrees."""
    motion = align(head)[2]
    assert motion.corrected
    assert np.sqrt(np.mean(np.square((motion.parameters - head.walk)[volumes] * TO_DEGREES))) < within
    return motion


def warnings_of(motion):
    volumes = np.arange(len(motion.measured))
    return [text for text in motion_warnings(motion, volumes, volumes) if not is_note(text)]


def test_a_still_head_is_left_exactly_as_it_is():
    data, acquisition, motion = align(still_head())
    assert motion.outcome == "negligible"
    assert data is still_head().data
    assert acquisition is still_head().acquisition
    assert np.abs(motion.parameters * TO_DEGREES).max() < 0.3


def test_motion_and_eddy_currents_are_undone():
    head = moving_head()
    motion, (data, acquisition, _) = assert_found(head), align(head)
    assert (motion.phase_axis, motion.stated_axis, warnings_of(motion)) == (1, None, [])
    np.testing.assert_array_equal(data[..., 0], head.data[..., 0])
    # The aligned scan is that of a still head under the rotated gradients, but for two lots of noise.
    expected = scan_head(acquisition, 0 * head.walk).data
    brain = ndimage.binary_erosion(expected[..., 0] > 300)
    assert (data - expected)[brain].std() < 1.5 * SIGMA < (head.data - expected)[brain].std() / 1.5
    shading = np.exp(head.walk[:, 1] / SHADING_MM)  # It stays with the coils.
    np.testing.assert_allclose(data[brain].sum(axis=0), expected[brain].sum(axis=0) * shading, rtol=0.008)


def test_threads_and_the_order_of_the_axes_change_nothing():
    data, _, motion = align(moving_head())
    np.testing.assert_array_equal(align(moving_head(), threads=3)[0], data)
    turned = moving_head().stored((1, 2, 0), (-1, 1, -1))
    found, _, other = align(turned)
    assert other.phase_axis == 0
    np.testing.assert_allclose(other.transforms, motion.transforms, atol=1e-3)
    np.testing.assert_allclose(found, replace(moving_head(), data=data).stored((1, 2, 0), (-1, 1, -1)).data, atol=3)


def test_the_size_of_the_head_changes_nothing():
    mouse = replace(moving_head(), affine=np.diag([0.05, 0.05, 0.05, 1]) @ moving_head().affine)
    scaled = align(mouse)[2].parameters * np.repeat([20, 1], 3)
    np.testing.assert_allclose(scaled * TO_DEGREES, align(moving_head())[2].parameters * TO_DEGREES, atol=0.05)


def test_the_phase_encoding_that_is_given_is_used_if_the_images_do_not_contradict_it():
    motion = align(still_head(), "i")[2]
    assert (motion.phase_axis, motion.stated_axis) == (0, 0)


def test_a_move_between_the_b0_and_all_the_others_is_found():
    walk = np.outer(np.arange(13) > 0, [2, -3, 5, 0.05, 0, -0.04])
    assert assert_found(scan_head(still_head().acquisition, walk)).b0_matched


def test_a_negligible_offset_from_the_b0_is_reported_but_stays_while_the_rest_is_undone():
    walk = np.zeros((13, 6))
    walk[1:, 0], walk[1:, 1] = np.tile([2.0, -2.0], 6), 0.6
    motion = assert_found(scan_head(still_head().acquisition, walk), within=0.15)
    np.testing.assert_allclose(motion.transforms[1:, 0, 3], walk[1:, 0], atol=0.4)
    assert abs(motion.transforms[1:, 1, 3].mean()) < 0.05


def test_six_directions_are_enough():
    assert_found(scan_head(even_scheme(6, 1000.0), random_walk(7, 3, seed=1), eddy=0.02, axis=0), within=0.4)


def test_several_shells_and_b0s_are_aligned_to_each_other():
    low, high = even_scheme(7, 700.0), even_scheme(8, 2000.0)
    lone = Acquisition(np.array([200.0]), np.eye(3)[:1])
    parts = [low, lone, high]
    acquisition = Acquisition(
        *(np.concatenate([getattr(part, name) for part in parts]) for name in ("bvals", "directions"))
    )
    assert assert_found(scan_head(acquisition, random_walk(18, 3, seed=2), eddy=0.02), within=0.4).measured.all()


def test_motion_too_large_to_trust_is_named():
    walk = np.outer(np.arange(13) == 9, [9, 0, 6, 0, 0.2, 0.1])
    (warning,) = warnings_of(assert_found(scan_head(still_head().acquisition, walk)))
    assert "too far in volume 9 " in warning


@pytest.mark.parametrize(
    ("where", "factor"),
    [
        (np.s_[..., 7], 0.4),
        (np.s_[:, :, 14:21:2, 7], 0.3),
        (np.s_[:, :, 22:, 7], 0.4),
        (np.s_[:, :, 27:, 7], 0),
        (np.s_[18:22, 20:24, 15, 7], np.nan),
        (np.s_[20, 20, 20, 7], 1e6),
    ],
)
def test_damage_does_not_mislead(where, factor):
    head = moving_head().changed(where, factor)
    assert_found(head)
    assert_found(head, within=0.6, volumes=7)


def test_a_blank_volume_is_named_and_misleads_no_other():
    motion = assert_found(moving_head().changed(np.s_[..., 5], 0), volumes=np.arange(13) != 5)
    assert np.isnan(motion.parameters[5]).all()
    assert ["could not be found in volume 5 " in text for text in warnings_of(motion)] == [True]


def test_a_b0_that_shows_nothing_is_not_matched():
    data = moving_head().data.copy()
    data[..., 0] = np.random.default_rng(0).rayleigh(500, data.shape[:3])
    motion = align(replace(moving_head(), data=data))[2]
    assert ["b=0 image could not be matched" in text for text in warnings_of(motion)] == [True]
    assert np.abs(motion.parameters[1] * TO_DEGREES).max() < 0.01


@pytest.mark.parametrize("part", [np.s_[:, :, 15:20], np.s_[8:32, 10:36, 6:30], np.s_[18:, 20:]])
def test_a_thin_slab_or_a_crop_is_left_alone(part):
    motion = align(replace(moving_head(), data=moving_head().data[part]))[2]
    assert (motion.outcome, warnings_of(motion)) == ("unsettled", [])


@pytest.mark.parametrize(("geometry", "directions"), [("mixed", 6), ("crossing", 15), ("kissing", 15), ("curved", 12)])
def test_a_phantoms_anisotropy_is_not_taken_for_motion(geometry, directions):
    scan = simulate_scan(make_phantom(geometry, (44, 44, 30), head=0.75), even_scheme(directions))
    motion = align_arrays(unmask(scan.signal, scan.mask), scan.affine, scan.acquisition)[2]
    assert (motion.corrected, warnings_of(motion)) == (False, [])


@pytest.mark.parametrize("fill", [0.0, 1.0, np.nan])
def test_an_image_of_nothing_is_left_alone(fill):
    motion = align(replace(still_head(), data=np.full_like(still_head().data, fill)))[2]
    assert motion.outcome == "unsettled"


def test_the_shift_by_eddy_currents_is_told_from_a_drift_with_a_jump():
    gradients, shift = np.random.default_rng(1).permutation(even_scheme(20).directions[1:]), np.array([0.8, -1.2, 0.4])
    drift = np.cumsum(np.random.default_rng(0).normal(0, 0.1, 20)) + 6 * (np.arange(20) > 11)
    np.testing.assert_allclose(eddy_shift(drift + gradients @ shift, gradients, 3.0), shift, atol=0.2)
