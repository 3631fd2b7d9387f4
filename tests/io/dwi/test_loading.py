import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from scan_files import AFFINES, Scan, assert_same, load, warnings_of, write_image

from bids_sparsefod.errors import BadDataError, MissingInputError
from bids_sparsefod.io.bids.discovery import loose_scan
from bids_sparsefod.io.dwi.checking import CheckedScan, check_scan
from bids_sparsefod.io.files import store
from bids_sparsefod.io.files.nifti_reader import ImageFile
from bids_sparsefod.model.notes import is_note
from bids_sparsefod.pipeline.steps import load_scan
from bids_sparsefod.solvers.kernels.compute import Compute

SCAN = Scan.random((8, 7, 6))
MASK = np.zeros((8, 7, 6), bool)
MASK[1:5, 2:7, 0:3] = True


@pytest.fixture
def paths(tmp_path):
    return SCAN.write(tmp_path / "dwi")


@pytest.fixture
def with_mask(tmp_path, paths):
    return lambda values, affine=SCAN.affine: load(paths, write_image(values, affine, tmp_path / "mask.nii"))


@pytest.mark.parametrize(
    "values",
    [MASK, MASK * 1.0, MASK[..., None], MASK * np.uint8(255), np.where(MASK, 1, np.nan), MASK * np.arange(1.0, 7)],
    ids=["bytes", "float", "4-D", "255", "NaN outside", "labels"],
)
def test_any_form_of_mask(with_mask, values):
    loaded = with_mask(values)
    np.testing.assert_array_equal(loaded.scan.mask, MASK)
    np.testing.assert_array_equal(loaded.scan.signal, SCAN.data[MASK])
    np.testing.assert_array_equal(loaded.b0, SCAN.data[..., 0])
    assert not warnings_of(loaded)


@pytest.mark.parametrize("change", [[[0, -1], [1, 1], [2, 1]], [[2, -1], [0, 1], [1, -1]], [[1, 1], [0, -1], [2, 1]]])
def test_a_mask_in_another_axis_order(with_mask, change):
    turned = nib.Nifti1Image(MASK.astype("u1"), SCAN.affine).as_reoriented(change)
    loaded = with_mask(np.asarray(turned.dataobj), turned.affine)
    np.testing.assert_array_equal(loaded.scan.mask, MASK)
    assert not warnings_of(loaded)


@pytest.mark.parametrize(
    ("values", "to_scan"),
    [
        (MASK.repeat(2, 0).repeat(2, 1).repeat(2, 2), nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)),
        (np.roll(MASK, 2, axis=0), nib.affines.from_matvec(np.eye(3), [-2, 0, 0])),
    ],
    ids=["finer", "same shape but shifted"],
)
def test_a_mask_on_another_grid_is_resampled(with_mask, values, to_scan):
    loaded = with_mask(values, SCAN.affine @ to_scan)
    np.testing.assert_array_equal(loaded.scan.mask, MASK)
    assert ["was resampled" in warning for warning in warnings_of(loaded)] == [True]


def test_a_probability_map_is_cut_at_half(with_mask):
    loaded = with_mask(np.where(MASK, 0.9, 0.02))
    np.testing.assert_array_equal(loaded.scan.mask, MASK)
    assert "not binary" in warnings_of(loaded)[0]


@pytest.mark.parametrize(
    ("values", "shift", "message"),
    [(MASK * 0.0, 0, "is empty"), (MASK, 500, "do not overlap"), (np.stack([MASK] * 2, -1), 0, "has 2 volumes")],
)
def test_unusable_masks_are_refused_by_the_early_check(tmp_path, paths, values, shift, message):
    mask = write_image(values, nib.affines.from_matvec(np.eye(3), [shift, 0, 0]) @ SCAN.affine, tmp_path / "mask.nii")
    with pytest.raises(BadDataError, match=rf"mask\.nii .*{message}"):
        check_scan(loose_scan(*paths), mask=mask)


def test_a_missing_mask_is_refused(paths):
    with pytest.raises(MissingInputError, match=r"absent\.nii does not exist"):
        check_scan(loose_scan(*paths), mask="absent.nii")


@pytest.mark.parametrize("mask", ["auto", "none"])
def test_a_blank_image_is_refused(tmp_path, mask):
    with pytest.raises(BadDataError, match=r"dwi\.nii\.gz: .*mask"):
        load(SCAN.but(data=SCAN.data * 0).write(tmp_path / "dwi"), mask)


@pytest.mark.parametrize("mask", ["auto", "none"])
def test_bad_voxels_are_left_out_and_touch_no_other(tmp_path, mask):
    data = SCAN.data.copy()
    data[1, 1, 1, 4], data[2, 2, 2, 0], data[3, 3, 3, 2] = np.nan, np.inf, -np.inf
    data[4, 4, 4], data[5, 5, 5], data[6, 6, 5, 0], data[7, 0, 0, 0] = 0, -3, 0, 1e-30
    good = np.ones(MASK.shape, bool)
    good[range(1, 8), [1, 2, 3, 4, 5, 6, 0], [1, 2, 3, 4, 5, 5, 0]] = False
    data[0, 0, 0, 5] = -2

    loaded = load(SCAN.but(data=data).write(tmp_path / "dwi"), mask)

    np.testing.assert_array_equal(loaded.scan.mask, good)
    np.testing.assert_array_equal(loaded.scan.signal, np.maximum(data[good], 0))
    assert np.isfinite(loaded.b0).all()
    text = " ".join(loaded.warnings)
    assert "NaN or infinite values in 3 of" in text
    assert "negative values in 1 of" in text


@pytest.mark.parametrize("value", [-1, np.nan, 0])
@pytest.mark.parametrize(("where", "harmless"), [(np.s_[2, 3, 1], True), (np.s_[2], False)])
def test_a_few_bad_voxels_are_a_note_and_many_a_warning(tmp_path, value, where, harmless):
    data = SCAN.data.copy()
    data[where][..., 0 if value == 0 else 3] = value
    mask = write_image(MASK, SCAN.affine, tmp_path / "mask.nii")
    loaded = load(SCAN.but(data=data).write(tmp_path / "dwi"), mask)
    assert is_note(warnings_of(loaded)[0]) == harmless


def test_bad_voxels_that_the_mask_leaves_out_are_still_reported(tmp_path):
    paths = SCAN.but(data=np.where(MASK[..., None], SCAN.data, np.nan)).write(tmp_path / "dwi")
    loaded = load(paths, "auto")
    np.testing.assert_array_equal(loaded.scan.mask, MASK)
    assert "in 276 voxels outside the mask" in warnings_of(loaded)[0]


def test_an_empty_volume_is_warned_of(tmp_path):
    scan = SCAN.but(data=SCAN.data * (np.arange(9) != 4).astype("f4"))
    loaded = load(scan.write(tmp_path / "dwi"))
    np.testing.assert_array_equal(loaded.scan.signal, np.delete(scan.data, 4, axis=3).reshape(-1, 8))
    assert "no signal in volume 4" in warnings_of(loaded)[0]


@pytest.mark.parametrize(("name", "lines"), [("sub-1_dwi", 1), ("sub-1_desc-preproc_dwi", 0)])
def test_raw_input_gets_one_line_on_preprocessing(tmp_path, name, lines):
    warnings = load(SCAN.write(tmp_path / name)).warnings
    assert ["Motion and distortion correction" in warning for warning in warnings] == [True] * lines


def test_a_flipped_table_is_reported_and_not_changed_and_the_named_flag_fixes_it(tmp_path):
    scan = Scan.of_bundles(AFFINES["sagittal"])
    paths = scan.write(tmp_path / "dwi")
    assert_same(load(paths), scan)
    assert "rerun without --bvec-fix" in warnings_of(load(paths, bvec_fix="flip-z"))[0]

    np.savetxt(paths[2], scan.bvecs() * [[1], [-1], [1]])
    assert_same(load(paths), scan.but(directions=scan.directions * [1, 1, -1]), warning="with --bvec-fix flip-y ")
    assert_same(load(paths, bvec_fix="flip-y"), scan)


@pytest.mark.parametrize(("mask", "passes"), [("none", 1), ("auto", 2)])
def test_voxels_are_read_no_sooner_and_no_more_often_than_needed(tmp_path, paths, monkeypatch, mask, passes):
    reads, volumes = [], ImageFile.volumes
    monkeypatch.setattr(ImageFile, "volumes", lambda image: reads.append(image.path) or volumes(image))
    checked = store.load(store.save(check_scan(loose_scan(*paths), mask=mask), tmp_path / "checked.npz"), CheckedScan)
    assert not reads
    assert_same(load_scan(checked), SCAN)
    assert len(reads) == passes


def test_the_whole_image_is_never_held(tmp_path):
    scan = Scan.random((40, 40, 40)).volumes(np.arange(200) % 9)
    checked = check_scan(loose_scan(*scan.write(tmp_path / "dwi", extension=".nii")))
    mask = np.zeros((40, 40, 40), bool)
    mask[:10, :10, :10] = True
    tracemalloc.start()
    signal = load_scan(checked, mask).scan.signal
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(signal, scan.data[mask])
    assert peak < scan.data.nbytes / 4


def test_threads_read_the_same_voxels_across_chunks_with_gaps(tmp_path):
    scan = Scan.random((22, 21, 20))
    data = scan.data.copy()
    data[3, 4, 5, 2], data[12, 0, 0], data[20, 1, 2, 3] = np.nan, 0, -1
    checked = check_scan(loose_scan(*scan.but(data=data).write(tmp_path / "dwi")), mask="none")
    serial, threaded = (load_scan(checked, keep_outliers=True, compute=Compute(threads)) for threads in (1, 3))
    usable = data[..., 0] * np.isfinite(data).all(axis=-1) > 0
    np.testing.assert_array_equal(threaded.scan.mask, usable)
    np.testing.assert_array_equal(threaded.scan.signal, np.maximum(data[usable], 0))
    np.testing.assert_array_equal(threaded.outlier_map.excess, serial.outlier_map.excess)
    assert threaded.warnings == serial.warnings


def test_a_failed_checksum_is_reported_from_the_reading_thread(tmp_path):
    image, bval, bvec = Scan.random((22, 21, 20)).write(tmp_path / "dwi")
    content = bytearray(image.read_bytes())
    content[-6] ^= 1
    image.write_bytes(content)
    with pytest.raises(BadDataError, match="damaged or truncated"):
        load_scan(check_scan(loose_scan(image, bval, bvec), mask="none"), compute=Compute(2))
