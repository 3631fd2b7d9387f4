"""Files that earlier versions wrote are still read. stored_formats/N holds real ones of format N: never edit them."""

import json
import shutil

import pytest
from source_files import ROOT

from bids_sparsefod.io.derivatives.records import read_records
from bids_sparsefod.io.dwi.responses import read_response
from bids_sparsefod.io.files.text import MAX_NESTING
from bids_sparsefod.reports.pages.group import run_group

FIRST = ROOT / "tests/stored_formats/1"


def test_a_response_of_format_1():
    response = read_response(FIRST / "group_response.json")
    assert (response.axial, response.radial, response.grey) == pytest.approx((1.591e-3, 3.611e-4, 7.709e-4), rel=1e-3)


def test_a_record_that_is_nested_too_deeply_is_passed_over(tmp_path):
    shutil.copytree(FIRST / "logs", tmp_path / "logs")
    (path,) = tmp_path.glob("logs/sub-*/*.json")
    record = json.loads(path.read_text())
    for depth, count in ((3, 1), (MAX_NESTING + 1, 0)):
        record["sidecar"]["Nested"] = json.loads("[" * depth + "]" * depth)
        path.write_text(json.dumps(record))
        assert len(read_records(tmp_path)) == count


def test_the_group_level_reads_a_record_and_its_sidecar_of_format_1(tmp_path):
    shutil.copytree(FIRST / "logs", tmp_path / "logs")
    (record,) = read_records(tmp_path)
    for name, size in record.outputs.items():  # The group level looks only at their sizes.
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(bytes(size))

    assert run_group(tmp_path, ["01"]).summary.startswith("1 result")
    assert json.loads((tmp_path / "group_response.json").read_text())["AxialDiffusivity"] == pytest.approx(1.597208e-3)
