"""The atlas's fit, against heads whose true bundles are known."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tract_cohort import SICK, VOXEL, Head, atlas_bundles, bundles

from bids_sparsefod.model.harmonics import sh_basis
from bids_sparsefod.solvers.kernels.compute import SERIAL
from bids_sparsefod.tracts.affine import pack
from bids_sparsefod.tracts.bundle import PROFILE_POINTS, make_bundle, segments
from bids_sparsefod.tracts.field import shape_field
from bids_sparsefod.tracts.placement import _Bending, place_atlas


def place(head, atlas=None):
    return place_atlas(atlas or atlas_bundles(), shape_field(head.harmonics, head.mask, head.affine)).warp


@cache
def upright_warp():
    return place(Head(1))


def error(warp, head, offset=0.0, scale=1.0):
    lines = np.concatenate(list(bundles().values()))
    return np.linalg.norm(warp.move(scale * lines + offset) - head.move(lines), axis=-1).mean()


@pytest.mark.parametrize(("degrees", "scale"), [((40, 0, 0), 1.0), ((-15, 20, 25), 0.65), ((0, 0, -35), 1.2)])
def test_the_atlas_is_found_in_any_usual_pose_and_from_any_origin(degrees, scale):
    head, offset = Head(2, degrees, scale), np.array([80.0, -120.0, 45.0])
    assert error(place(head, atlas_bundles(offset=offset)), head, offset) < 1.2 * scale


def test_the_bends_come_nearer_the_truth_than_any_affine():
    head, points = Head(1), np.concatenate(list(bundles().values())).reshape(-1, 3)
    design = np.column_stack([points, np.ones(len(points))])
    best_affine = design @ np.linalg.lstsq(design, head.move(points))[0]
    assert error(upright_warp(), head) < np.linalg.norm(best_affine - head.move(points), axis=1).mean()


def test_a_mouse_is_fitted_as_a_human_is():
    mouse = Head(1, scale=0.08)
    warp = place(mouse, atlas_bundles(matrix=0.08 * np.eye(3)))
    assert error(warp, mouse, scale=0.08) / 0.08 == pytest.approx(error(upright_warp(), Head(1)), abs=0.1)


@pytest.mark.parametrize("lesion", [{"losses": {SICK: 0.6}}, {"hole": (-19, 0, 12)}])
def test_a_lesion_moves_its_tract_by_under_half_a_voxel(lesion):
    lines = bundles()[SICK]
    assert np.linalg.norm(place(Head(1, **lesion)).move(lines) - upright_warp().move(lines), axis=-1).mean() < VOXEL / 2


def test_the_match_is_the_height_of_the_fods_low_degrees():
    rng, mask = np.random.default_rng(0), np.ones((3, 3, 3), bool)
    fibre, others = np.array([[0.6, 0.0, 0.8]]), rng.normal(size=(20, 3))
    field = shape_field(np.repeat(sh_basis(fibre, 8), mask.size, axis=0), mask, np.eye(4))
    scores = field.match(rng.uniform(0, 2, (21, 3)), np.vstack([fibre, others]), SERIAL)[0]
    cosines = others @ fibre[0] / np.linalg.norm(others, axis=1)
    assert scores[1:] / scores[0] == pytest.approx(
        np.polynomial.legendre.legval(cosines, [0, 0, 5, 0, 9]) / 14, abs=1e-5
    )


def test_the_gradient_is_that_of_the_cost():
    head, rng = Head(1), np.random.default_rng(0)
    field = shape_field(head.harmonics, head.mask, head.affine).blurred(3.0)
    bending = _Bending(*segments(np.concatenate(list(bundles().values()))), field.radius)
    start = np.r_[pack(1.1 * np.eye(3), np.ones(3), field.radius), np.zeros(bending.n_waves)]
    start += rng.normal(0, 0.003, len(start))
    for part in (slice(0, 12), slice(12, None)):
        step = np.zeros(len(start))
        step[part] = rng.normal(0, 1e-4, len(step[part]))
        ahead, behind = (bending.cost(field, SERIAL, start + sign * step)[0] for sign in (1, -1))
        assert (ahead - behind) / 2 == pytest.approx(bending.cost(field, SERIAL, start)[1] @ step, rel=0.02)


@given(st.lists(st.booleans(), min_size=60, max_size=60))
def test_a_profile_runs_one_way_however_the_streamlines_were_stored(reversed_lines):
    lines = np.where(np.array(reversed_lines)[:, None, None], bundles()["CST_L"][:, ::-1], bundles()["CST_L"])
    bundle = make_bundle("CST_L", lines.reshape(-1, 3), np.full(len(lines), lines.shape[1]))
    assert bundle.course == "inferior to superior"
    assert np.all(bundle.lines[:, 0, 2] < bundle.lines[:, -1, 2])
    assert set(bundle.stations.ravel()) == set(range(PROFILE_POINTS))
    assert np.corrcoef(bundle.stations.ravel(), segments(bundle.lines)[0][:, 2])[0, 1] > 0.98


def test_streamlines_of_no_length_are_left_out():
    points = np.array([[5, 5, 5], [0, 0, 0], [0, 0, 9], [1, 1, 1], [1, 1, 1]], float)
    assert make_bundle("one", points, np.array([1, 2, 2])).lines[:, [0, -1]].tolist() == [[[0, 0, 0], [0, 0, 9]]]
    assert make_bundle("none", points[[0, 3, 4]], np.array([1, 2])) is None
