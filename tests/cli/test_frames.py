"""Fibres come out of the command in world axes, however the image is stored. MRtrix3 writes the gradient files."""

import subprocess

import nibabel as nib
import numpy as np
import pytest
from app_runs import QUICK, angles, read_map, run, scan_path
from scipy.spatial.transform import Rotation

from bids_sparsefod.evaluation.schemes import even_scheme

SHAPE = (7, 6, 5)
FIBRE = np.array([0.5, 0.3, 0.81]) / np.linalg.norm([0.5, 0.3, 0.81])  # Every flip and swap moves it by 15 degrees.
TILT = Rotation.from_euler("xyz", [20, -15, 25], degrees=True).as_matrix()
SAGITTAL = np.array([[0, 0, 1], [-1, 0, 0], [0, 1, 0]])
GRIDS = {
    "positive determinant": np.diag([2, 2, 2]),
    "negative determinant": np.diag([-2, 2, 2]),
    "LPS": np.diag([-2, -2, 2]),
    "permuted, negative": SAGITTAL * 2,
    "permuted, positive": SAGITTAL * [2, 2, -2],
    "oblique, positive": TILT * 2,
    "oblique, negative, permuted and anisotropic": TILT @ SAGITTAL * [1.5, 2, 3.5],
}


def write_with_mrtrix(dataset, axes, mrinfo):
    """Write one straight bundle along FIBRE, leaving the .bvec to MRtrix3."""
    scheme = even_scheme(24, 1500.0)
    signal = 1000 * np.exp(-scheme.bvals * (0.3e-3 + 1.4e-3 * (scheme.directions @ FIBRE) ** 2))
    noisy = np.abs(signal + np.random.default_rng(0).normal(0, 10, (*SHAPE, len(scheme))))
    image = scan_path(dataset)
    image.parent.mkdir(parents=True)
    nib.save(nib.Nifti1Image(noisy.astype(np.float32), nib.affines.from_matvec(axes * 1.0, [10, -20, 5])), image)
    np.savetxt(dataset / "world.b", np.column_stack([scheme.directions, scheme.bvals]))
    tables = [scan_path(dataset, extension=extension) for extension in (".bvec", ".bval")]
    subprocess.run([mrinfo, image, "-grad", dataset / "world.b", "-export_grad_fsl", *tables], check=True)
    (dataset / "dataset_description.json").write_text('{"Name": "one bundle", "BIDSVersion": "1.10.0"}')
    return image, tables


@pytest.mark.parametrize("grid", GRIDS)
def test_peaks_and_fod_are_in_world_axes(grid, tmp_path, require):
    image, tables = write_with_mrtrix(tmp_path / "in", GRIDS[grid], require("mrinfo"))
    output = tmp_path / "out"
    assert run(tmp_path / "in", output, *QUICK) == 0

    peaks = read_map(output)[..., :3]
    assert np.percentile(angles(peaks, FIBRE), 95) < 4
    written = nib.load(next(output.rglob("*param-peaks_dwimap.nii.gz")))
    assert written.shape[:3] == SHAPE
    np.testing.assert_allclose(written.affine, nib.load(image).affine, atol=1e-5)

    fod = next(output.rglob("*param-fod_dwimap.nii.gz"))
    for command in (
        [require("dwi2tensor"), image, "tensor.mif", "-fslgrad", *tables],
        [require("tensor2metric"), "tensor.mif", "-vector", "v1.nii"],
        [require("sh2peaks"), fod, "fod_peaks.nii", "-num", "1"],
    ):
        subprocess.run([*command, "-quiet", "-nthreads", "0"], cwd=tmp_path, check=True)
    for name in ("v1.nii", "fod_peaks.nii"):
        assert np.median(angles(nib.load(tmp_path / name).get_fdata(), FIBRE)) < 3


def test_the_wrong_convention_mirrors_the_fibres_and_the_fix_undoes_it(tmp_path, require):
    write_with_mrtrix(tmp_path / "in", GRIDS["positive determinant"], require("mrinfo"))
    assert run(tmp_path / "in", tmp_path / "out", *QUICK, "--bvec-convention", "voxel") == 0
    assert np.median(angles(read_map(tmp_path / "out")[..., :3], FIBRE * [-1, 1, 1])) < 3
    assert run(tmp_path / "in", tmp_path / "out", *QUICK, "--bvec-convention", "voxel", "--bvec-fix", "flip-x") == 0
    assert np.median(angles(read_map(tmp_path / "out")[..., :3], FIBRE)) < 3
