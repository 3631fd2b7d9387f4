import json
import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_sparsefod import read_kspace
from bids_sparsefod.cli.tools import main
from bids_sparsefod.evaluation.metrics import score_peaks
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.io.bids.phantoms import write_phantom_dataset

STEM = "sub-01/dwi/sub-01"


def simulate(folder, *flags):
    return main(["simulate", str(folder), "--shape", "10", "12", "4", *map(str, flags)])


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_one_seed_gives_the_same_bytes_and_another_does_not(tmp_path):
    assert [simulate(tmp_path / name, "--seed", seed) for name, seed in zip("abc", (3, 3, 4), strict=True)] == [0] * 3
    first, again, other = (contents(tmp_path / name) for name in "abc")
    assert first == again
    assert all(first[path] != other[path] for path in first if path.name.endswith(("dwi.nii.gz", "dwimap.nii.gz")))


def test_flags_reach_the_files(tmp_path):
    flags = "--directions 6 9 --bvals 1000 3000 --n-b0 2 --voxel-size 1 2 3 --snr inf --head none --geometry curved"
    assert simulate(tmp_path, *flags.split()) == 0
    image = nib.load(tmp_path / f"{STEM}_dwi.nii.gz")
    assert (image.shape, image.header.get_zooms()[:3]) == ((10, 12, 4, 17), (1, 2, 3))
    np.testing.assert_array_equal(image.dataobj[..., 0], image.dataobj[..., 1])
    assert np.loadtxt(tmp_path / f"{STEM}_dwi.bval").tolist() == [0] * 2 + [1000] * 6 + [3000] * 9
    assert json.loads((tmp_path / f"{STEM}_dwi.json").read_text())["Simulation"]["Geometry"] == "curved"

    scheme = [tmp_path / f"{STEM}_dwi.{extension}" for extension in ("bval", "bvec")]
    assert simulate(tmp_path, "--subject", "sub-02", "--scheme", *scheme) == 0
    np.testing.assert_allclose(np.loadtxt(tmp_path / "sub-02/dwi/sub-02_dwi.bvec"), np.loadtxt(scheme[1]), atol=1e-8)


def test_the_dataset_and_its_truth_are_valid_bids(tmp_path, require):
    validator = require("bids-validator-deno")
    assert simulate(tmp_path) == 0
    for folder in (tmp_path, tmp_path / "derivatives/truth"):
        result = subprocess.run([validator, folder], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout


@pytest.mark.parametrize("handedness", [1, -1])
def test_mrtrix_finds_the_true_fibres_in_the_files(tmp_path, require, handedness):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.2, 0.5, -0.3]).as_matrix() * [2 * handedness, 2, 2.5]
    phantom = make_phantom("curved", (12, 12, 4), affine=affine)
    files = write_phantom_dataset(tmp_path, phantom, even_scheme(20, 1000), snr=None)
    for program, *arguments in (
        ("dwi2tensor", files.dwi, "tensor.nii", "-fslgrad", f"{STEM}_dwi.bvec", f"{STEM}_dwi.bval"),
        ("tensor2metric", "tensor.nii", "-vector", "vector.mif"),
        ("mrconvert", "vector.mif", "vector.nii", "-strides", files.peaks),
    ):
        subprocess.run([require(program), *arguments, "-quiet", "-nthreads", "0"], cwd=tmp_path, check=True)
    found, true = (nib.load(path).get_fdata()[..., None, :] for path in (tmp_path / "vector.nii", files.peaks))
    assert score_peaks(found, true).summary()["nearest"] < 1


def test_kspace_is_made_from_a_phantom(tmp_path):
    assert simulate(tmp_path / "images", "--directions", 6) == 0
    assert main(["simulate", str(tmp_path / "raw"), "--kspace", str(tmp_path / "images"), "--coils", "2"]) == 0
    kspace = read_kspace(tmp_path / f"raw/sourcedata/{STEM}_dwi.h5")
    assert (tuple(kspace.shape), kspace.n_coils) == ((10, 12, 4), 2)


def test_other_data_are_never_replaced(tmp_path, capsys):
    (tmp_path / "dataset_description.json").write_text('{"Name": "A study"}')
    before = contents(tmp_path)
    assert simulate(tmp_path) == 64
    assert "new or empty folder" in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "flags",
    [
        "--geometry spiral",
        "--subject ../up",
        "--voxel-size 1 2",
        "--directions 6 6 --bvals 1 2 3",
        "--scheme a b --directions 6",
        "--response auto",
        "--snr 0",
        "--seed -1",
        "--coils 3",
        "--kspace elsewhere",
    ],
)
def test_bad_flags_write_nothing(tmp_path, flags):
    assert simulate(tmp_path / "out", *flags.split()) == 64
    assert not any(tmp_path.iterdir())
