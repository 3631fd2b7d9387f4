import json
import subprocess

import nibabel as nib
import numpy as np
import pytest
from kspace_files import BVALS, DIRECTIONS, OBLIQUE, Scan, anatomy, truth, weighted_images, write_gradient_files
from scanner_files import Protocol

from bids_sparsefod.cli import app, tools

PARAMS = ("tensor", "fa", "md", "v1", "s0")


def describe(dataset):
    dataset.mkdir(exist_ok=True)
    (dataset / "dataset_description.json").write_text('{"Name": "test", "BIDSVersion": "1.10.0"}')
    return dataset


def run_app(dataset, output, *flags):
    return app.main([str(dataset), str(output), "participant", "--nprocs", "1", *flags])


def image_path(output, param, method="mbjsc"):
    (path,) = output.rglob(f"*_model-{method}_param-{param}_dwimap.nii.gz")
    return path


def sidecar(path):
    return json.loads(path.with_name(path.name.replace(".nii.gz", ".json")).read_text())


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """The app's results for a dataset that holds only an oblique, interleaved, oversampled, two-coil stack."""
    folder = tmp_path_factory.mktemp("kspace")
    scan = Scan(encoded=(36, 15), heights=(0, -1, 1), coils=2, sigma=0.1)
    scan.write(describe(folder / "bids") / "sourcedata/sub-01/ses-a/dwi/sub-01_ses-a_acq-x_dwi.mrd")
    assert run_app(folder / "bids", folder / "out", "--method", "mbjsc") == 0
    return folder / "out"


def test_outputs_are_named_after_the_source_and_described(output):
    stem = output / "sub-01/ses-a/dwi/sub-01_ses-a_acq-x"
    expected = [f"{stem}_model-mbjsc_param-{param}_dwimap.nii.gz" for param in PARAMS]
    assert {str(path) for path in output.rglob("*.nii.gz")} == {*expected, f"{stem}_desc-brain_mask.nii.gz"}
    described = sidecar(image_path(output, "tensor"))
    assert described["OrientationEncoding"] == {"Type": "scalar", "EncodingAxis": 3, "Reference": "xyz"}
    assert described["VolumeLabels"] == ["xx", "yy", "zz", "xy", "xz", "yz"]  # not the order of BEP016's "tensor"
    assert described["Sources"] == ["bids:source:sourcedata/sub-01/ses-a/dwi/sub-01_ses-a_acq-x_dwi.mrd"]
    assert described["Estimates"]["NoiseSigma"] == pytest.approx(0.1, rel=0.2)
    assert "Sampling mask" in (output / "sub-01.html").read_text()


def test_mrtrix_reads_the_true_world_directions_from_the_tensor(output, require, tmp_path):
    paths = {param: tmp_path / f"{param}.nii" for param in ("fa", "md", "v1")}
    flags = ["-fa", paths["fa"], "-adc", paths["md"], "-vector", paths["v1"], "-modulate", "none", "-quiet"]
    subprocess.run([require("tensor2metric"), image_path(output, "tensor"), *flags], check=True)
    theirs = {param: nib.as_closest_canonical(nib.load(path)) for param, path in paths.items()}
    ours = {param: nib.as_closest_canonical(nib.load(image_path(output, param))).get_fdata() for param in paths}
    s0, tensors = truth(theirs["fa"].shape, theirs["fa"].affine)
    inside = s0 > 0
    true_axes = np.linalg.eigh(tensors[inside][:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]])[1][..., -1]

    for v1 in (theirs["v1"].get_fdata(), ours["v1"]):
        assert np.abs(np.sum(v1[inside] * true_axes, axis=-1)).min() > np.cos(np.radians(1))
    for param in ("fa", "md"):
        np.testing.assert_allclose(ours[param][inside], theirs[param].get_fdata()[inside], rtol=1e-4)


def test_an_unsupported_file_exits_as_bad_data(tmp_path, capsys):
    Scan(n_volumes=5).write(describe(tmp_path / "bids") / "sourcedata/sub-01/dwi/sub-01_dwi.h5")
    assert run_app(tmp_path / "bids", tmp_path / "out", "--method", "mb") == 65
    message = capsys.readouterr().err
    assert "sub-01_dwi.h5" in message
    assert "4 distinct gradient directions" in message
    assert not list(tmp_path.rglob("*.nii.gz"))


def test_simulate_fit_and_evaluate_an_oblique_scan(tmp_path, capsys):
    affine = np.eye(4)
    affine[:3, :3] = OBLIQUE.T
    affine[:3, 3] = [-12, 30, 21] - OBLIQUE.T @ [15, 16, 1]
    s0, matrices = anatomy(nib.affines.apply_affine(affine, np.moveaxis(np.indices((30, 33, 2)), 0, -1)))
    dwi = describe(tmp_path / "images") / "sub-01/dwi/sub-01_dwi.nii"
    dwi.parent.mkdir(parents=True)
    nib.save(nib.Nifti1Image(weighted_images(s0, matrices).astype(np.float32), affine), dwi)
    write_gradient_files(dwi, BVALS, DIRECTIONS @ OBLIQUE.T * [-1, 1, 1])

    for name, method, acceleration in (("full", "mb", "1"), ("half", "mbjsc", "2")):
        simulate = ["simulate", str(tmp_path / name), "--kspace", str(tmp_path / "images"), "--coils", "2"]
        assert tools.main([*simulate, "-R", acceleration]) == 0
        flags = ["--method", method, "--mask", "none", "--no-report"]
        assert run_app(tmp_path / name, tmp_path / f"{name}-out", *flags) == 0
    full, half = image_path(tmp_path / "full-out", "tensor", "mb"), image_path(tmp_path / "half-out", "tensor")
    np.testing.assert_allclose(nib.load(full).affine, affine, atol=1e-4)
    np.testing.assert_allclose(nib.load(full).get_fdata()[s0 > 0], truth(s0.shape, affine)[1][s0 > 0], atol=1e-6)
    assert sidecar(half)["Input"]["MaskVoxels"] == s0.size

    assert (
        tools.main(["simulate", str(tmp_path / "epi"), "--kspace", str(tmp_path / "images"), "--layout", "clinical"])
        == 0
    )
    assert run_app(tmp_path / "epi", tmp_path / "epi-out", *flags) == 0
    clinical = nib.load(image_path(tmp_path / "epi-out", "tensor"))
    np.testing.assert_allclose(clinical.affine, affine, atol=1e-4)
    assert np.std((clinical.get_fdata() - truth(s0.shape, affine)[1])[s0 > 0]) < 2e-5

    nib.save(nib.Nifti1Image((s0 > 0).astype(np.uint8), affine), tmp_path / "mask.nii")
    capsys.readouterr()
    assert tools.main(["evaluate", str(half), str(full), "--mask", str(tmp_path / "mask.nii"), "--json"]) == 0
    scores = json.loads(capsys.readouterr().out)
    maps = image_path(tmp_path / "half-out", "fa"), image_path(tmp_path / "full-out", "fa", "mb")
    difference = np.subtract(*(nib.load(path).get_fdata()[s0 > 0] for path in maps))
    assert scores["fa_rmse"] == pytest.approx(np.sqrt(np.mean(difference**2)), rel=1e-3)
    assert 0 < scores["fa_rmse"] < 0.03
    assert tools.main(["evaluate", str(maps[0]), str(image_path(tmp_path / "full-out", "md", "mb"))]) == 64


def test_the_sidecar_records_the_vendors_convention(output, tmp_path):
    folder = describe(tmp_path / "bids") / "sourcedata/sub-01/dwi"
    folder.mkdir(parents=True)
    Protocol(coils=2, vendor="SIEMENS").write(folder / "sub-01_dwi.h5")
    assert run_app(tmp_path / "bids", tmp_path / "out", "--method", "mbjsc", "--no-report") == 0
    facts = [sidecar(image_path(each, "tensor"))["Input"] for each in (tmp_path / "out", output)]
    assert [(each["SystemVendor"], each["SamplesConjugated"]) for each in facts] == [("SIEMENS", True), (None, False)]
