"""``--export tensor`` and ``--export dwi``, on an oblique grid, against the truth and MRtrix3."""

import json
import subprocess

import nibabel as nib
import numpy as np
import pytest
from app_runs import angles, map_path, read_map, run, scan_path
from scipy.spatial.transform import Rotation

from bids_sparsefod.cli.app import main
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.io.bids.phantoms import write_phantom_dataset
from bids_sparsefod.io.dwi.gradients import read_directions
from bids_sparsefod.io.files.tables import read_table
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.tensor import fit_tensors, fractional_anisotropy

AFFINE = nib.affines.from_matvec(2 * Rotation.from_euler("xz", [25, 40], degrees=True).as_matrix())
PHANTOM, TABLE = make_phantom("crossing", (14, 14, 5), affine=AFFINE), even_scheme(15, 1000)
FLAGS = ("--no-report", "--export", "tensor", "dwi")


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    dataset, output = tmp_path_factory.mktemp("in"), tmp_path_factory.mktemp("out")
    write_phantom_dataset(dataset, PHANTOM, TABLE, subject="01", snr=20.0, seed=0)
    assert run(dataset, output, *FLAGS, "--resample-to", 40) == 0
    return dataset, output


def ours(output, param):
    return read_map(output, param, method="sparsefod")[PHANTOM.mask]


def test_fa_is_nearer_the_truth_than_a_plain_fit(folders):
    dense = simulate_scan(PHANTOM, even_scheme(60, 1000), snr=None)
    truth = fractional_anisotropy(fit_tensors(dense.signal, dense.acquisition))
    plain = fractional_anisotropy(fit_tensors(nib.load(scan_path(folders[0])).get_fdata()[PHANTOM.mask], TABLE))
    assert np.linalg.norm(ours(folders[1], "fa") - truth) < 0.7 * np.linalg.norm(plain - truth)


def test_mrtrix_reads_the_same_maps_from_the_tensor(folders, require, tmp_path):
    names = {"fa": "fa", "md": "adc", "ad": "ad", "rd": "rd", "v1": "vector"}
    tensor, outputs = (
        map_path(folders[1], "tensor", method="sparsefod"),
        [(f"-{o}", f"{p}.nii") for p, o in names.items()],
    )
    subprocess.run([require("tensor2metric"), tensor, "-quiet", *np.ravel(outputs)], cwd=tmp_path, check=True)
    theirs = {param: nib.load(tmp_path / f"{param}.nii").get_fdata()[PHANTOM.mask] for param in names}
    for param in ("fa", "md", "ad", "rd"):
        np.testing.assert_allclose(ours(folders[1], param), theirs[param], rtol=1e-3, atol=1e-4 * theirs[param].max())
    single = np.linalg.norm(PHANTOM.peaks[:, 0], axis=1) > 0.9
    assert angles(ours(folders[1], "v1"), theirs["v1"])[single].max() < 0.1
    assert np.median(angles(theirs["v1"], PHANTOM.peaks[:, 0])[single]) < 3


def test_the_group_table_has_the_median_fa_and_md(folders):
    assert main([*map(str, folders), "group"]) == 0
    (row,) = read_table(folders[1] / "group_metrics.tsv")
    for param in ("fa", "md"):
        assert float(row[param]) == pytest.approx(np.median(ours(folders[1], param)), rel=1e-3)


def test_the_predicted_scan_follows_its_own_bvec_and_says_what_it_is(folders):
    dataset, output = folders
    stem = output / "sub-01/dwi/sub-01_desc-sparsefod_dwi"
    directions = read_directions(f"{stem}.bvec", AFFINE, "bids")
    truth = simulate_scan(PHANTOM, Acquisition(np.full(40, 1000.0), directions), snr=None).signal
    assert np.std(nib.load(f"{stem}.nii.gz").get_fdata()[PHANTOM.mask][:, 1:] - truth) < 25  # half the noise
    assert json.loads(stem.with_suffix(".json").read_text())["Description"].startswith("Predicted, not measured")
    assert run(dataset, output, *FLAGS, "--resample-to", 20) == 0
    assert nib.load(f"{stem}.nii.gz").shape[3] == 21


def test_a_method_with_no_fibres_cannot_export_a_tensor(folders, tmp_path, capsys):
    assert run(folders[0], tmp_path, "--method", "srl1", "--export", "tensor") == 64
    assert "needs a fibre method" in capsys.readouterr().err
