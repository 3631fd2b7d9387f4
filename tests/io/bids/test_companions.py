from bids_trees import add, add_image, only
from scan_files import load


def test_the_scans_own_mask_is_the_closest_in_its_space(root, tmp_path):
    add(root, "sub-1_run-1_space-T1w_desc-preproc")
    elsewhere = tmp_path / "masks"
    for decoy in ("run-2_space-T1w_desc-brain", "run-1_space-MNI_desc-brain", "desc-brain", "space-T1w_desc-wm"):
        add_image(elsewhere, f"sub-1_{decoy}_mask")
    assert only(root, derivatives=[elsewhere]).mask is None
    for better in (
        (root, "sub-1_desc-brain_mask", "anat"),
        (elsewhere, "sub-1_space-T1w_desc-brain_mask"),
        (elsewhere, "sub-1_run-01_space-T1w_desc-brain_mask"),
        (root, "sub-1_run-1_space-T1w_desc-brain_mask"),
    ):
        path = add_image(*better)
        assert load(only(root, derivatives=[elsewhere]), mask="auto").estimates["Mask"] == path


def test_a_raw_scan_takes_no_mask_from_the_anatomy_or_another_space(root, tmp_path):
    add(root, "sub-1")
    add_image(tmp_path / "other", "sub-1_desc-brain_mask", "anat")
    add_image(tmp_path / "other", "sub-1_space-ACPC_desc-brain_mask")
    scan = only(root, derivatives=[tmp_path / "other"])
    assert scan.mask is None
    assert "No mask and no reference peaks" in scan.warnings[0]


def test_reference_peaks(root, tmp_path):
    add(root, "sub-1_acq-short")
    add_image(tmp_path / "truth", "sub-1_model-a_param-fod_dwimap")
    peaks = add_image(tmp_path / "truth", "sub-1_model-b_param-peaks_dwimap")
    scan = only(root, derivatives=[tmp_path / "truth"])
    assert (scan.reference, scan.warnings) == (peaks, ())
    add_image(tmp_path / "truth", "sub-1_model-c_param-peaks_dwimap")
    assert "More than one file" in only(root, derivatives=[tmp_path / "truth"]).warnings[0]
