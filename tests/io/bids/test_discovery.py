import json
import os
from pathlib import Path

import numpy as np
import pytest
from bids_trees import SCAN, add, names, only, place
from scan_files import AFFINES, Scan, assert_same, load, write_description, write_image

from bids_sparsefod.errors import BadDataError, MissingInputError, NotBIDSError, NothingSelectedError, UsageError
from bids_sparsefod.io.bids.discovery import find_scans

OTHER = SCAN.but(directions=SCAN.directions[:, ::-1])
SPLIT = Scan.random(bvals=(0, 1000, 1000, 1000, 1000, 0, 2000, 2000, 2000, 2000))
QSIPREP = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "qsiprep"}]}


def test_only_diffusion_scans_are_found(study):
    found = find_scans(study)
    assert [scan.name for scan in found.scans] == [
        "sub-1_ses-a_run-01",
        "sub-1_ses-a_run-02",
        "sub-1_ses-b_acq-short",
        "sub-10",
    ]
    assert found.scans[0].entities == {"sub": "1", "ses": "a", "run": "01"}
    assert found.notes == ("No diffusion scan was selected for participant 2.",)


def test_participants_and_sessions_with_or_without_prefix(study):
    assert names(study, participants=["sub-10", "10"]) == ["sub-10"]
    assert names(study, participants=["1"], sessions=["ses-b", "c"]) == ["sub-1_ses-b_acq-short"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"participants": ["1", "7"]}, "no participant 7.*1, 10, 2"),
        ({"participants": ["2"]}, "no diffusion scan.*--participant-label"),
        ({"sessions": ["c"]}, "no diffusion scan.*--session-label"),
    ],
)
def test_an_empty_selection_is_refused(study, options, message):
    with pytest.raises(NothingSelectedError, match=message):
        find_scans(study, **options)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"dwi": {"run": 2}, "t1w": {"session": "c"}}, ["ses-a_run-02"]),
        ({"dwi": {"run": ["01", None], "datatype": "dwi"}}, ["ses-a_run-01", "ses-b_acq-short"]),
        ({"acq": "*"}, ["ses-b_acq-short"]),
        ({"dwi": {"acquisition": None, "session": ["a", "b"]}}, ["ses-a_run-01", "ses-a_run-02"]),
        ({"dwi": {"acquisition": "^sh", "regex_search": True}}, ["ses-b_acq-short"]),
    ],
)
def test_filter_files(study, tmp_path, query, expected):
    (tmp_path / "f.json").write_text(json.dumps(query), "utf-16")
    assert names(study, participants=["1"], filter_file=tmp_path / "f.json") == [f"sub-1_{name}" for name in expected]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"dwi": {"aquisition": "a"}}', "not an entity"),
        ('{"dwi": {"run": "one"}}', 'gives "run" the value "one"'),
        ('{"dwi": {"session": ["a", "ses-b"]}}', '"ses-b", which is not a label'),
        ('{"dwi": {"regex_search": "false"}}', "Give true or false, without quotes"),
        ('{"dwi": {"regex_search": [false]}}', "Give true or false, without quotes"),
        ('{"dwi": {"acquisition": []}}', "Give a label"),
        ('{"dwi": {"run": "12345678901234567890"}}', "Give a label"),
        ('{"dwi": {"acq": "a{99999999999}", "regex_search": true}}', "not a regular expression"),
        ('{"DWI": {"run": 1}}', 'no filter for "dwi"'),
        ('{"dwi": {"acq": "(", "regex_search": true}}', "not a regular expression"),
        ("{'dwi': {}}", "not valid JSON"),
    ],
)
def test_wrong_filter_files(study, tmp_path, content, message):
    (tmp_path / "f.json").write_text(content)
    with pytest.raises(UsageError, match=rf"f\.json .*{message}"):
        find_scans(study, filter_file=tmp_path / "f.json")


@pytest.mark.parametrize("description", [None, "{", '{"Name": "x"}'])
def test_a_folder_that_is_not_bids(root, description):
    add(root, "sub-1")
    path = root / "dataset_description.json"
    path.write_text(description) if description else path.unlink()
    with pytest.raises(NotBIDSError, match=r"dataset_description\.json.*--skip-bids-validation"):
        find_scans(root)
    assert names(root, validate=False) == ["sub-1"]


def test_missing_folders(root):
    with pytest.raises(MissingInputError, match="absent"):
        find_scans(root / "absent")
    with pytest.raises(MissingInputError, match="absent"):
        find_scans(root, derivatives=[root / "absent"])


def test_misnamed_images_are_not_passed_over_in_silence(root):
    add(root, "sub-1_b1000")
    SCAN.write(root / "sub-1/dwi/sub-2_dwi")
    with pytest.raises(NothingSelectedError, match=r"key-value pairs.*not those of its folder"):
        find_scans(root)
    assert names(root, validate=False) == ["sub-1_b1000"]


def test_gradients_are_inherited_from_the_deepest_file_that_applies(root):
    for path in add(root, "sub-1_ses-a_acq-x_run-1")[1:]:
        path.unlink()
    OTHER.write(root / "dwi")[0].unlink()
    for unused in SCAN.write(root / "sub-1/sub-1_acq-x_dwi")[:2]:
        unused.unlink()
    add(root, "sub-1_ses-a_acq-x_run-2", OTHER)
    first, second = find_scans(root).scans
    assert (first.parts[0].bval, first.parts[0].bvec) == (f"{root}/dwi.bval", f"{root}/sub-1/sub-1_acq-x_dwi.bvec")
    assert_same(load(first), SCAN)
    assert_same(load(second), OTHER)


def test_a_neighbours_gradients_are_never_borrowed_and_the_fault_is_that_scans_alone(root):
    add(root, "sub-1")[2].unlink()
    add(root, "sub-1_acq-x")
    scans = {scan.name: scan for scan in find_scans(root).scans}
    assert_same(load(scans["sub-1_acq-x"]), SCAN)
    with pytest.raises(MissingInputError, match=r"No \.bvec file applies to .*sub-1_dwi\.nii\.gz"):
        load(scans["sub-1"])


def test_two_tables_that_apply_equally_are_refused(root):
    add(root, "sub-1_acq-x_run-1")[2].unlink()
    for name in ("acq-x_dwi", "run-1_dwi"):
        np.savetxt(root / f"{name}.bvec", SCAN.bvecs())
    with pytest.raises(BadDataError, match=r"Both .*acq-x_dwi\.bvec and .*run-1_dwi\.bvec apply"):
        load(only(root))


def test_one_scan_in_two_files_is_refused(root):
    add(root, "sub-1")
    add(root, "sub-1", extension=".nii")
    with pytest.raises(BadDataError, match=r"both \.nii and \.nii\.gz"):
        load(only(root))


def test_magnitude_and_phase_share_a_table(root):
    image = add(root, "sub-1")[0]
    image.rename(image.with_name("sub-1_part-mag_dwi.nii.gz"))
    write_image(-SCAN.data, SCAN.affine, image.with_name("sub-1_part-phase_dwi.nii.gz"))
    found = find_scans(root)
    assert [scan.name for scan in found.scans] == ["sub-1_part-mag"]
    assert "part-phase" in found.notes[0]
    assert_same(load(found.scans[0]), SCAN)


def test_a_b0_series_is_skipped_beside_a_scan_and_refused_alone(root):
    for name in ("sub-1_dir-PA", "sub-1_dir-LR", "sub-2_dir-PA"):
        add(root, name, SCAN.volumes([0, 0]))
    add(root, "sub-1_dir-AP")
    found = find_scans(root)
    assert [scan.name for scan in found.scans] == ["sub-1_dir-AP", "sub-2_dir-PA"]
    assert [each.names for each in found.scans[0].fieldmaps] == ["sub-1_dir-PA_dwi.nii.gz"]
    assert ["sub-1_dir-LR_dwi.nii.gz: it holds only b=0" in note for note in found.notes] == [True]
    with pytest.raises(BadDataError, match="0 distinct gradient directions"):
        load(found.scans[1])


LONG = Scan.random(bvals=(0,) + (1000,) * 15)


@pytest.mark.parametrize(
    ("series", "gradients", "reason"),
    [
        (SCAN.volumes([0, 0]), False, "only 2 volumes"),
        (SCAN.but(data=SCAN.data[..., 0]), False, "only 1 volume,"),
        (SCAN.volumes([0] * 8), False, "no gradient files"),
        (SCAN.but(bvals=np.full(9, 1.25)), True, "only b=0"),
        (SCAN.volumes([0, 0, 0, 0, 1, 2, 3]), True, "only 3 directions"),
    ],
)
def test_a_short_reverse_series_is_skipped_with_a_note(root, series, gradients, reason):
    add(root, "sub-1_dir-AP", LONG)
    _, *gradient_files = add(root, "sub-1_dir-PA", series)
    for path in () if gradients else gradient_files:
        path.unlink()
    found = find_scans(root)
    assert [scan.name for scan in found.scans] == ["sub-1_dir-AP"]
    assert ["sub-1_dir-PA_dwi.nii.gz" in note and reason in note for note in found.notes] == [True]


def test_a_faulty_scan_is_not_taken_for_a_reverse_series(root):
    add(root, "sub-1_dir-AP", LONG)
    add(root, "sub-1_acq-units_dir-PA", SCAN.but(bvals=SCAN.bvals / 1000))
    for name, scan in (("sub-1_dir-PA", LONG), ("sub-1_acq-short_dir-AP", SCAN)):
        for path in add(root, name, scan)[1:]:
            path.unlink()
    assert len(names(root)) == 4


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("dwi/sub-2_dwi.mif", "mrconvert sub-2_dwi.mif sub-2_dwi.nii.gz"),
        ("ses-a/dwi/sub-2_ses-a_dwi.nrrd", "Convert it"),
        ("dwi/sub-2_DTI.nii.gz", "Rename it"),
        ("sub-2_dwi.nii.gz", "Move it"),
        ("diffusion/sub-2_dwi.nii", "Move it"),
    ],
)
def test_a_file_that_looks_like_a_scan_is_named(root, name, remedy):
    add(root, "sub-1")[0].with_name("sub-1_dwi.mif").touch()
    (root / "sub-2" / name).parent.mkdir(parents=True)
    (root / "sub-2" / name).touch()
    note, _ = find_scans(root).notes
    assert Path(name).name in note and remedy in note
    with pytest.raises(NothingSelectedError, match=remedy):
        find_scans(root, participants=["2"])


@pytest.mark.parametrize("name", ["desc-preproc_space-dwi_brainmask.nii.gz", "mask.nii", "desc-brain_mask.mif"])
def test_a_file_that_looks_like_the_mask_is_named(root, name):
    add(root, "sub-1_run-1_desc-preproc")
    for each in (name, "run-2_brainmask.nii", "desc-wm_mask.nii"):
        place(root, f"sub-1_{each}").touch()
    (warning,) = load(only(root), "auto").warnings
    assert f"and sub-1_{name} passed over" in warning and "sub-1_run-1_desc-brain_mask.nii.gz" in warning
    assert load(only(root), "none").warnings == ()


def add_parts(root, first, second, label="A", gain=1, affine=SPLIT.affine):
    add(root, first, SPLIT.volumes(slice(5)), sidecar={"MultipartID": label})
    rest = SPLIT.volumes(slice(5, None))
    add(root, second, rest.but(data=rest.data * gain, affine=affine), sidecar={"MultipartID": label})


@pytest.mark.parametrize(("gain", "warning"), [(1, None), (2, "run-2_dwi.nii.gz was scaled by 0.5")])
def test_the_parts_of_a_split_scheme_are_one_scan(root, gain, warning):
    add_parts(root, "sub-1_acq-x_run-1", "sub-1_acq-x_run-2", gain=gain)
    scan = only(root)
    assert scan.name == "sub-1_acq-x"
    assert_same(load(scan), SPLIT, warning=warning)


def test_a_part_needs_no_b0_of_its_own_and_may_inherit_its_label(root):
    add(root, "sub-1_run-1", SCAN.volumes(slice(6)))
    add(root, "sub-1_run-2", SCAN.volumes(slice(6, None)))
    (root / "dwi.json").write_text('{"MultipartID": "A"}')
    assert_same(load(only(root)), SCAN)


def test_joined_scans_never_share_a_name_even_across_filters(root, tmp_path):
    add_parts(root, "sub-1_run-1", "sub-1_run-2", "A")
    add_parts(root, "sub-1_run-3", "sub-1_run-4", "B")
    assert names(root) == ["sub-1_run-1", "sub-1_run-3"]
    (tmp_path / "f.json").write_text('{"run": [3, 4]}')
    assert names(root, filter_file=tmp_path / "f.json") == ["sub-1_run-3"]


def test_parts_on_other_grids_or_in_other_sessions_stay_apart(root):
    add_parts(root, "sub-1_run-1", "sub-1_run-2", affine=AFFINES["RAS"])
    add_parts(root, "sub-2_ses-a", "sub-2_ses-b")
    found = find_scans(root)
    assert [len(scan.parts) for scan in found.scans] == [1] * 4
    assert ["each is fitted alone" in note for note in found.notes] == [True]


def test_raw_parts_with_opposite_distortions_are_warned_of(root):
    add_parts(root, "sub-1_dir-AP", "sub-1_dir-PA")
    assert_same(load(only(root)), SPLIT, warning="differ in phase encoding")


def test_a_broken_sidecar_is_warned_of(root):
    add(root, "sub-1")
    (root / "dwi.json").write_text("{")
    assert_same(load(only(root)), SCAN, warning="dwi.json is not valid JSON")


@pytest.mark.parametrize(
    ("description", "world_table"),
    [(QSIPREP, True), (QSIPREP, False), ({"PipelineDescription": {"Name": "QSIPrep"}}, False)],
)
def test_qsiprep_output_is_not_mirrored(root, description, world_table):
    write_description(root, **description)
    stored = SCAN.but(bvals=np.maximum(SCAN.bvals, 70))
    paths = add(root, "sub-1_space-ACPC_desc-preproc", stored, convention="voxel")
    if world_table:
        stored.write_world_table(paths[1].with_suffix(""))
    for files in (only(root), paths):
        loaded = load(files)
        assert_same(loaded, SCAN)
        assert loaded.warnings == ()
        assert loaded.estimates["BvecConvention"] == "voxel"
        assert loaded.estimates["GradientFiles"][-1].endswith(".b" if world_table else ".bvec")
    assert_same(load(paths, bvec_convention="bids"), SCAN.but(directions=SCAN.directions * [-1, 1, 1]))


@pytest.mark.parametrize("later", ["AnotherPipeline", "post-qsiprep"])
def test_a_pipeline_after_qsiprep_follows_the_bids_rule_unless_a_b_file_says_otherwise(root, later):
    write_description(root, GeneratedBy=[{"Name": later}, {"Name": "qsiprep"}])
    add(root, "sub-1_desc-preproc")
    assert_same(load(only(root)), SCAN, warning="pass --bvec-convention voxel")
    SCAN.write_world_table(add(root, "sub-1_desc-preproc", convention="voxel")[1].with_suffix(""))
    assert_same(load(only(root)), SCAN, warning="follows the voxel axes")


@pytest.mark.parametrize(
    ("edited", "warning"),
    [(OTHER, "different directions"), (SCAN.but(bvals=SCAN.bvals * 2), "different b-values"), (SPLIT, "were ignored")],
)
def test_gradient_files_that_contradict_qsipreps_b_file_are_warned_of(root, edited, warning):
    write_description(root, **QSIPREP)
    paths = add(root, "sub-1_desc-preproc", edited.but(data=SCAN.data, affine=SCAN.affine), convention="voxel")
    SCAN.write_world_table(paths[1].with_suffix(""))
    assert_same(load(only(root)), SCAN, warning=warning)


def test_other_tools_derivatives_follow_the_bids_rule(root):
    write_description(root, DatasetType="derivative", GeneratedBy=[{"Name": "MRtrix3_connectome"}])
    add(root, "sub-1_desc-eddy")
    loaded = load(only(root))
    assert_same(loaded, SCAN)
    assert loaded.warnings == ()


def test_annexed_files_keep_their_names_and_may_be_absent(root):
    (root / ".git").mkdir()
    for index, path in enumerate(add(root, "sub-1") + add(root, "sub-2")):
        path.symlink_to(os.path.relpath(path.rename(root / f".git/key{index}"), path.parent))
    (root / ".git/key3").unlink()
    present, absent = find_scans(root).scans
    assert_same(load(present), SCAN)
    with pytest.raises(MissingInputError, match=r"sub-2_dwi\.nii\.gz is a link.*datalad get"):
        load(absent)


@pytest.mark.parametrize("folder", ["my données [v2] (x)", "50% #1?", "sub-9/ses-z/anat/x_run-7/.hidden/derivatives"])
def test_awkward_paths_and_a_read_only_dataset(tmp_path, monkeypatch, folder):
    root = write_description(tmp_path / folder / "bids")
    add(root, "sub-1_run-1")
    (tmp_path / "f.json").write_text('{"subject": "1", "session": null, "run": 1}')
    before = {path: path.stat().st_mtime_ns for path in [root, *root.rglob("*")]}
    for path in before:
        path.chmod(0o555)
    monkeypatch.chdir(root)
    for _ in range(2):
        found = find_scans(".", filter_file=tmp_path / "f.json", database_dir=root.parent / "index")
        assert found.notes == ()
        assert_same(load(*found.scans), SCAN)
    assert {path: path.stat().st_mtime_ns for path in [root, *root.rglob("*")]} == before
