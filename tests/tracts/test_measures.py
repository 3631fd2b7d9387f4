"""Each bundle's numbers, and the cases in which it must have none."""

import subprocess
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from tract_cohort import SICK, THIN, Head, atlas_bundles, save_streamlines

from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute
from bids_sparsefod.tracts.bundle import make_bundle
from bids_sparsefod.tracts.measures import measure_tracts

HEAD = Head(1)


def measure(head=HEAD, atlas=None, *, keep=None, compute=SERIAL):
    """Measure the true FOD, and as a map each voxel's height in mm. ``keep`` chooses among the voxels by that."""
    heights = np.argwhere(head.mask) @ head.affine[2, :3] + head.affine[2, 3]
    kept, mask = keep(heights) if keep else np.ones(len(heights), bool), head.mask.copy()
    mask[head.mask] = kept
    maps = {"height": heights[kept]}
    return measure_tracts(atlas or atlas_bundles(), head.harmonics[kept], mask, head.affine, maps, compute)


@cache
def healthy():
    return measure()


def densities(found):
    return {tract.name: tract.values["density"] for tract in found.tracts}


def faults(found):
    return {tract.name: tract.fault for tract in found.tracts if tract.fault}


def test_full_bundles_have_a_density_of_about_one_and_a_thin_one_has_none():
    means = {name: values[0] for name, values in densities(healthy()).items()}
    assert (healthy().misfit, faults(healthy())) == (None, {THIN: "thin"})
    assert np.isnan(means.pop(THIN))
    assert list(means.values()) == pytest.approx([0.95] * len(means), abs=0.07)


def test_a_loss_shows_in_its_own_tract_alone():
    before, after = densities(healthy()), densities(measure(replace(HEAD, losses={SICK: 0.3})))
    ratios = {name: after[name][0] / before[name][0] for name in before.keys() - {THIN}}
    assert ratios == pytest.approx(dict.fromkeys(ratios, 1) | {SICK: 0.7}, abs=0.02)


def test_a_hole_shows_at_its_place_in_the_profile_and_leaves_the_tract_its_numbers():
    found = measure(replace(HEAD, hole=(-11, 0, 6)))
    values = next(tract.values for tract in found.tracts if tract.name == "CST_L")
    lowest = 1 + values["density"][1:].argmin()
    assert values["density"][lowest] < 0.15
    assert values["height"][lowest] == pytest.approx(HEAD.move(np.array([-11, 0, 6]))[2], abs=2)
    assert values["density"][0] < 0.85 * densities(healthy())["CST_L"][0]


def test_a_maps_mean_is_that_of_mrtrix(require, tmp_path):
    bundle, tract = next(pair for pair in zip(atlas_bundles(), healthy().tracts, strict=True) if pair[0].name == "CC")
    heights = np.argwhere(HEAD.mask) @ HEAD.affine[2, :3] + HEAD.affine[2, 3]
    files = save_streamlines(healthy().placement.warp.move(bundle.lines), tmp_path / "CC.tck")
    image, means = HEAD.write_map(heights, tmp_path / "height.nii"), tmp_path / "means.txt"
    subprocess.run([require("tcksample"), "-quiet", "-stat_tck", "mean", files, image, means], check=True)
    assert tract.values["height"][0] == pytest.approx(np.loadtxt(means).mean(), abs=0.05)


def test_bundles_that_leave_the_scan_have_no_numbers_and_the_others_keep_theirs():
    found = measure(keep=lambda height: height > -9)
    assert {name for name, fault in faults(found).items() if fault == "uncovered"} >= {"CST_L", "CST_R", "OR_L", "OR_R"}
    assert np.isnan(densities(found)["CST_L"]).all()
    assert densities(found)["CC"][0] == pytest.approx(densities(healthy())["CC"][0], rel=0.03)


def test_a_bundle_that_runs_across_the_fibres_has_no_numbers():
    lines = np.linspace([-13, -2, -4], [13, -2, -4], 10) + np.random.default_rng(0).uniform(-4, 4, (60, 1, 3))
    across = make_bundle("across", lines.reshape(-1, 3), np.full(60, 10))  # through both corticospinal tracts
    assert faults(measure(atlas=[*atlas_bundles(), across])) == {THIN: "thin", "across": "misplaced"}


def scattered():
    rng = np.random.default_rng(0)
    return [replace(each, lines=each.lines @ np.linalg.qr(rng.normal(size=(3, 3)))[0]) for each in atlas_bundles()]


@pytest.mark.parametrize(
    "atlas",
    [scattered(), atlas_bundles(0.2 * np.eye(3)), atlas_bundles(5 * np.eye(3)), atlas_bundles(np.diag([1, 1, -1]))],
    ids=["another anatomy", "too small", "too large", "upside down"],
)
def test_an_atlas_that_does_not_fit_gives_no_numbers(atlas):
    found = measure(atlas=atlas)
    assert found.misfit
    assert np.isnan(list(densities(found).values())).all()


def test_a_lone_bundle_that_could_lie_on_either_side_gives_no_numbers():
    assert measure(atlas=[bundle for bundle in atlas_bundles() if bundle.name == "CST_L"]).misfit


def test_threads_change_nothing():
    found = measure(compute=Compute(3))
    np.testing.assert_array_equal(found.placement.warp.bends, healthy().placement.warp.bends)
    np.testing.assert_equal(densities(found), densities(healthy()))
