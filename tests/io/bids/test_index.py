import multiprocessing
import os
from pathlib import Path

import pytest
from bids_trees import add, names, only

from bids_sparsefod.io.bids.discovery import find_scans
from bids_sparsefod.io.bids.index import SubjectIndex


def test_a_job_for_one_subject_touches_no_other(study, monkeypatch):
    touched = []
    for name in ("scandir", "listdir", "stat"):
        original = getattr(os, name)
        monkeypatch.setattr(os, name, lambda p, *a, call=original, **k: touched.append(str(p)) or call(p, *a, **k))
    assert names(study, participants=["10"]) == ["sub-10"]
    inside = {Path(path).relative_to(study).parts[:1] for path in touched if path.startswith(str(study))}
    assert inside - {(), ("dataset_description.json",)} == {("sub-10",)}


def test_a_kept_index_is_reused_and_never_stale(root, tmp_path, monkeypatch):
    database = tmp_path / "index"
    image = add(root, "sub-1_run-1")[0]
    assert names(root, database_dir=database) == ["sub-1_run-1"]
    with monkeypatch.context() as patch:
        patch.setattr("bids.layout.BIDSLayoutIndexer.__call__", lambda *_: pytest.fail("indexed again"))
        assert names(root, database_dir=database) == ["sub-1_run-1"]
    add(root, "sub-1_ses-b_run-2")
    image.unlink()
    assert names(root, database_dir=database) == ["sub-1_ses-b_run-2"]
    moved = root.rename(tmp_path / "moved")
    assert only(moved, database_dir=database).images[0].startswith(str(moved))


def test_an_unusable_index_costs_only_a_note(root, tmp_path):
    add(root, "sub-1")
    find_scans(root, database_dir=tmp_path / "index")
    (stored,) = (tmp_path / "index").rglob("*.sqlite")
    stored.write_text("damaged")
    for database in (tmp_path / "index", stored / "below a file"):
        found = find_scans(root, database_dir=database)
        assert len(found.scans) == 1
        assert "indexed in memory" in found.notes[0]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_jobs_that_start_at_once_share_an_index(study, tmp_path):
    expected = find_scans(study, participants=["1"])
    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(6)

    def job():
        barrier.wait()
        assert find_scans(study, participants=["1"], database_dir=tmp_path) == expected

    jobs = [context.Process(target=job) for _ in range(6)]
    for process in jobs:
        process.start()
    for process in jobs:
        process.join()
    assert [process.exitcode for process in jobs] == [0] * 6
    assert len(list(tmp_path.iterdir())) == 1


def test_the_plain_listing_finds_what_pybids_finds(tmp_path):
    folder = tmp_path / "sub-01"
    names = ["sub-01_dwi.nii", "sub-01_acq-a_dwi.nii.gz", "sub-01_odd_dwi.nii.gz", "sub-01_acq-1.5_dwi.nii", "dwi.nii"]
    names += ["sub-01_sbref.nii", "sub-01_dwi.bval", "sub-01_dwi.nii.gz.bak", "._sub-01_dwi.nii", "sub-01_DWI.nii"]
    for place in ("dwi", "ses-a/dwi", "anat", "ses-a/fmap", "dwi/old", "dwi/sub-01_acq-folder_dwi.nii"):
        (folder / place).mkdir(parents=True)
        for name in names:
            (folder / place / name).touch()
    (folder / "dwi/sub-01_acq-annexed_dwi.nii").symlink_to("absent")
    listed = SubjectIndex(folder).images()
    assert len(listed) == 7
    assert listed == SubjectIndex(folder).images({"suffix": ["dwi"]})
