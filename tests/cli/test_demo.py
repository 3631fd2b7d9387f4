import re
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_sparsefod.cli.tools import main
from bids_sparsefod.io.bids.demo_data import write_demo_dataset
from bids_sparsefod.io.dwi.gradients import read_gradients


def test_the_crops_gradients_are_in_the_scanners_axes(tmp_path):
    """The scheme starts along x and then y. The slices are tilted by 14 degrees, so a wrong frame would show."""
    write_demo_dataset(tmp_path)
    stem = tmp_path / "sub-invivo/dwi/sub-invivo_dwi"
    table = read_gradients(f"{stem}.bval", f"{stem}.bvec", nib.load(f"{stem}.nii.gz").affine)
    np.testing.assert_allclose(np.abs(table.acquisition.directions[1:3]), np.eye(3)[:2], atol=0.01)


def test_demo_scores_the_phantom_and_ends_with_the_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    output = capsys.readouterr().out
    assert float(re.search(r"^success +([\d.]+) %", output, re.MULTILINE)[1]) > 95
    report = Path(output.split()[-1])
    assert report == tmp_path / "sparsefod-demo/results/sub-invivo.html"
    assert report.is_file()

    # The corpus callosum, which runs from left to right, lies in the crop's top slice.
    peaks = nib.load(next(report.parent.glob("sub-invivo/dwi/*_param-peaks_dwimap.nii.gz"))).get_fdata()
    callosum = np.abs(peaks[:, 7:, 9, :3]).mean(axis=(0, 1))
    assert callosum[0] > 2 * callosum[1:].max()
