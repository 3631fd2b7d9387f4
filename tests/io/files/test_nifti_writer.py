import errno
import gzip
import json
import subprocess

import nibabel as nib
import numpy as np
import pytest
from scan_files import AFFINES, write_image

from bids_sparsefod.errors import BadDataError, CannotWriteError
from bids_sparsefod.io.files.atomic import atomic_path, write_json, write_text
from bids_sparsefod.io.files.nifti_reader import Grid, load_peaks
from bids_sparsefod.io.files.nifti_writer import save_image, save_masked, save_volumes

VALUES = np.random.default_rng(0).normal(size=(4, 3, 2, 6)).astype("f4")
AFFINE = AFFINES["oblique mirrored"]


@pytest.mark.parametrize("grid", AFFINES)
def test_both_forms_hold_the_affine(tmp_path, grid):
    image = nib.load(save_image(VALUES, AFFINES[grid], tmp_path / "a.nii.gz"))
    for affine, code in (image.get_sform(coded=True), image.get_qform(coded=True)):
        np.testing.assert_allclose(affine, AFFINES[grid], atol=1e-5)
        assert code == 1


def test_a_sheared_affine_has_no_qform(tmp_path):
    sheared = AFFINE + np.diag([0.3, 0, 0], 1)
    image = nib.load(save_image(VALUES, sheared, tmp_path / "a.nii"))
    np.testing.assert_allclose(image.affine, sheared, atol=1e-5)
    assert image.header["qform_code"] == 0


@pytest.mark.parametrize(("given", "stored"), [("bool", "u1"), ("f8", "f4"), ("i8", "i4"), ("u1", "u1"), (">i2", "i2")])
@pytest.mark.parametrize("shape", [(24, 3, 2), (4, 3, 2, 6), (4, 3, 2, 2, 3)])
def test_values_survive(tmp_path, given, stored, shape):
    values = np.abs(VALUES * 3).round().astype(given).reshape(shape)
    image = nib.load(save_image(values, AFFINE, tmp_path / "a.nii.gz"))
    assert image.get_data_dtype() == stored
    np.testing.assert_array_equal(image.dataobj, values)


def test_nifti2_is_used_on_request_or_need(tmp_path):
    assert type(nib.load(save_image(VALUES, AFFINE, tmp_path / "a.nii", nifti2=True))) is nib.Nifti2Image
    long = np.arange(40_000, dtype="f4").reshape(-1, 1, 1)
    np.testing.assert_array_equal(nib.load(save_image(long, AFFINE, tmp_path / "b.nii")).dataobj, long)


def test_every_writer_gives_the_same_bytes_with_no_date_or_name(tmp_path):
    mask = VALUES[..., 0] > 0
    values = np.where(mask[..., None], VALUES, 0)
    content = save_image(values, AFFINE, tmp_path / "a.nii.gz").read_bytes()
    assert content[3:8] == bytes(5)
    assert save_image(np.asfortranarray(values), AFFINE, tmp_path / "b.nii.gz").read_bytes() == content
    assert save_masked(values[mask], mask, AFFINE, tmp_path / "c.nii").read_bytes() == gzip.decompress(content)
    assert save_volumes(np.moveaxis(values, 3, 0), values.shape, AFFINE, tmp_path / "d.nii.gz").read_bytes() == content


def test_mrtrix_reads_what_is_written(tmp_path, require):
    ours = save_image(VALUES, AFFINE, tmp_path / "a.nii.gz")
    subprocess.run([require("mrconvert"), "-quiet", ours, tmp_path / "b.nii"], check=True)
    copy = nib.load(tmp_path / "b.nii")
    np.testing.assert_array_equal(copy.dataobj, VALUES)
    np.testing.assert_allclose(copy.affine, AFFINE, atol=1e-4)


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), CannotWriteError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path, fault, raised):
    final = write_text("old", tmp_path / "a.txt")
    with pytest.raises(raised), atomic_path(final) as temporary:
        temporary.write_text("half")
        raise fault
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.txt", "old")]


def test_an_unwritable_place_is_named(tmp_path):
    with pytest.raises(CannotWriteError, match=r"Cannot write .*file/a\.nii"):
        save_image(VALUES, AFFINE, write_text("", tmp_path / "file") / "a.nii")


def test_json_is_strict(tmp_path):
    path = write_json({"a": np.array([1, np.nan]), "b": (np.int64(2), np.True_), "c": tmp_path}, tmp_path / "x/a.json")
    assert json.loads(path.read_text()) == {"a": [1, None], "b": [2, True], "c": str(tmp_path)}


@pytest.mark.parametrize("padding", [0, np.nan])
@pytest.mark.parametrize("layout", [(9,), (3, 3), (1, 9)])
def test_peaks_come_longest_first_with_zeros_for_padding(tmp_path, padding, layout):
    stored = np.array([padding] * 3 + [0, 0.25, 0, 0.5, 0, 0.5]).reshape(1, 1, 1, *layout)
    peaks, _ = load_peaks(write_image(stored, AFFINE, tmp_path / "a.nii"))
    assert peaks[0, 0, 0].tolist() == [[0.5, 0, 0.5], [0, 0.25, 0], [0, 0, 0]]


def test_peaks_follow_their_voxels_onto_a_grid_but_are_not_interpolated(tmp_path):
    grid = Grid(VALUES.shape[:3], AFFINE)
    nib.Nifti1Image(VALUES[..., :3], AFFINE).as_reoriented([[1, -1], [2, 1], [0, 1]]).to_filename(tmp_path / "a.nii")
    np.testing.assert_array_equal(load_peaks(tmp_path / "a.nii", grid)[0][..., 0, :], VALUES[..., :3])
    with pytest.raises(BadDataError, match="cannot be interpolated"):
        load_peaks(write_image(VALUES, AFFINES["RAS"], tmp_path / "b.nii"), grid)


@pytest.mark.parametrize("values", [VALUES[..., 0], VALUES[..., :4], VALUES.reshape(4, 3, 2, 3, 2)])
def test_other_images_are_not_taken_for_peaks(tmp_path, values):
    with pytest.raises(BadDataError, match="does not hold peaks"):
        load_peaks(write_image(values, AFFINE, tmp_path / "a.nii"))
