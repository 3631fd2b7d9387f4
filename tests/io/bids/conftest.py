import pytest
from bids_trees import add, add_image
from scan_files import write_description


@pytest.fixture
def root(tmp_path):
    return write_description(tmp_path / "bids")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = write_description(tmp_path_factory.mktemp("study"))
    for name in ("sub-1_ses-a_run-01", "sub-1_ses-a_run-02", "sub-1_ses-b_acq-short", "sub-10"):
        add(root, name)
    for suffix in ("ADC", "expADC", "FA", "colFA", "S0map", "trace", "sbref"):
        add_image(root, f"sub-10_{suffix}")
    add_image(root, "sub-1_ses-c_T1w", "anat")
    add_image(root, "sub-2_T1w", "anat")
    add(root / "derivatives/other", "sub-10_desc-preproc")
    (root / "sub-10/dwi/._sub-10_dwi.nii.gz").touch()
    return root
