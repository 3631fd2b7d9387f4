import csv
import json

import pytest
from report_cases import add_record, make_sidecar

from bids_sparsefod.errors import NothingSelectedError
from bids_sparsefod.io.dwi.responses import CONTRAST_KEYS, read_response
from bids_sparsefod.reports.pages.group import run_group


def read_rows(folder):
    with (folder / "group_metrics.tsv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_the_table_has_a_row_for_each_scan_and_method_and_a_dictionary_of_its_columns(tmp_path):
    add_record(tmp_path, "01", "response", entities="_ses-a")
    for session in "ab":
        for method in ("nnls", "sparsefod"):
            add_record(tmp_path, "01", method, entities=f"_ses-{session}", snr=12.5)
    add_record(tmp_path, "02", "nnls")
    run_group(tmp_path, ["01"])

    rows = read_rows(tmp_path)
    assert [(row["participant_id"], row["session_id"], row["method"]) for row in rows] == [
        ("sub-01", f"ses-{session}", method) for session in "ab" for method in ("sparsefod", "nnls")
    ]
    assert [rows[0][column] for column in ("snr", "n_directions", "fa", "verdict")] == ["12.5", "30", "n/a", "pass"]
    dictionary = json.loads((tmp_path / "group_metrics.json").read_text())
    assert list(dictionary) == list(rows[0])
    assert all(entry["Description"] for entry in dictionary.values())


def test_failed_unfinished_deleted_and_absent_results_are_all_listed(tmp_path):
    add_record(tmp_path, "good")
    add_record(tmp_path, "broken", status="failed", error="The .bval is too short.")
    add_record(tmp_path, "killed", status="started")
    add_record(tmp_path, "deleted", outputs={"sub-deleted/dwi/peaks.nii.gz": 10})
    add_record(tmp_path, "other", "mp")
    outcome = run_group(tmp_path, ["good", "broken", "killed", "deleted", "other", "absent"])

    assert outcome.summary == "2 results from 2 of 6 subjects"
    assert outcome.warnings == [
        "Failed: sub-broken (nnls).",
        "Unfinished: sub-killed (nnls).",
        "Missing: sub-absent, sub-deleted (nnls), sub-other (nnls).",
    ]
    page = (tmp_path / "group.html").read_text()
    assert all(text in page for text in ("sub-broken", "is too short", "sub-killed", "sub-deleted", "sub-absent"))
    assert [row["participant_id"] for row in read_rows(tmp_path)] == ["sub-good", "sub-other"]


def test_outliers_are_found_among_scans_of_their_own_kind_only(tmp_path):
    subjects = [f"{number:02}" for number in range(8)]
    for number, subject in enumerate(subjects):
        add_record(tmp_path, subject, entities="_acq-long", snr=9 if subject == "03" else 30 + number / 2)
    add_record(tmp_path, "00", entities="_acq-short", snr=12, directions=15)
    run_group(tmp_path, subjects)

    flagged = {row["scan"]: row["outliers"] for row in read_rows(tmp_path) if row["outliers"] != "n/a"}
    assert flagged == {"sub-03_acq-long": "snr,residual"}


def test_the_pooled_response_gives_each_subject_one_vote_and_ignores_given_responses(tmp_path):
    for run in range(4):
        add_record(tmp_path, "01", entities=f"_run-{run}", axial=1.2e-3)
    add_record(tmp_path, "02", "response", axial=1.6e-3)
    add_record(tmp_path, "02", axial=2.5e-3, response_voxels=0)
    add_record(tmp_path, "03", axial=2.9e-3)
    outcome = run_group(tmp_path, ["01", "02", "03"])

    response = read_response(tmp_path / "group_response.json")
    assert (response.axial, response.radial, response.grey) == pytest.approx((1.6e-3, 3e-4, 8e-4))
    assert outcome.warnings == []


def test_fanning_and_contrast_are_pooled_over_the_scans_that_have_them(tmp_path):
    add_record(tmp_path, "01")
    for subject, factor in (("02", 1), ("03", 2)):
        contrast = dict(zip(CONTRAST_KEYS.values(), (6e-4, 8e-4, factor, 1.3, 2.9), strict=True))
        found = {"Fanning": 0.08 * factor, "TissueContrast": contrast}
        add_record(tmp_path, subject, Calibration=make_sidecar()["Calibration"] | found)
    run_group(tmp_path, ["01", "02", "03"])
    response = read_response(tmp_path / "group_response.json")
    assert (response.fanning, response.contrast.separation) == pytest.approx((0.12, 1.5))


def test_a_stored_fod_with_a_level_in_grey_matter_is_warned_of(tmp_path):
    for subject, level in (("01", 0), ("02", 0.125)):
        add_record(tmp_path, subject, "sparsefod", Estimates={"GreyMatterLevel": level})
    (warning,) = run_group(tmp_path, ["01", "02"]).warnings
    assert warning.startswith("sub-02: The FOD has an even level")
    assert [row["verdict"] for row in read_rows(tmp_path)] == ["pass", "check"]


def test_pooling_across_protocols_is_warned_of(tmp_path):
    add_record(tmp_path, "01", b=1000)
    add_record(tmp_path, "02", b=3000)
    assert "different b-values" in run_group(tmp_path, ["01", "02"]).warnings[0]
    assert read_response(tmp_path / "group_response.json").bvals == (1000, 3000)  # So it suits neither.


def test_a_study_that_was_fitted_with_its_pooled_response_is_not_warned_of(tmp_path):
    for subject in ("01", "02"):
        calibration = make_sidecar(response_voxels=0)["Calibration"]
        calibration["Response"]["BValues"] = [1500]
        add_record(tmp_path, subject, Calibration=calibration)
    assert run_group(tmp_path, ["01", "02"]).warnings == []
    assert read_response(tmp_path / "group_response.json").bvals == (1500,)


def test_a_study_in_which_everything_failed_still_gets_its_page(tmp_path):
    add_record(tmp_path, "01", status="failed", error="No b=0.")
    outcome = run_group(tmp_path, ["01"])
    assert "No b=0." in outcome.files[0].read_text()
    assert read_rows(tmp_path) == []
    assert not (tmp_path / "group_response.json").exists()


def test_an_empty_folder_is_refused_and_left_empty(tmp_path):
    with pytest.raises(NothingSelectedError, match="participant level"):
        run_group(tmp_path, ["01"])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("text", ["=1+1", "+SUM(A1)", "-2+3", "@A1", "\t=1+1", "\r\n=1+1", "fine\t=1+1\n=2", '"=1+1"'])
def test_text_that_looks_like_a_formula_stays_text_in_one_cell(tmp_path, text):
    add_record(tmp_path, "01", Warnings=[text])
    run_group(tmp_path, ["01"])

    (row,) = read_rows(tmp_path)
    assert row["warnings"].lstrip("'").split() == text.split()
    lines = (tmp_path / "group_metrics.tsv").read_text().splitlines()
    assert len(lines) == 2 and lines[1].count("\t") == lines[0].count("\t")
    assert not any(cell.startswith(tuple("=+-@")) for cell in row.values())


def test_scores_against_a_reference_reach_the_table(tmp_path):
    name = "sub-01_model-nnls_desc-evaluation_metrics.tsv"
    (tmp_path / name).write_text("method\tsuccess\tnearest\nnnls\t81.5\tn/a\n")
    add_record(tmp_path, "01", outputs={name: 0})
    run_group(tmp_path, ["01"])
    assert [(row["success"], row["nearest"]) for row in read_rows(tmp_path)] == [("81.5", "n/a")]


def test_warnings_that_differ_only_in_numbers_and_files_are_listed_once(tmp_path):
    for subject in "123":
        add_record(tmp_path, subject, Warnings=[f"Found {subject}00 bad voxels in sub-{'x' * int(subject)}_dwi.nii."])
    summary = run_group(tmp_path, list("123")).files[0].read_text().partition("</section>")[0]
    assert summary.count("bad voxels") == 1 and "sub-1 and 2 more" in summary
