"""Damaged scans, from their files to what a method is given. The truth is the same scan before it was damaged."""

import functools

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scan_files import AFFINES, Scan, tensor_signal, warnings_of
from scipy import ndimage

from bids_sparsefod import SparseFODModel
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.io.bids.discovery import loose_scan
from bids_sparsefod.io.dwi.checking import check_scan
from bids_sparsefod.io.dwi.scan_files import GradientSettings
from bids_sparsefod.model.notes import is_note
from bids_sparsefod.model.scan.masked import unmask
from bids_sparsefod.model.sphere import even_axes
from bids_sparsefod.pipeline.steps import load_scan
from bids_sparsefod.preparation.damage.screening import screen

SHAPE = (18, 18, 12)
ONE_SHELL = (0,) + (1000,) * 14
TWO_RUNS = (0,) + (1000,) * 10 + (0,) + (2000,) * 10


@functools.cache
def head(bvals=ONE_SHELL):
    """Smoothly turning fibres in half of the voxels and isotropic tissue in the rest, at an SNR of 50."""
    rng = np.random.default_rng(0)
    fields = ndimage.gaussian_filter(rng.normal(size=(*SHAPE, 4)), (1, 1, 1, 0))
    scan = Scan.of_fibres(
        fields[..., :3] / np.linalg.norm(fields[..., :3], axis=-1, keepdims=True), bvals, AFFINES["RAS"]
    )
    order = np.concatenate([[0], 1 + rng.permutation(len(bvals) - 1)]) if len(set(bvals)) == 2 else slice(None)
    scan = scan.volumes(order)
    data = np.where(fields[..., 3:] > 0, scan.data, 200 * np.exp(-7e-4 * scan.bvals))
    return scan.but(data=np.abs(data + rng.normal(0, 4, data.shape)).astype("f4"))


def damaged(scan, *faults):
    data = scan.data.copy()
    for where, factor in faults:
        data[where] *= factor
    return scan.but(data=data)


@pytest.fixture
def load(tmp_path):
    def load(scan, *, shells=(), **keywords):
        files = loose_scan(*scan.write(tmp_path / "dwi", extension=".nii"))
        return load_scan(check_scan(files, GradientSettings(shells=shells), "none"), **keywords)

    return load


def data_of(loaded):
    return unmask(loaded.scan.signal, loaded.scan.mask)


def error(loaded, truth, where):
    return np.sqrt(np.mean((data_of(loaded) - truth.data)[where] ** 2)) / truth.data[where].mean()


@pytest.mark.parametrize("bvals", [ONE_SHELL, TWO_RUNS])
def test_a_sound_scan_passes_unchanged_with_only_a_note(load, bvals):
    loaded = load(head(bvals))
    np.testing.assert_array_equal(data_of(loaded), head(bvals).data)
    assert [is_note(warning) for warning in loaded.warnings] == [True]


@pytest.mark.parametrize("factors", [{5: 0.5}, {14: 1.5}, {2: 0}, {3: 0.6, 4: 0.4, 11: 0.7}])
def test_outlying_volumes_are_left_out_and_named(load, factors):
    loaded = load(damaged(head(), *((np.s_[..., volume], factor) for volume, factor in factors.items())))
    rest = head().volumes(np.setdiff1d(range(15), list(factors)))
    np.testing.assert_array_equal(data_of(loaded), rest.data)
    np.testing.assert_allclose(loaded.scan.acquisition.directions, rest.directions, atol=1e-6)
    assert loaded.estimates["Outliers"]["Volumes"] == loaded.estimates["UnusedVolumes"] == list(factors)
    assert f" {', '.join(map(str, factors))} (counting from 0)" in loaded.warnings[-1]
    assert not any(map(is_note, loaded.warnings))


def test_volumes_are_named_by_their_place_in_the_file(load):
    loaded = load(damaged(head(TWO_RUNS), (np.s_[..., 15], 0.5)), shells=(2000,))
    assert loaded.estimates["Outliers"]["Volumes"] == [15] and "volume 15 " in loaded.warnings[-1]
    assert np.flatnonzero(loaded.outlier_map.marks.any(axis=0)).tolist() == [15]


@pytest.mark.parametrize(
    ("where", "factor", "axis", "slices"),
    [
        (np.s_[:, :, 4:9:2, 7], 0.3, "k", [4, 6, 8]),
        (np.s_[:, :, 0, 7], 1.8, "k", [0]),
        (np.s_[:, :, 3:7, 7], 0.5, "k", [3, 4, 5, 6]),
        (np.s_[9, :, :, 7], 0.4, "i", [9]),
        (np.s_[:, :, 5, 0], 0.4, "k", [5]),
    ],
    ids=["interleaved", "bright", "slab", "another axis", "the only b=0"],
)
def test_outlying_slices_are_replaced_and_nothing_else_is(load, where, factor, axis, slices):
    loaded = load(damaged(head(), (where, factor)))
    found = loaded.estimates["Outliers"]
    assert (found["SliceAxis"], found["Slices"]) == (axis, [{"Volume": where[3], "Slices": slices}])
    assert f"of volume {where[3]} " in loaded.warnings[-1]
    assert error(loaded, head(), where) < 0.1
    untouched = np.ones(head().data.shape, bool)
    untouched[where] = False
    assert error(loaded, head(), untouched) == 0


def test_a_dropout_is_found_after_interpolation(load):
    sound, spoilt = (
        scan.but(data=ndimage.zoom(scan.data, (1, 1, 2, 1), order=2))
        for scan in (head(), damaged(head(), (np.s_[:, :, 5, 7], 0.3)))
    )
    assert error(load(spoilt), sound, np.s_[:, :, 8:14, 7]) < 0.1


@pytest.mark.parametrize("rest", [0, 0.004], ids=["zeros", "nearly zeros"])
def test_regions_outside_the_field_of_view_are_predicted(load, rest):
    _, y, z = np.indices(SHAPE)
    lost = np.zeros(head().data.shape, bool)
    lost[..., 3], lost[..., 9] = z + y / 3 > 12, z > 9
    loaded = load(damaged(head(), (lost, rest)))
    assert error(loaded, head(), lost) < 0.1
    assert loaded.estimates["Outliers"]["ZeroFilled"] == [{"Volume": v, "Voxels": lost[..., v].sum()} for v in (3, 9)]
    assert "zero in volumes 3, 9 " in warnings_of(loaded)[0]


@pytest.mark.parametrize("rim", [1, 0.6])
def test_the_rim_of_a_blank_region_is_replaced_only_if_it_is_dim(load, rim):
    loaded = load(damaged(head(), (np.s_[:9, :, 9:, 3], 0), (np.s_[:9, :, 8, 3], rim)))
    assert error(loaded, head(), np.s_[:9, :, 8, 3]) <= (0 if rim == 1 else 0.1)


@pytest.mark.parametrize(("bvals", "start"), [(ONE_SHELL, 8), (TWO_RUNS, 11)])
@pytest.mark.parametrize("gain", [0.6, 1.2])
def test_runs_with_different_gains_are_matched(load, bvals, start, gain):
    loaded = load(damaged(head(bvals), (np.s_[..., start:], gain)))
    np.testing.assert_allclose(data_of(loaded), head(bvals).data, rtol=0.03)
    assert [f"gain changes at volume {start} " in warning for warning in warnings_of(loaded)] == [True]


def test_a_dim_b0_is_not_taken_for_the_gain_of_its_shell(load):
    found = load(damaged(head(TWO_RUNS), (np.s_[..., 11], 0.5))).estimates["Outliers"]
    assert (found["Volumes"], found["Gains"]) == ([11], [])


def test_several_kinds_at_once_are_told_apart_and_can_be_kept(load):
    faults = (np.s_[..., 11:], 1.3), (np.s_[..., 4], 0.5), (np.s_[:, :, 6, 17], 0.3), (np.s_[:, :, 10:, 8], 0)
    scan = damaged(head(TWO_RUNS), *faults)
    kept, repaired = load(scan, keep_outliers=True), load(scan)
    np.testing.assert_array_equal(data_of(kept), scan.data)
    assert error(repaired, head(TWO_RUNS).volumes(np.arange(22) != 4), ...) < 0.02
    for loaded in (kept, repaired):
        counts = loaded.estimates["Outliers"]["Counts"]
        assert counts == {"Volumes": 1, "Slices": 1, "ZeroFilledVoxels": 648, "GainChanges": 1}
    assert ["Nothing was changed" in warning for warning in warnings_of(kept)] == [True] * 4


@pytest.mark.parametrize("keep", [False, True])
def test_the_model_on_arrays_is_protected_too(keep):
    scan, model = damaged(head(), (np.s_[..., 5], 0.4)), functools.partial(SparseFODModel, method="nnls")
    rest = scan.volumes(np.arange(15) != 5)
    expected = model(gradient_table(rest.bvals, bvecs=rest.directions)).fit(rest.data[:, :, :3])
    with pytest.warns(UserWarning, match="darker .* in volume 5 "):
        fit = model(gradient_table(scan.bvals, bvecs=scan.directions), keep_outliers=keep).fit(scan.data[:, :, :3])
    assert np.array_equal(fit.peaks, expected.peaks) != keep


def test_a_volume_that_cannot_be_spared_is_only_named(load):
    scan = damaged(head((0,) + (1000,) * 6), (np.s_[..., 3], 0.4))
    loaded = load(scan)
    np.testing.assert_array_equal(data_of(loaded), scan.data)
    assert "volume 3 " in loaded.warnings[-1] and "Too few directions" in loaded.warnings[-1]


def test_voxels_with_too_few_directions_left_are_not_guessed_at(load):
    loaded = load(damaged(head((0,) + (1000,) * 8), (np.s_[:, :, 10:, 2:5], 0)))
    assert loaded.scan.mask[:, :, :9].all() and not loaded.scan.mask[:, :, 10:].any()
    np.testing.assert_array_equal(data_of(loaded)[:, :, :9], head((0,) + (1000,) * 8).data[:, :, :9])
    assert "Too few directions are left" in loaded.warnings[-1]


@pytest.mark.parametrize("geometry", ["crossing", "curved", "fanning", "thin"])
def test_large_bundles_are_not_damage(geometry):
    phantom = make_phantom(geometry, (20, 20, 6))
    for count, b, snr in ((12, 1500, 30), (15, 2000, 10), (30, 5000, None)):
        scan = simulate_scan(phantom, even_scheme(count, b), snr=snr)
        assert screen(scan, np.arange(count + 1)).warnings == ()


@pytest.mark.parametrize("shells", [(200, 7000), (1700, 7000), (200, 1700, 7000), (100, 3000)])
@pytest.mark.parametrize("fluid", [False, True], ids=["one bundle", "beside fluid"])
def test_a_high_shell_is_not_blank_for_being_far_darker_than_a_low_one(load, shells, fluid):
    bvals = np.r_[0.0, 0, np.repeat(shells, 15)]
    directions = np.vstack([np.zeros((2, 3)), *[even_axes(15)] * len(shells)])
    clean = 200 * tensor_signal(np.broadcast_to([0.6, 0, 0.8], (24, 24, 1, 3)), bvals, directions)
    if fluid:
        clean[:9] = 600 * np.exp(-3e-3 * bvals)
    real, imaginary = np.random.default_rng(0).normal(0, 0.5, (2, *clean.shape))
    scan = Scan(np.hypot(clean + real, imaginary).astype("f4"), bvals, directions, AFFINES["RAS"])
    loaded = load(scan)
    np.testing.assert_array_equal(data_of(loaded), scan.data)
    assert not any(loaded.estimates["Outliers"]["Counts"].values())
    assert loaded.estimates["Outliers"]["DoubtfulVolumes"] == []


def test_a_region_that_one_whole_shell_lacks_is_blank(load):
    found = load(damaged(head(TWO_RUNS), (np.s_[:, :, 10:, 12:], 0.004))).estimates["Outliers"]
    assert found["ZeroFilled"] == [{"Volume": v, "Voxels": pytest.approx(648, abs=5)} for v in range(12, 22)]


def test_a_plane_of_fluid_is_not_damage_to_the_only_b0(load):
    data = head().data.copy()
    data[3:, 9, :, 0] *= 2.2  # Fluid is bright at b=0 alone.
    np.testing.assert_array_equal(data_of(load(head().but(data=data))), data)


def test_an_edge_that_eddy_currents_move_is_not_damage_but_a_dropout_near_it_is(load):
    tissue = np.pad(head().data, ((0, 0), (0, 18), (0, 0), (0, 0)), "symmetric")
    data = np.pad(tissue, ((0, 0), (3, 3), (0, 0), (0, 0)), constant_values=10)
    data[..., 7] = ndimage.shift(data[..., 7], (0, 1.6, 0), order=1, mode="nearest")
    np.testing.assert_array_equal(data_of(load(head().but(data=data))), data)
    found = load(damaged(head().but(data=data), (np.s_[:, 6, :, 3], 0.4))).estimates["Outliers"]
    assert found["SliceAxis"] == "j" and {"Volume": 3, "Slices": [6]} in found["Slices"]


@pytest.mark.parametrize("rest", [0, 0.004], ids=["zeros", "nearly zeros"])
def test_a_repair_of_much_of_a_shell_is_doubted_unless_it_overwrites_only_zeros(load, rest):
    scan = damaged(head(TWO_RUNS), (np.s_[:, :, 7:, 12:], rest))
    loaded = load(scan)
    assert loaded.estimates["Outliers"]["DoubtfulVolumes"] == (list(range(12, 22)) if rest else [])
    assert np.array_equal(data_of(loaded), scan.data) == bool(rest)
    assert any("too much to repair" in warning for warning in warnings_of(loaded)) == bool(rest)


def test_a_signal_that_vanishes_along_the_fibres_is_not_damage(load):
    scan = Scan.of_fibres(np.broadcast_to([0.6, 0.8, 0], (12, 12, 4, 3)), (0,) + (5000,) * 20, AFFINES["RAS"])
    assert (scan.data == 0).any()
    np.testing.assert_array_equal(data_of(load(scan)), scan.data)
