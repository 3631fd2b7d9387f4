"""Distorted heads through the commands, against the same head with no distortion."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from app_runs import read_map, read_sidecar, run, validator_errors
from distorted_heads import (
    BRAIN,
    MIDDLE,
    READOUT,
    TRUE_HERTZ,
    b0,
    distorted_head,
    error_in_voxels,
    hertz,
    keys,
    positions,
    scan_distorted,
    undistorted_head,
    write_map,
)
from moving_heads import AFFINE, SIGMA, VOXEL, scan_head, still_head, write_head
from nibabel.affines import from_matvec
from scan_files import AFFINES, Scan, write_description, write_image
from scipy.spatial.transform import Rotation

from bids_sparsefod.cli import tools
from bids_sparsefod.io.bids.discovery import find_scans
from bids_sparsefod.io.dwi.checking import check_scan
from bids_sparsefod.io.dwi.gradients import read_gradients
from bids_sparsefod.io.files.tables import read_table
from bids_sparsefod.model.notes import is_note
from bids_sparsefod.pipeline.steps import align_scan, estimate_field, find_mask, load_scan
from bids_sparsefod.preparation.calibration.noise import choose_noise
from bids_sparsefod.solvers.kernels.compute import SERIAL

FLAGS = ("--method", "nnls", "--mask", "auto", "--response", "1.55e-3,0.35e-3")
SHIFTED = BRAIN & (np.abs(TRUE_HERTZ) * READOUT > 0.7)
ACQUISITION = {"RepetitionTime": 3.5, "EchoTime": 0.08, "SliceTiming": [0, 1], "B0FieldSource": "pair"}


def misfit(volumes, order=slice(None)):
    """Return the error in units of the noise, where the tissue was shifted most. Two noisy scans differ by 1.4."""
    return float((volumes - undistorted_head().data[..., order])[SHIFTED].std() / SIGMA)


def aligned(output, extension=".nii.gz"):
    return output / f"sub-01/dwi/sub-01_desc-aligned_dwi{extension}"


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    root = tmp_path_factory.mktemp("distorted")
    write_head(root, "01", distorted_head(), **keys(**ACQUISITION))
    write_map(root / "sub-01/fmap", "sub-01_dir-PA_epi", b0("j"), **keys("j", B0FieldIdentifier="pair"))
    return root


@pytest.fixture(scope="module")
def output(dataset, tmp_path_factory):
    folder = tmp_path_factory.mktemp("corrected")
    assert run(dataset, folder, *FLAGS, "--export", "aligned") == 0
    assert run(dataset, folder, level="group") == 0
    return folder


def test_the_scan_is_corrected_and_the_field_is_written_in_hertz(output, require):
    assert misfit(nib.load(aligned(output)).get_fdata()) < 2 < 0.5 * misfit(distorted_head().data)
    field = output / "sub-01/fmap/sub-01_desc-preproc_fieldmap"
    assert error_in_voxels(nib.load(f"{field}.nii.gz").get_fdata()) < 0.08
    assert json.loads(field.with_suffix(".json").read_text())["Units"] == "Hz"
    assert validator_errors(require("bids-validator-deno"), output) == []


def test_the_sidecar_the_report_and_the_group_table_say_what_was_done(output):
    sidecar, page = read_sidecar(output), (output / "sub-01.html").read_text()
    assert all(map(is_note, sidecar["Warnings"]))
    assert "bids:source:sub-01/fmap/sub-01_dir-PA_epi.nii.gz" in sidecar["Sources"]
    assert "Before and after distortion correction" in page
    assert "opposite phase encoding" in (output / "logs/CITATION.md").read_text()
    (row,) = read_table(output / "group_metrics.tsv")
    assert float(row["max_shift"]) == pytest.approx(TRUE_HERTZ[BRAIN].max() * READOUT * VOXEL, rel=0.1)


def test_the_export_keeps_the_keys_that_still_hold(output):
    sidecar, header = json.loads(aligned(output, ".json").read_text()), nib.load(aligned(output)).header
    assert sidecar.keys() & ACQUISITION.keys() == {"RepetitionTime", "EchoTime"}
    assert (header.get_zooms()[3], header.get_xyzt_units()) == (3.5, ("mm", "sec"))


def test_loose_files_give_the_same_and_an_export_is_not_corrected_again(dataset, output, tmp_path):
    def fit(stem, folder, *flags):
        files = [f"{stem}{extension}" for extension in (".nii.gz", ".bval", ".bvec")]
        epi = dataset / "sub-01/fmap/sub-01_dir-PA_epi.nii.gz"
        assert tools.main(["fit", *files, str(folder), *FLAGS, "--no-report", *flags, "--fieldmap", str(epi)]) == 0

    fit(dataset / "sub-01/dwi/sub-01_dwi", tmp_path / "dwi")
    peaks = nib.load(tmp_path / "dwi/sub-01_model-nnls_param-peaks_dwimap.nii.gz").get_fdata()
    np.testing.assert_array_equal(peaks, read_map(output))
    assert (tmp_path / "dwi/sub-01_desc-preproc_fieldmap.nii.gz").exists()
    for extension in (".nii.gz", ".bval", ".bvec", ".json"):
        shutil.copy(aligned(output, extension), tmp_path / f"scan{extension}")
    fit(tmp_path / "scan", tmp_path / "again", "--response-only")
    assert "not corrected twice" in (tmp_path / "again/scan_response.json").read_text()


def test_kept_distortion_is_warned_of_and_its_field_is_removed(dataset, output, tmp_path):
    folder = shutil.copytree(output, tmp_path / "out")
    assert run(dataset, folder, *FLAGS, "--keep-distortion", "--export", "aligned") == 0
    np.testing.assert_array_equal(nib.load(aligned(folder)).get_fdata(), distorted_head().data)
    page = (folder / "sub-01.html").read_text()
    assert "Check before use" in page
    assert "sub-01_dir-PA_epi.nii.gz was not used: --keep-distortion" in page
    assert not (folder / "sub-01/fmap").exists()


def test_a_changed_field_map_is_noticed_and_a_damaged_one_named(dataset, output, tmp_path):
    root, folder = shutil.copytree(dataset, tmp_path / "in"), shutil.copytree(output, tmp_path / "out")
    epi = root / "sub-01/fmap/sub-01_dir-PA_epi.nii.gz"
    epi.write_bytes(epi.read_bytes()[:5000])
    assert run(root, folder, *FLAGS) == 0
    assert any("was not used" in text and "truncated" in text for text in read_sidecar(folder)["Warnings"])


def test_a_mask_moves_with_the_b0_and_the_noise_follows_the_stretch(dataset, tmp_path):
    points = positions()
    for _ in range(25):  # where each acquired voxel's tissue belongs
        points = positions() + np.multiply.outer(hertz(points) * READOUT * VOXEL, [0, 1, 0])
    drawn, true = (np.linalg.norm(each / [45, 52, 40], axis=-1) < 1 for each in (points, positions()))
    (files,) = find_scans(dataset).scans
    checked = estimate_field(check_scan(files, mask=write_image(drawn, AFFINE, tmp_path / "mask.nii")))
    checked = align_scan(checked, tmp_path / "aligned.nii")
    assert np.count_nonzero(find_mask(checked) != true) < 0.6 * np.count_nonzero(drawn != true)

    scan = load_scan(checked, BRAIN).scan
    stretch = (1 - np.gradient(TRUE_HERTZ, axis=1) * READOUT)[scan.mask]
    for level, tolerance in ((SIGMA, 0.05), (None, 0.15)):
        noise = choose_noise(scan, level, SERIAL)[0]
        for where in (stretch < 0.8, stretch > 1.2):
            assert np.median((noise.sigma * noise.profile / stretch)[where]) == pytest.approx(SIGMA, rel=tolerance)


@pytest.mark.parametrize("grid_follows", [False, True])
def test_joined_runs_may_differ_in_polarity_gain_pose_and_grid(grid_follows, tmp_path):
    pose, halves = np.array([4, 0, -2, 0, 0.06, 0.05]) * (1 + 1.5 * grid_follows), ([*range(7)], [0, *range(7, 13)])
    turn = Rotation.from_rotvec(pose[3:]).as_matrix()
    moved = from_matvec(turn, pose[:3] + MIDDLE - turn @ MIDDLE) if grid_follows else from_matvec(np.eye(3), [1, 2, 0])
    second = (
        scan_distorted("j", halves[1], pose, moved @ AFFINE, seed=4).changed(..., 1.03).stored((1, 0, 2), (1, 1, 1))
    )
    write_head(tmp_path / "in", "01", distorted_head(), "_dir-AP", halves[0], **keys())
    write_head(tmp_path / "in", "01", second, "_dir-PA", **keys("i"))
    assert run(tmp_path / "in", tmp_path / "out", *FLAGS, "--no-report", "--join-runs", "--export", "aligned") == 0

    # This head's fibres form no bundles, so the check of the table has nothing to go by.
    warnings = [text for text in read_sidecar(tmp_path / "out")["Warnings"] if "gradient table" not in text]
    assert ["moved too far" in text for text in warnings if not is_note(text)] == [True] * grid_follows
    assert "PhaseEncodingDirection" not in json.loads(aligned(tmp_path / "out", ".json").read_text())
    volumes = nib.load(aligned(tmp_path / "out")).get_fdata()
    assert misfit(volumes[..., 7:8], [0]) < 0.35 * misfit(distorted_head().data[..., :1], [0])
    assert np.median(volumes[BRAIN][:, 7] / volumes[BRAIN][:, 0].clip(1)) == pytest.approx(1, abs=0.01)
    table = read_gradients(*(aligned(tmp_path / "out", end) for end in (".bval", ".bvec")), AFFINE).acquisition
    np.testing.assert_allclose(table.directions[8:], still_head().acquisition.directions[7:] @ turn, atol=0.015)


def test_each_part_has_its_own_eddy_currents(tmp_path):
    for label, eddy in (("a", 0.03), ("b", -0.015)):
        head = scan_head(still_head().acquisition, np.zeros((13, 6)), eddy=eddy)
        write_head(tmp_path, "01", head, f"_run-{ord(label)}", MultipartID="a", PhaseEncodingDirection="j")
    motion = align_scan(check_scan(find_scans(tmp_path).scans[0]), tmp_path / "aligned.nii").motion
    expected = np.multiply.outer([0.03, -0.015], still_head().acquisition.directions).reshape(-1, 3) + np.eye(3)[1]
    np.testing.assert_allclose(motion.transforms[:, 1, :3], expected, atol=0.006)


def test_the_part_whose_table_is_mirrored_is_named(tmp_path):
    scan = Scan.of_bundles(AFFINES["LAS"])
    for run_number, part in enumerate((scan, scan.but(directions=scan.directions * [1, 1, -1])), 1):
        part.write(
            write_description(tmp_path) / f"sub-01/dwi/sub-01_run-{run_number}_dwi", sidecar={"MultipartID": "a"}
        )
    loaded = load_scan(check_scan(find_scans(tmp_path).scans[0], mask="none"))
    (warning,) = (text for text in loaded.warnings if not is_note(text))
    assert warning.startswith("In sub-01_run-2_dwi.nii.gz")
    assert "flip-z" in warning
