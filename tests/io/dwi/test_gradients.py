import subprocess

import numpy as np
import pytest
from scan_files import AFFINES, Scan, assert_same, load, warnings_of

from bids_sparsefod.errors import BadDataError, UsageError
from bids_sparsefod.io.dwi.gradients import read_directions, read_gradients, write_gradients
from bids_sparsefod.io.dwi.scan_files import GradientSettings
from bids_sparsefod.model.scan.acquisition import Acquisition

SCAN = Scan.random()
TWO_SHELLS = Scan.random(bvals=(0,) + (995, 1010, 2010, 1990) * 4)
LPS = Scan.random(affine=AFFINES["LPS"])


@pytest.fixture
def stem(tmp_path):
    return tmp_path / "dwi"


def mrtrix_table(mrinfo, image, bval, bvec):
    command = [mrinfo, image, "-fslgrad", bvec, bval, "-dwgrad", "-quiet"]
    return np.loadtxt(subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines())


@pytest.mark.parametrize("grid", AFFINES)
def test_reading_and_writing_agree_with_mrtrix(stem, require, grid):
    scan = Scan.random(affine=AFFINES[grid])
    image, bval, bvec = scan.write(stem)
    found = load([image, bval, bvec]).scan.acquisition
    np.testing.assert_allclose(found.directions, mrtrix_table(require("mrinfo"), image, bval, bvec)[:, :3], atol=1e-5)

    other = Acquisition(scan.bvals, scan.directions[:, ::-1])
    write_gradients(other, scan.affine, bval, bvec)
    expected = np.column_stack([other.directions, other.bvals])
    np.testing.assert_allclose(mrtrix_table(require("mrinfo"), image, bval, bvec), expected, atol=1e-4)


@pytest.mark.parametrize("convention", ["bids", "voxel", "world"])
@pytest.mark.parametrize("grid", AFFINES)
def test_each_convention_gives_the_world_directions(stem, grid, convention):
    scan = Scan.random(affine=AFFINES[grid])
    paths = scan.write(stem, convention)
    assert_same(load(paths, bvec_convention=convention), scan)
    np.testing.assert_allclose(read_directions(paths[2], scan.affine, convention), scan.directions[1:], atol=1e-7)


def test_columns_read_like_rows(stem):
    paths = SCAN.write(stem)
    np.savetxt(paths[1], SCAN.bvals)
    np.savetxt(paths[2], SCAN.bvecs().T, delimiter=",")
    assert_same(load(paths), SCAN)


@pytest.mark.parametrize("vector", [(0, 0, 0), (1, 0, 0), (np.nan,) * 3, (0.1, 0.1, 0)])
@pytest.mark.parametrize(("b", "place"), [(0.5, 0), (5, 3), (10, 8), (50, 5)])
def test_b0_may_be_written_in_many_ways_and_places(stem, b, place, vector):
    scan = SCAN.volumes(np.roll(np.arange(9), place))
    bvals, directions = scan.bvals.copy(), scan.directions.copy()
    bvals[place], directions[place] = b, vector
    assert_same(load(scan.but(bvals=bvals, directions=directions).write(stem)), scan)


def test_b0_threshold_can_be_raised(stem):
    paths = SCAN.but(bvals=np.maximum(SCAN.bvals, 80)).write(stem)
    assert_same(load(paths, b0_threshold=80), SCAN)


@pytest.mark.parametrize(
    ("scan", "n_shells"),
    [(TWO_SHELLS, 2), (Scan.random(bvals=range(0, 3000, 200)), 14), (SCAN.volumes(np.tile(np.arange(9), 3)), 1)],
    ids=["jittered", "no shells", "repeated"],
)
def test_any_scheme_is_kept_as_it_is(stem, scan, n_shells):
    loaded = load(scan.write(stem))
    assert_same(loaded, scan)
    assert len(loaded.scan.acquisition.shells) == n_shells


@pytest.mark.parametrize("shells", [(2000,), (0, 2000), (1950,)])
def test_shells_keeps_b0_and_the_named_shell(stem, shells):
    loaded = load(TWO_SHELLS.write(stem), shells=shells)
    low = np.abs(TWO_SHELLS.bvals - 1000) < 50
    assert_same(loaded, TWO_SHELLS.volumes(~low))
    assert loaded.estimates["UnusedVolumes"] == np.flatnonzero(low).tolist()


def test_an_absent_shell_is_refused_with_those_present(stem):
    with pytest.raises(BadDataError, match=r"no shell at b=3000.*1002, 2000"):
        load(TWO_SHELLS.write(stem), shells=(3000,))


@pytest.mark.parametrize("nothing", [0, np.nan])
def test_a_trace_volume_is_dropped(stem, nothing):
    scan = SCAN.volumes([0, 1, 2, 2, 3, 4, 5, 6, 7, 8])
    scan.directions[3] = nothing
    assert_same(load(scan.write(stem)), SCAN, warning="Dropped volume 3")


def test_short_vectors_rescale_b_as_in_mrtrix(stem, require):
    scale = np.sqrt(TWO_SHELLS.bvals / 2010)[:, None]
    stored = TWO_SHELLS.but(bvals=np.where(TWO_SHELLS.bvals, 2010.0, 0), directions=TWO_SHELLS.directions * scale)
    paths = stored.write(stem)
    assert_same(load(paths), TWO_SHELLS, warning="--no-bval-scaling")
    np.testing.assert_allclose(mrtrix_table(require("mrinfo"), *paths)[:, 3], TWO_SHELLS.bvals, rtol=1e-5)
    assert_same(load(paths, scale_bvals=False), TWO_SHELLS.but(bvals=stored.bvals), warning="kept as given")


def test_rounded_vectors_leave_b_alone(stem):
    assert_same(load(SCAN.but(directions=SCAN.directions * 1.003).write(stem)), SCAN)


@pytest.mark.parametrize(
    ("scan", "message"),
    [
        (SCAN.volumes(slice(1, None)), "no b=0 volume.*--b0-threshold"),
        (SCAN.but(bvals=np.full(9, 1000)), "no b=0 volume.*write its b-value as 0"),
        (SCAN.volumes(slice(6)), "5 distinct gradient directions"),
        (SCAN.volumes([0, 1, 2, 3, 1, 2, 3, 1]), "3 distinct gradient directions"),
        (SCAN.but(bvals=np.zeros(9)), "gradient table is all zeros"),
        (SCAN.but(directions=np.cross(SCAN.directions, [0, 0, 1.0])), "one or two planes"),
        (SCAN.but(bvals=SCAN.bvals / 1000), r"units are not s/mm\^2.*multiply"),
        (SCAN.but(bvals=SCAN.bvals * 1e6), r"units are not s/mm\^2.*divide"),
        (SCAN.but(bvals=-SCAN.bvals), "negative or not a number"),
        (SCAN.but(bvals=SCAN.bvals / 10, directions=SCAN.directions * 1000), "not of unit length.*--no-bval-scaling"),
        (SCAN.but(bvals=SCAN.bvals[:-1]), "lists 8 b-values but .*dwi.nii.gz has 9 volumes"),
        (SCAN.but(directions=SCAN.directions[:-1]), "lists 8 vectors but .*dwi.nii.gz has 9 volumes"),
        (SCAN.but(data=SCAN.data[..., :-1]), "lists 9 b-values but .*dwi.nii.gz has 8 volumes"),
    ],
)
def test_unusable_tables_are_refused(stem, scan, message):
    with pytest.raises(BadDataError, match=message) as refusal:
        load(scan.write(stem))
    assert str(stem) + ".bv" in str(refusal.value)


def test_files_in_the_wrong_order_are_refused(stem):
    _, bval, bvec = SCAN.write(stem)
    with pytest.raises(BadDataError, match="changed places"):
        read_gradients(bvec, bval, SCAN.affine)


def test_bvec_fix_works_on_the_rows_of_the_file_from_left_to_right(stem):
    paths = SCAN.write(stem)
    x, y, z = SCAN.bvecs()
    np.savetxt(paths[2], [y, -x, z])
    assert_same(load(paths, bvec_fix="swap-xy,flip-x"), SCAN)


@pytest.mark.parametrize(
    "setting", [{"bvec_fix": "flip-w"}, {"bvec_convention": "fsl"}, {"b0_threshold": -1}, {"shells": (np.nan,)}]
)
def test_wrong_settings_name_their_flag(setting):
    with pytest.raises(UsageError, match="--" + next(iter(setting)).replace("_", "-")):
        GradientSettings(**setting)


@pytest.mark.parametrize(("convention", "warning"), [("bids", None), ("voxel", "as QSIPrep's does")])
def test_a_b_file_tells_how_a_loose_bvec_is_meant(stem, convention, warning):
    paths = LPS.write(stem, convention)
    LPS.write_world_table(stem)
    assert_same(load(paths), LPS, warning=warning)


@pytest.mark.parametrize(
    ("stale", "warning"),
    [(LPS.but(directions=LPS.directions[:, ::-1]), "different directions"), (TWO_SHELLS, "dwi.b was ignored")],
)
def test_a_stale_b_file_does_not_override_the_bvec(stem, stale, warning):
    paths = LPS.write(stem)
    stale.write_world_table(stem)
    assert_same(load(paths), LPS, warning=warning)


def test_b_values_out_of_step_with_the_volumes_are_noticed(stem):
    scan = SCAN.volumes([0, 1, 2, 3, 4, 0, 5, 6, 7, 8])
    loaded = load(scan.but(data=scan.data[..., [0, 1, 2, 3, 4, 6, 5, 7, 8, 9]]).write(stem))
    dark, bright = warnings_of(loaded)
    assert "dark, in volume 5 " in dark
    assert "as bright as b=0, in volume 6 " in bright
