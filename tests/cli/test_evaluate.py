import json

import nibabel as nib
import numpy as np
import pytest

from bids_sparsefod.cli.tools import main
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.io.bids.phantoms import write_phantom_dataset

AFFINE = np.diag([2.0, 2.0, 2.0, 1.0])


def save(values, path, affine=AFFINE):
    nib.save(nib.Nifti1Image(np.float32(values), affine), path)
    return str(path)


@pytest.fixture
def pair(tmp_path):
    """Four voxels along x: 10 degrees off; right, with a weak extra peak; missed; and with no reference."""
    estimate, reference = np.full((4, 1, 1, 9), np.nan), np.zeros((4, 1, 1, 3))
    reference[:3, ..., 0] = 1
    estimate[0, 0, 0, 3:6] = [-np.cos(np.radians(10)), np.sin(np.radians(10)), 0]
    estimate[1, 0, 0, :6] = [0.8, 0, 0, 0, 0, 0.2]
    estimate[3, 0, 0, :3] = [0, 1, 0]
    return [save(estimate, tmp_path / "estimate.nii.gz"), save(reference, tmp_path / "reference.nii")]


def evaluate(capsys, *arguments):
    assert main(["evaluate", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def refusal(capsys, code, *arguments):
    assert main(["evaluate", *map(str, arguments)]) == code
    output = capsys.readouterr()
    assert output.out == ""
    return output.err


def test_json_is_one_flat_object(pair, capsys):
    orientation = (np.radians(10) + 0.2 * np.pi / 2) / 3
    sparsity = -(0.8 * np.log(0.8) + 0.2 * np.log(0.2)) / 3
    expected = {
        "success": 33.3, "exact": 33.3, "matched": 5, "nearest": 33.33,
        "false_positives": 0.333, "false_negatives": 0.333, "fraction_error": 0.4,
        "emd": orientation + np.pi / 6 + sparsity, "emd_orientation": orientation, "emd_total": np.pi / 6,
        "emd_sparsity": sparsity, "n_voxels": 3,
    }  # fmt: skip
    assert evaluate(capsys, *pair) == pytest.approx(expected, abs=1e-4)


def test_text_has_units(pair, capsys):
    assert main(["evaluate", *pair]) == 0
    assert capsys.readouterr().out.splitlines()[0].split() == ["success", "33.3", "%"]


def test_mask_and_relative(pair, capsys, tmp_path):
    mask = save(np.reshape([1, 1, 0, 1], (4, 1, 1)), tmp_path / "mask.nii")
    assert evaluate(capsys, *pair, "--mask", mask)["success"] == 50
    assert evaluate(capsys, *pair, "--mask", mask, "--relative", 0.3)["success"] == 100


def test_maps_hold_each_voxels_scores(pair, capsys, tmp_path):
    evaluate(capsys, *pair, "--maps", tmp_path / "scores.nii.gz")
    labels = json.loads((tmp_path / "scores.json").read_text())["VolumeLabels"]
    nearest = nib.load(tmp_path / "scores.nii.gz").get_fdata()[:, 0, 0, labels.index("nearest")]
    np.testing.assert_allclose(nearest, [10, 0, 90, np.nan], atol=1e-4)
    assert "replace an input" in refusal(capsys, 64, *pair, "--maps", pair[0])


def test_the_same_voxels_in_another_order_score_the_same(pair, capsys, tmp_path):
    flipped = tmp_path / "flipped.nii"
    nib.save(nib.load(pair[0]).as_reoriented([[0, -1], [1, 1], [2, 1]]), flipped)
    assert evaluate(capsys, flipped, pair[1]) == evaluate(capsys, *pair)


@pytest.mark.parametrize(
    ("shape", "affine"),
    [
        ((5, 1, 1, 3), AFFINE),
        ((4, 1, 1, 3), np.diag([-2.0, 2, 2, 1])),
        ((4, 1, 1, 3), nib.affines.from_matvec(2 * np.eye(3), [1, 0, 0])),
    ],
)
def test_another_grid_is_refused(pair, capsys, tmp_path, shape, affine):
    message = refusal(capsys, 65, save(np.ones(shape), tmp_path / "other.nii", affine), pair[1])
    assert all(word in message for word in ("other.nii", "reference.nii", "grid"))


def test_other_bad_input_is_refused(pair, capsys, tmp_path):
    fod = save(np.ones((4, 1, 1, 45)), tmp_path / "sub-1_model-x_param-fod_dwimap.nii")
    assert "does not hold peaks" in refusal(capsys, 65, fod, pair[1])
    assert "does not hold peaks" in refusal(capsys, 65, save(np.ones((4, 1, 1, 4)), tmp_path / "four.nii"), pair[1])
    assert "nothing to score" in refusal(capsys, 65, pair[0], save(np.zeros((4, 1, 1, 3)), tmp_path / "empty.nii"))
    assert "absent.nii" in refusal(capsys, 66, tmp_path / "absent.nii", pair[1])


def test_scans_are_scored_by_the_nmse_of_their_weighted_volumes(tmp_path, capsys):
    phantom = make_phantom(shape=(6, 6, 2))
    clean, noisy, other = (
        write_phantom_dataset(tmp_path, phantom, even_scheme(seed=seed), snr=snr, subject=name).dwi
        for name, snr, seed in (("clean", None, 0), ("noisy", 30, 0), ("other", None, 1))
    )
    found, true = (nib.load(path).get_fdata()[..., 1:] for path in (noisy, clean))
    expected = np.mean(np.sum((found - true) ** 2, axis=-1) / np.sum(true**2, axis=-1))
    assert evaluate(capsys, noisy, clean) == pytest.approx({"nmse": expected, "n_voxels": 72}, abs=1e-5)
    assert "different gradient tables" in refusal(capsys, 65, other, clean)
