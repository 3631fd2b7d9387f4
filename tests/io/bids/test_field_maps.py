"""Which field maps a scan gets, and what is said of the others."""

import json
from pathlib import Path

import pytest
from bids_trees import SCAN, add, add_image, names, only, place
from nibabel.affines import from_matvec

from bids_sparsefod.io.bids.discovery import find_scans
from bids_sparsefod.model.notes import is_note

AP, PA = ({"PhaseEncodingDirection": way} for way in ("j-", "j"))
TARGET = "dwi/sub-1_dwi.nii.gz"


def add_map(root, name, folder="fmap", **keys):
    add_image(root, name, folder)
    place(root, f"{name}.json", folder).write_text(json.dumps(keys))


def chosen(scan):
    return [[Path(path).name.removesuffix(".nii.gz") for path in each.paths] for each in scan.fieldmaps]


@pytest.mark.parametrize("link", [TARGET, [f"bids::sub-1/{TARGET}"], f"sub-1/{TARGET}", TARGET.replace("/", "\\")])
def test_intended_for_is_read_in_each_form(root, link):
    add(root, "sub-1", sidecar=AP)
    add_map(root, "sub-1_dir-PA_epi", IntendedFor=link, **PA)
    assert (chosen(only(root)), only(root).warnings) == ([["sub-1_dir-PA_epi"]], ())


def test_a_maps_other_files_come_with_it(root):
    add(root, "sub-1", sidecar=AP)
    add_map(root, "sub-1_phase1", IntendedFor=TARGET)
    for suffix in ("phase2", "magnitude1", "magnitude2", "TB1map"):
        add_map(root, f"sub-1_{suffix}")
    assert (chosen(only(root)), only(root).warnings) == ([["sub-1_phase1", "sub-1_phase2", "sub-1_magnitude1"]], ())


def test_identifiers_come_before_intended_for(root):
    add(root, "sub-1", sidecar=AP | {"B0FieldSource": ["gre"]})
    add_map(root, "sub-1_dir-PA_epi", IntendedFor=TARGET, **PA)
    add_map(root, "sub-1_phasediff", B0FieldIdentifier=["other", "gre"])
    assert chosen(only(root)) == [["sub-1_phasediff"]]
    assert [is_note(text) and "sub-1_dir-PA_epi" in text for text in only(root).warnings] == [True]


def test_an_identifier_that_each_session_uses_stays_in_its_session(root):
    for session in "ab":
        add(root, f"sub-1_ses-{session}", sidecar=AP | {"B0FieldSource": "pair"})
        add_map(root, f"sub-1_ses-{session}_dir-PA_sbref", "dwi", B0FieldIdentifier="pair", **PA)
    assert [chosen(scan) for scan in find_scans(root).scans] == [[[f"sub-1_ses-{s}_dir-PA_sbref"]] for s in "ab"]


@pytest.mark.parametrize(
    ("of_scan", "name", "of_map", "words"),
    [
        ({}, "epi", {}, "linked to no scan"),
        ({}, "epi", {"IntendedFor": "dwi/sub-1_run-1_dwi.nii.gz"}, "sub-1_run-1_dwi.nii.gz, which does not exist"),
        ({}, "epi", {"IntendedFor": 7}, "does not exist"),
        ({}, "phasediff", {"B0FieldIdentifier": "gre"}, "not linked to this scan"),
        ({"B0FieldSource": "GRE"}, "phasediff", {"B0FieldIdentifier": "gre"}, 'B0FieldSource is "GRE"'),
        ({}, "topup", {}, "Rename it"),
        ({}, "topup", {"IntendedFor": TARGET}, "Rename it"),
    ],
)
def test_a_broken_link_is_a_warning(root, of_scan, name, of_map, words):
    add(root, "sub-1", sidecar=AP | of_scan)
    add_map(root, f"sub-1_{name}", **of_map)
    scan = only(root)
    assert scan.fieldmaps == ()
    assert any(words in text and not is_note(text) for text in scan.warnings)
    assert any(f"sub-1_{name}.nii.gz was not used" in text for text in scan.warnings)


def test_a_map_for_other_images_is_no_concern_of_a_scan_that_has_its_own(root):
    add(root, "sub-1", sidecar=AP)
    add_map(root, "sub-1_dir-PA_dwi", IntendedFor=TARGET, **PA)
    add_map(root, "sub-1_acq-bold_dir-PA_epi", IntendedFor="func/sub-1_task-rest_bold.nii.gz", **PA)
    assert (chosen(only(root)), only(root).warnings) == ([["sub-1_dir-PA_dwi"]], ())


@pytest.mark.parametrize(
    ("labels", "sidecars", "paired"),
    [
        (("run-1", "run-2"), (AP, PA), True),
        (("dir-AP", "dir-PA"), ({"PhaseEncodingAxis": "j"},) * 2, True),
        (("dir-AP", "dir-PA"), (PA, PA), True),
        (("run-1", "run-2"), (AP, AP), False),
        (("dir-AP", "dir-LR"), (None, None), False),
        (("dir-30", "dir-64"), (None, None), False),
        (("ses-a", "ses-b"), (AP, PA), False),
        (("run-1", "run-2"), (AP | {"ShimSetting": [1, 2]}, PA | {"ShimSetting": [1, 3]}), False),
    ],
)
def test_opposite_runs_of_a_session_are_a_pair_and_keep_their_names(root, labels, sidecars, paired):
    for label, sidecar in zip(labels, sidecars, strict=True):
        add(root, f"sub-1_{label}", sidecar=sidecar)
    scans = find_scans(root).scans
    assert sorted(scan.name for scan in scans) == sorted(f"sub-1_{label}" for label in labels)
    assert [[each.origin for each in scan.fieldmaps] for scan in scans] == [["inferred"] * paired] * 2


@pytest.mark.parametrize("join", [{"MultipartID": "a"}, {}])
def test_reversed_b0_series_serve_only_the_field(root, join):
    add(root, "sub-1_dir-PA", sidecar=PA | join)
    add(root, "sub-1_dir-AP", SCAN.volumes([0, 0]), sidecar=AP | join)
    for join_runs in (False, True):
        found = find_scans(root, join_runs=join_runs)
        (scan,) = found.scans
        assert ([Path(path).name for path in scan.images], found.notes) == (["sub-1_dir-PA_dwi.nii.gz"], ())
        assert chosen(scan) == [["sub-1_dir-AP_dwi"]]


def test_runs_are_joined_on_request_even_if_a_grid_has_moved(root):
    add(root, "sub-1_ses-a_dir-AP", sidecar=AP | {"EchoTime": 0.07})
    moved = SCAN.but(affine=from_matvec([[1, 0, 0], [0, 1, 0], [0, 0, 1]], [0.5, 0, 0.05]) @ SCAN.affine)
    add(root, "sub-1_ses-a_dir-PA", moved, sidecar=PA | {"EchoTime": 0.09})
    add(root, "sub-1_ses-b_dir-PA", sidecar=PA)
    assert len(names(root)) == 3
    joined, alone = find_scans(root, join_runs=True).scans
    assert (joined.name, len(joined.parts), alone.name) == ("sub-1_ses-a", 2, "sub-1_ses-b_dir-PA")
    assert chosen(joined) == [["sub-1_ses-a_dir-PA_dwi"]]
    assert ["echo times" in text for text in joined.warnings] == [True]
