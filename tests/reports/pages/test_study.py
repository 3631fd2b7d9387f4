"""Reports, exports and the group level through the command, as a study would use them."""

import re

import pytest
from app_runs import make_dataset, read_sidecar, run, scan_path

from bids_sparsefod.io.dwi.responses import read_response
from bids_sparsefod.io.files.tables import read_table


def test_responses_are_pooled_before_any_fit_and_then_used(tmp_path):
    dataset, output = make_dataset(tmp_path / "study", ("01", "02", "03", "04")), tmp_path / "out"
    scan_path(dataset, "03", ".bval").write_text("0 1000")

    assert run(dataset, output, "--response-only", "--participant-label", "01", "02", "03") != 0
    assert not list(output.rglob("*_dwimap.*"))
    assert run(dataset, output, level="group") == 0
    states = re.findall(r'(sub-\d+)[^<]*(?:</a>)?</td><td><span class="pill (\w+)', (output / "group.html").read_text())
    assert states == [("sub-03", "failed"), ("sub-04", "missing")]

    pooled = output / "group_response.json"
    own = [read_response(path).axial for path in output.glob("sub-*/dwi/*_response.json")]
    assert len(own) == 2 and read_response(pooled).axial == pytest.approx(sum(own) / 2)
    assert run(dataset, output, "--method", "nnls", "--response", pooled, "--participant-label", "01") == 0
    assert read_sidecar(output)["Calibration"]["Response"]["Axial"] == read_response(pooled).axial
    assert "response was set to" in (output / "logs/CITATION.md").read_text()


def test_a_second_run_adds_its_method_to_the_report_and_the_table(tmp_path):
    dataset, output = make_dataset(tmp_path / "study"), tmp_path / "out"
    assert run(dataset, output, "--method", "nnls", "--export", "fixels") == 0
    assert run(dataset, output, "--method", "mp") == 0
    assert run(dataset, output, level="group") == 0

    page = (output / "sub-01.html").read_text()
    assert re.findall(r"<h4>(Methods side by side|Peaks|Mask)<", page) == [
        "Methods side by side",
        "Peaks",
        "Peaks",
        "Mask",
    ]
    assert [row["method"] for row in read_table(output / "group_metrics.tsv")] == ["nnls", "mp"]
    assert (output / "sub-01/dwi/sub-01_model-nnls_fixels/index.nii").exists()
