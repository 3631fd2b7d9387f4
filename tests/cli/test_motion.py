import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from app_runs import angles, read_map, read_sidecar, run, scan_path
from moving_heads import SIGMA, moving_head, scan_head, still_head, write_head

from bids_sparsefod.io.bids.discovery import loose_scan
from bids_sparsefod.io.dwi.checking import check_scan
from bids_sparsefod.io.dwi.phase_encoding import read_encoding
from bids_sparsefod.io.files.tables import read_table
from bids_sparsefod.model.notes import is_note
from bids_sparsefod.pipeline.steps import align_scan, load_scan

COLUMNS = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
FLAGS = ("--method", "nnls", "--mask", "auto", "--response", "1.55e-3,0.35e-3")


def confounds(output, subject):
    rows = read_table(output / f"sub-{subject}/dwi/sub-{subject}_desc-confounds_timeseries.tsv")
    return {name: np.array([float(row[name].replace("n/a", "nan")) for row in rows]) for name in rows[0]}


def moved_by(output, subject):
    """Return the upper quartile of the angles from the still head's strong peaks."""
    still, found = (read_map(output, subject=each)[..., :3] for each in ("still", subject))
    strong = np.linalg.norm(still, axis=-1) > 0.6
    return np.percentile(angles(still[strong], found[strong]), 75)


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    root = tmp_path_factory.mktemp("heads")
    write_head(root, "still", still_head())
    write_head(root, "moving", moving_head(), PhaseEncodingDirection="j-")
    return root


@pytest.fixture(scope="module")
def output(dataset, tmp_path_factory):
    folder = tmp_path_factory.mktemp("aligned")
    assert run(dataset, folder, *FLAGS, "--export", "aligned") == 0
    assert run(dataset, folder, level="group") == 0
    return folder


def test_the_table_and_the_group_level_have_the_true_motion(output):
    table, walk = confounds(output, "moving"), moving_head().walk
    assert (
        np.sqrt(np.mean(np.square((np.column_stack([table[c] for c in COLUMNS]) - walk) * [1, 1, 1, 57, 57, 57]))) < 0.3
    )
    framewise = np.abs(np.diff(walk, axis=0)) @ [1, 1, 1, 50, 50, 50]
    np.testing.assert_allclose(table["framewise_displacement"], [np.nan, *framewise], atol=1)
    moving, still = read_table(output / "group_metrics.tsv")
    assert [float(moving[key]) for key in ("mean_fd", "max_fd")] == pytest.approx(
        [framewise.mean(), framewise.max()], 0.15
    )
    assert float(still["max_fd"]) < 1


def test_corrected_motion_is_a_note_and_leaves_the_noise_level_right(output):
    moving, still = (read_sidecar(output, subject=subject) for subject in ("moving", "still"))
    assert [each["Input"]["Motion"]["Outcome"] for each in (moving, still)] == ["corrected", "negligible"]
    assert moving["Input"]["Motion"]["PhaseEncodingFromSidecar"]
    assert all(map(is_note, moving["Warnings"]))
    assert moving["Calibration"]["NoiseSigma"] == pytest.approx(still["Calibration"]["NoiseSigma"], rel=0.05)
    assert moving["Calibration"]["NoiseSigma"] == pytest.approx(SIGMA, rel=0.15)


def test_the_report_and_the_methods_say_what_was_done_to_each_scan(output):
    moving, still = ((output / f"sub-{subject}.html").read_text() for subject in ("moving", "still"))
    for words in ("Before and after alignment", "resampled once"):
        assert (words in moving, words in still) == (True, False)
    assert "too small to need correction" in still


def test_kept_motion_is_warned_of_and_spoils_the_fibres(dataset, output, tmp_path):
    assert run(dataset, tmp_path, *FLAGS, "--keep-motion", "--no-report") == 0
    (warning,) = (text for text in read_sidecar(tmp_path, subject="moving")["Warnings"] if "--keep-motion" in text)
    assert not is_note(warning)
    assert "volumes 1, 2, 3" in warning
    np.testing.assert_array_equal(confounds(tmp_path, "moving")["rot_x"], confounds(output, "moving")["rot_x"])
    np.testing.assert_array_equal(read_map(tmp_path, subject="still"), read_map(output, subject="still"))
    assert moved_by(output, "moving") < 0.6 * moved_by(tmp_path, "moving")


def test_an_exported_scan_needs_no_more_aligning(dataset, output, tmp_path):
    stem = output / "sub-moving/dwi/sub-moving_desc-aligned_dwi"
    checked = check_scan(loose_scan(*(f"{stem}.{extension}" for extension in ("nii.gz", "bval", "bvec"))))
    assert align_scan(checked, tmp_path / "aligned.nii").motion.outcome == "negligible"
    assert 0.5 < angles(checked.acquisition.directions, moving_head().acquisition.directions)[1:].mean() < 5
    still = nib.load(output / "sub-still/dwi/sub-still_desc-aligned_dwi.nii.gz")
    np.testing.assert_array_equal(still.get_fdata(), nib.load(scan_path(dataset, "still")).get_fdata())


def test_the_parts_of_a_joined_scan_are_aligned_to_each_other(tmp_path):
    acquisition = still_head().acquisition.select(np.array([*range(7), 0, *range(7, 13)]))
    head = scan_head(acquisition, np.outer(np.arange(14) >= 7, [3, 0, -2, 0, 0.06, 0]))
    write_head(tmp_path / "in", "01", head, "_run-1", slice(7), MultipartID="a")
    write_head(tmp_path / "in", "01", head.changed(..., 1.3), "_run-2", slice(7, 14), MultipartID="a")
    assert run(tmp_path / "in", tmp_path / "out", *FLAGS, "--response-only") == 0
    np.testing.assert_allclose(confounds(tmp_path / "out", "01")["trans_x"], head.walk[:, 0], atol=0.3)


def test_what_left_the_field_of_view_is_predicted_or_left_out(tmp_path):
    def load(volumes, name):
        head = scan_head(still_head().acquisition, np.outer(np.isin(range(13), volumes), [0, 0, 7, 0, 0, 0]))
        files = loose_scan(*write_head(tmp_path, name, replace(head, data=head.data[:, :, :24])))
        return load_scan(align_scan(check_scan(files), tmp_path / f"{name}.nii"), mask)

    still = still_head().data[:, :, :24]
    mask = still[..., 1:].mean(axis=-1) > 200
    top = np.nonzero(mask)[2] >= 22
    few = load([4, 9], "few").scan
    assert few.mask.sum() == mask.sum()
    errors = (few.signal - still[mask])[top][:, [4, 9]]
    copied = still[:, :, 21][np.nonzero(mask)[:2]][top][:, [4, 9]] - still[mask][top][:, [4, 9]]
    assert errors.std() < 2.2 * SIGMA
    assert errors.std() < 0.7 * copied.std()
    most = load(range(3, 13), "most")
    np.testing.assert_array_equal(most.scan.mask[mask], ~top)
    assert any("out of the field of view" in text for text in most.warnings)


def test_a_dark_slice_is_repaired_after_resampling_has_spread_it(tmp_path):
    head = scan_head(still_head().acquisition, np.outer(np.arange(13) > 5, [0, 3, 1.3, 0, 0, 0]))
    mask, sums = still_head().data[..., 1:].mean(axis=-1) > 200, []
    for name, each in (("sound", head), ("dark", head.changed(np.s_[:, :, 18, 7], 0.3))):
        checked = align_scan(check_scan(loose_scan(*write_head(tmp_path, name, each))), tmp_path / f"{name}.nii")
        loaded = load_scan(checked, mask)
        sums.append(np.bincount(np.nonzero(mask)[2], loaded.scan.signal[:, 7])[14:23])
    assert loaded.estimates["Outliers"]["Counts"]["Slices"] == 2
    # The two slices that it lies between are predicted. The sinc's ringing stays in the next.
    np.testing.assert_allclose(sums[1][3:5], sums[0][3:5], rtol=0.03)
    np.testing.assert_allclose(sums[1], sums[0], rtol=0.15)


@pytest.mark.parametrize(
    ("top", "own", "expected"),
    [
        ({"PhaseEncodingDirection": "i"}, {}, (0, 1)),
        ({"PhaseEncodingDirection": "i"}, {"PhaseEncodingDirection": "j-"}, (1, -1)),
        ({}, {"PhaseEncodingAxis": "k"}, (2, 0)),
        ({}, {"PhaseEncodingDirection": ["AP"]}, (None, 0)),
    ],
)
def test_the_phase_encoding_is_inherited(tmp_path, top, own, expected):
    paths = write_head(tmp_path, "01", replace(still_head(), data=still_head().data[:2, :2, :2]), **own)
    (tmp_path / "dwi.json").write_text(json.dumps(top))
    encoding = read_encoding(paths[0])
    assert (encoding.axis, encoding.sign) == expected
