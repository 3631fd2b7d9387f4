"""The tree that the default command writes, and what other tools make of it."""

import json
import os
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from app_runs import (
    QUICK,
    angles,
    make_dataset,
    map_path,
    read_map,
    read_sidecar,
    run,
    scan_path,
    validator_errors,
    visible_files,
    watch_fits,
)

from bids_sparsefod import __version__
from bids_sparsefod.cli import app, tools

DEFAULT = {"method": "sparsefod"}


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return make_dataset(tmp_path_factory.mktemp("tree") / "étude [1]", shape=(20, 20, 10), geometry="mixed", head=0.8)


@pytest.fixture(scope="module")
def output(dataset):
    before = {name: (dataset / name).read_bytes() for name in visible_files(dataset)}
    folder = dataset.parent / "résultats [1]"
    assert app.main([str(dataset), str(folder), "participant"]) == 0
    assert before == {name: (dataset / name).read_bytes() for name in visible_files(dataset)}
    return folder


def test_the_files_are_the_documented_ones(output):
    params = ("density", "fa", "fod", "fractions", "md", "nfibers", "peaks", "residual")
    stems = [*(f"model-sparsefod_param-{param}_dwimap" for param in params), "desc-brain_mask"]
    expected = {f"sub-01/dwi/sub-01_{stem}{extension}" for stem in stems for extension in (".json", ".nii.gz")}
    expected |= {"dataset_description.json", "sub-01.html", "logs/CITATION.md", "logs/CITATION.bib"}
    expected |= {"logs/sub-01/sub-01_model-sparsefod.json", "sub-01/figures/sub-01_model-sparsefod_figures.json"}
    expected |= {f"sub-01/dwi/sub-01_desc-confounds_timeseries{extension}" for extension in (".json", ".tsv")}
    optional = ("param-uncertainty", "param-converged")
    assert {name for name in visible_files(output) if not any(part in name for part in optional)} == expected


def test_the_images_agree_with_each_other(output):
    mask = nib.load(output / "sub-01/dwi/sub-01_desc-brain_mask.nii.gz").get_fdata() > 0
    lengths = np.linalg.norm(read_map(output, **DEFAULT).reshape(*mask.shape, -1, 3), axis=-1)
    fractions = read_map(output, "fractions", **DEFAULT)
    assert 0.1 < mask.mean() < 0.7
    assert not lengths[~mask].any()
    assert (np.diff(lengths, axis=-1) <= 1e-6).all()
    np.testing.assert_array_equal(read_map(output, "nfibers", **DEFAULT), (lengths > 0).sum(axis=-1))
    np.testing.assert_allclose(fractions[mask].sum(axis=-1), 1, atol=1e-4)
    assert (lengths.sum(axis=-1) <= fractions[..., 0] + 1e-4).all()


def test_sidecars_say_what_was_done(output, dataset):
    peaks, fod = (read_sidecar(output, param, **DEFAULT) for param in ("peaks", "fod"))
    assert peaks["OrientationEncoding"] == {"Type": "3vector", "EncodingAxis": 3, "Reference": "xyz", "FillValue": 0}
    assert fod["OrientationEncoding"]["SphericalHarmonicBasis"] == "mrtrix3"
    assert fod["OrientationEncoding"]["SphericalHarmonicDegree"] == 8
    assert (peaks["FormatVersion"], peaks["SoftwareVersion"], peaks["Model"]["Name"]) == (1, __version__, "sparsefod")
    assert peaks["Input"]["Mask"] == "computed"
    assert peaks["Input"]["Shells"] == [{"BValue": 2000, "Directions": 20}]
    assert peaks["Calibration"]["NoiseSigma"] == pytest.approx(1000 / 30, rel=0.5)
    description = json.loads((output / "dataset_description.json").read_text())
    assert description["GeneratedBy"] == [{"Name": "bids-sparsefod", "Version": __version__}]
    assert description["DatasetLinks"] == {"source": dataset.as_uri()}
    assert peaks["Sources"] == [f"bids:source:sub-01/dwi/sub-01_dwi{end}" for end in (".nii.gz", ".bval", ".bvec")]


def test_sh2peaks_finds_our_first_peak(output, tmp_path, require):
    white = read_map(output, "fractions", **DEFAULT)[..., 0] > 0.6
    nib.save(nib.Nifti1Image(white.astype(np.uint8), nib.load(map_path(output, **DEFAULT)).affine), tmp_path / "m.nii")
    shutil.copy(map_path(output, "fod", **DEFAULT), tmp_path / "fod.nii.gz")  # Brackets are MRtrix3's number ranges.
    command = [require("sh2peaks"), "fod.nii.gz", "peaks.nii", "-num", "1", "-mask", "m.nii", "-quiet"]
    subprocess.run(command, cwd=tmp_path, check=True)
    theirs = np.nan_to_num(nib.load(tmp_path / "peaks.nii").get_fdata())
    assert white.sum() > 100
    assert np.median(angles(theirs[white], read_map(output, **DEFAULT)[white][:, :3])) < 3


def test_tckgen_with_its_defaults_follows_the_true_bundles(output, dataset, tmp_path, require):
    shutil.copy(map_path(output, "fod", **DEFAULT), tmp_path / "fod.nii.gz")
    shutil.copy(output / "sub-01/dwi/sub-01_desc-brain_mask.nii.gz", tmp_path / "mask.nii.gz")
    command = ["fod.nii.gz", "tracks.tck", "-seed_image", "mask.nii.gz", "-select", "200", "-nthreads", "0", "-quiet"]
    subprocess.run([require("tckgen"), *command], cwd=tmp_path, check=True, env={**os.environ, "MRTRIX_RNG_SEED": "1"})
    streamlines = nib.streamlines.load(tmp_path / "tracks.tck").streamlines
    truth = nib.load(next((dataset / "derivatives").rglob("*param-peaks_dwimap.nii.gz")))
    steps = np.concatenate([np.diff(line, axis=0) for line in streamlines])
    points = np.concatenate([line[:-1] for line in streamlines])
    voxels = np.rint(nib.affines.apply_affine(np.linalg.inv(truth.affine), points)).astype(int)
    fibres = truth.get_fdata()[tuple(np.clip(voxels, 0, np.subtract(truth.shape[:3], 1)).T)].reshape(len(steps), -1, 3)
    assert len(streamlines) == 200
    assert np.mean(fibres.any(axis=(1, 2))) > 0.75
    assert np.median(angles(fibres, steps[:, None]).min(axis=1)) < 20


def test_pybids_indexes_the_tree(output):
    from bids import BIDSLayout

    layout = BIDSLayout(output, validate=False, is_derivative=True)
    assert len(layout.get(subject="01", suffix="dwimap", model="sparsefod", extension=".nii.gz")) >= 5
    (mask,) = layout.get(suffix="mask", desc="brain", extension=".nii.gz")
    assert mask.get_metadata()["Type"] == "Brain"


def test_every_kind_of_output_passes_the_validator(tmp_path, require):
    dataset, output = make_dataset(tmp_path / "in"), tmp_path / "out"
    for path in list((dataset / "sub-01/dwi").iterdir()):
        shutil.copy(path, path.with_name(path.name.replace("_dwi", "_space-ACPC_res-2_desc-preproc_dwi")))
    extras = ["--undersample", 16, "--export", "fixels", "dyads", "pam5", "-d", dataset / "derivatives/truth"]
    assert run(dataset, output, "--response-only") == 0
    assert run(dataset, output, "--method", "nnls", "srl2", "--resample-to", 30, "--write-graph", *extras) == 0
    assert run(dataset, output, level="group") == 0
    written = " ".join(visible_files(output))
    for part in ("desc-srl2_dwi.bvec", "evaluation", "undersampling", "fixels", "group_response.json", "graph.dot"):
        assert part in written
    assert nib.load(output / "sub-01/dwi/sub-01_desc-srl2_dwi.nii.gz").shape[3] == 31
    assert validator_errors(require("bids-validator-deno"), output) == []


def test_scans_that_differ_only_in_desc_share_no_output(tmp_path):
    dataset, output = make_dataset(tmp_path / "in"), tmp_path / "out"
    for path in list((dataset / "sub-01/dwi").iterdir()):
        shutil.copy(path, path.with_name(path.name.replace("_dwi", "_desc-denoised_dwi")))
        shutil.copy(path, path.with_name(path.name.replace("_dwi", "_acq-b_desc-preproc_dwi")))
    assert run(dataset, output, "--method", "shl2", "--no-report") == 0
    records = [json.loads(path.read_text()) for path in output.glob("logs/sub-01/*.json")]
    names = [name for record in records for name in record["outputs"]]
    assert len(records) == 3
    assert len(set(names)) == len(names)
    masks = {name.removeprefix("sub-01/dwi/sub-01_") for name in names if name.endswith("mask.json")}
    assert masks == {"desc-brain_mask.json", "desc-denoisedBrain_mask.json", "acq-b_desc-brain_mask.json"}


def test_warnings_reach_the_log_and_the_sidecar(tmp_path, capsys):
    dataset, output = make_dataset(tmp_path / "in"), tmp_path / "out"
    image = nib.load(scan_path(dataset))
    signal = image.get_fdata()
    signal[2, 3, 1, 5] = np.nan
    nib.save(nib.Nifti1Image(signal.astype(np.float32), image.affine), scan_path(dataset))
    assert run(dataset, output, "--method", "mp", "nnls", "--max-steps", 1, "--no-report") == 0
    log, sidecar = capsys.readouterr().err, read_sidecar(output, method="mp")
    for words in ("Susceptibility distortion", "NaN", "did not converge"):
        (warning,) = (text for text in sidecar["Warnings"] if words in text)
        assert log.count(warning) == 1
    assert "\x1b" not in log
    assert "\r" not in log
    assert sidecar["Model"]["Parameters"]["MaxSteps"] == 1
    unconverged = (read_map(output, "converged", method="mp") == 0).sum() - (400 - sidecar["Input"]["MaskVoxels"])
    assert sidecar["Estimates"]["VoxelsNotConverged"] == unconverged > 0
    assert all(np.isfinite(nib.load(path).get_fdata()).all() for path in output.rglob("*.nii.gz"))


def test_a_pooled_response_is_used_by_the_next_run(tmp_path, monkeypatch):
    dataset, output = make_dataset(tmp_path / "in", ("01", "02")), tmp_path / "out"
    fits = watch_fits(monkeypatch)
    assert run(dataset, output, *QUICK, "--response-only") == 0
    assert not fits
    assert run(dataset, output, level="group") == 0
    assert run(dataset, output, *QUICK, "--response", output / "group_response.json") == 0
    own = [json.loads(path.read_text())["AxialDiffusivity"] for path in output.glob("sub-*/dwi/*_response.json")]
    for subject in ("01", "02"):
        assert read_sidecar(output, subject=subject)["Calibration"]["Response"]["Axial"] == pytest.approx(np.mean(own))


def test_a_dataset_of_nothing_but_kspace(tmp_path, capsys):
    images, dataset, output = (
        make_dataset(tmp_path / "images", shape=(16, 16, 1), directions=6),
        tmp_path / "in",
        tmp_path / "out",
    )
    assert tools.main(["simulate", str(dataset), "--kspace", str(images)]) == 0
    assert run(dataset, output) == 18
    assert "--method mbjsc" in capsys.readouterr().err
    assert run(dataset, output, "--method", "mb", "--participant-label", "01") == 0
    assert read_map(output, "tensor", method="mb").shape == (16, 16, 1, 6)
    assert read_sidecar(output, "fa", method="mb")["Sources"] == ["bids:source:sourcedata/sub-01/dwi/sub-01_dwi.h5"]
    assert run(dataset, output, level="group") == 0

    shutil.copytree(images / "sub-01", dataset / "sub-01")
    assert run(dataset, tmp_path / "both", "--method", "mb", "nnls", "--no-report") == 0
    masks = {path.name for path in (tmp_path / "both").rglob("*_mask.nii.gz")}
    assert masks == {"sub-01_desc-brain_mask.nii.gz", "sub-01_desc-kspaceBrain_mask.nii.gz"}


def test_loose_files_give_the_apps_result(tmp_path, monkeypatch, capsys):
    dataset = make_dataset(tmp_path / "in", ("01", "02"))
    assert run(dataset, tmp_path / "app", *QUICK, "--participant-label", "01") == 0
    monkeypatch.chdir(tmp_path)

    def fit(subject, *flags):
        (tmp_path / subject).mkdir(exist_ok=True)
        ends = (".nii.gz", ".bval", ".bvec")
        paths = [shutil.copy(scan_path(dataset, subject, end), f"{subject}/my scan{end}") for end in ends]
        return tools.main(["fit", *paths, "loose", "--method", "nnls", "--mask", "none", *flags])

    assert fit("01") == 0
    assert f"Report: {tmp_path}/loose/sub-myscan.html" in capsys.readouterr().out
    assert (tmp_path / "loose/sub-myscan.html").is_file()
    peaks = tmp_path / "loose/my scan_model-nnls_param-peaks_dwimap.nii.gz"
    assert peaks.read_bytes() == map_path(tmp_path / "app").read_bytes()
    assert fit("02") == 64  # It would replace the results of another scan.
    assert peaks.read_bytes() == map_path(tmp_path / "app").read_bytes()
