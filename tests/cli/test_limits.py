"""Inputs that are too deep, too long or too large are named, and the other subjects go on."""

import gzip
import os

import nibabel as nib
import numpy as np
import pytest
from app_runs import QUICK, make_dataset, map_path, read_map, read_sidecar, run, scan_path

from bids_sparsefod.engine import batch
from bids_sparsefod.errors import BadDataError, explain
from bids_sparsefod.io.files.nifti_reader import load_image
from bids_sparsefod.io.files.numbers import read_numbers
from bids_sparsefod.io.files.text import read_json


@pytest.fixture
def dataset(tmp_path):
    return make_dataset(tmp_path / "in", ("01", "02"), shape=(6, 6, 2))


@pytest.mark.parametrize(
    ("value", "words"),
    [
        pytest.param("[" * 10**5 + "]" * 10**5, "nested more than 100 levels", id="nested"),
        pytest.param("1" * 5000, "5,000 digits", id="digits"),
        pytest.param('["a", "b"]', '"MultipartID" a value that is not text', id="list"),
    ],
)
def test_a_sidecar_that_cannot_be_read_stops_no_scan(dataset, tmp_path, value, words):
    scan_path(dataset, extension=".json").write_text(f'{{"MultipartID": {value}}}')
    assert run(dataset, tmp_path / "out", *QUICK) == 0
    assert any("sub-01_dwi.json" in text and words in text for text in read_sidecar(tmp_path / "out")["Warnings"])
    assert map_path(tmp_path / "out", subject="02").exists()


def test_nesting_is_read_up_to_its_limit(tmp_path):
    path = tmp_path / "deep.json"
    path.write_text('{"a":' * 100 + "1" + "}" * 100)
    assert list(read_json(path)) == ["a"]
    path.write_text('{"a":' * 101 + "1" + "}" * 101)
    with pytest.raises(BadDataError, match="nested more than 100"):
        read_json(path)


@pytest.mark.parametrize(("word", "count", "words"), [("1", 10**6, "not a number"), ("1 ", 2**21, "above the limit")])
def test_an_endless_table_is_refused(tmp_path, word, count, words):
    (tmp_path / "dwi.bval").write_text(word * count)
    with pytest.raises(BadDataError, match=words):
        read_numbers(tmp_path / "dwi.bval")


def test_data_after_an_image_are_not_unpacked_to_their_end(dataset, tmp_path):
    # Reading on to the end would meet the broken member.
    tail = gzip.compress(bytes(2**23)) * 8 + gzip.compress(bytes(100))[:-8] + b"\xff" * 8
    scan_path(dataset, "02").write_bytes(scan_path(dataset).read_bytes() + tail)
    assert run(dataset, tmp_path / "out", *QUICK) == 0
    np.testing.assert_array_equal(read_map(tmp_path / "out", subject="02"), read_map(tmp_path / "out"))


def test_a_file_far_longer_than_its_image_is_refused_unread(dataset):
    os.truncate(scan_path(dataset), 2**27)
    with pytest.raises(BadDataError, match="134,217,728 bytes, far more than"):
        load_image(scan_path(dataset))


@pytest.mark.parametrize(
    ("field", "value", "words"),
    [("dim", [4, 500, 500, 500, 40, 1, 1, 1], "truncated, damaged or blank"), ("vox_offset", 2**31, "data start at")],
)
def test_a_header_is_not_believed_for_gzips_record_of_the_length(tmp_path, field, value, words):
    header = nib.Nifti1Image(np.zeros((2, 2, 2), "f4"), np.eye(4)).header
    header["vox_offset"] = 352
    header[field] = value
    length = (int(header["vox_offset"]) + 4 * int(np.prod(header.get_data_shape()))) % 2**32
    (tmp_path / "dwi.nii.gz").write_bytes(
        gzip.compress(header.binaryblock + bytes(2**22))[:-4] + length.to_bytes(4, "little")
    )
    with pytest.raises(BadDataError, match=words):
        load_image(tmp_path / "dwi.nii.gz")


def test_a_scan_that_cannot_fit_in_memory_is_refused_alone(dataset, tmp_path, monkeypatch, capsys):
    make_dataset(dataset, ("03",), shape=(70, 70, 20))
    monkeypatch.setattr(batch, "process_memory_mb", lambda: 1)
    assert run(dataset, tmp_path / "out", *QUICK) == 1
    (line,) = (line for line in capsys.readouterr().err.splitlines() if "not enough memory" in line)
    assert "sub-03_dwi.nii.gz" in line and "header" in line and "mask" not in line
    assert map_path(tmp_path / "out", subject="02").exists()


def test_running_out_of_memory_says_how_much_was_wanted_and_blames_no_mask():
    with pytest.raises(MemoryError) as raised:
        np.empty(2**60, np.uint8)
    message = str(explain(raised.value))
    assert "1.00 EiB" in message and "mask" not in message
