import shlex
import subprocess

import nibabel as nib
import numpy as np
import pytest
from scan_files import Scan

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.bids.lookalikes import passed_over_scans
from bids_sparsefod.io.files.nifti_reader import open_image
from bids_sparsefod.io.files.other_formats import conversion_advice


@pytest.mark.parametrize(
    ("extension", "words"),
    [("nrrd", "DWIConvert"), ("NHDR", "DWIConvert"), ("PAR", "dcm2niix"), ("mnc", "mnc2nii"), ("nii.zst", "Unpack")],
)
def test_mrconvert_is_not_advised_for_what_it_cannot_read(tmp_path, extension, words):
    path = tmp_path / f"sub-01/dwi/sub-01_dwi.{extension}"
    path.parent.mkdir(parents=True)
    path.write_text("not NIfTI")
    ((_, skipped),) = passed_over_scans(tmp_path / "sub-01")
    with pytest.raises(BadDataError) as refused:
        open_image(path)
    assert all(words in text and "mrconvert " not in text for text in (skipped, str(refused.value)))


@pytest.mark.parametrize("extension", ["mif", "mif.gz", "mgz"])
def test_the_advised_mrconvert_command_works(tmp_path, extension, require):
    scan, name = Scan.random(), f"my scan.{extension}"
    image, bval, bvec = scan.write(tmp_path / "dwi")
    subprocess.run([require("mrconvert"), image, "-fslgrad", bvec, bval, name], cwd=tmp_path, check=True)
    subprocess.run(shlex.split(conversion_advice(name).split("`")[1]), cwd=tmp_path, check=True)
    np.testing.assert_array_equal(
        np.sort(nib.load(tmp_path / "my scan.nii.gz").get_fdata(), None), np.sort(scan.data, None)
    )
