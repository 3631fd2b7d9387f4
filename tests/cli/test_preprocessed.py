import nibabel as nib
import numpy as np
import pytest
from app_runs import QUICK, make_dataset, map_path, read_sidecar, run, scan_path
from scan_files import write_image

from bids_sparsefod import SparseFODModel, read_gtab
from bids_sparsefod.errors import UsageError
from bids_sparsefod.io.files.tables import read_table
from training.preprocessing import regrid

SIGMA = 1000 / 30


@pytest.fixture(scope="module")
def upsampled(tmp_path_factory):
    """A dataset of 2 mm voxels at SNR 30, interpolated to 1.25 mm; and its grid before that."""
    dataset = make_dataset(tmp_path_factory.mktemp("upsampled"), shape=(14, 14, 6))
    raw = nib.load(scan_path(dataset))
    data, to_raw = regrid(raw.get_fdata(dtype="f4"), 1.6, centred=True)
    write_image(data, raw.affine @ to_raw, scan_path(dataset))
    return dataset, raw.shape[:3], raw.affine


def test_the_outputs_keep_the_grid_and_give_the_acquired_resolution(upsampled, tmp_path):
    assert run(upsampled[0], tmp_path, "--undersample", 12) == 0
    scan, peaks = nib.load(scan_path(upsampled[0])), nib.load(map_path(tmp_path, method="sparsefod"))
    assert peaks.shape[:3] == scan.shape[:3]
    np.testing.assert_allclose(peaks.affine, scan.affine)
    calibration = read_sidecar(tmp_path, method="sparsefod")["Calibration"]
    assert calibration["EffectiveVoxelSize"] == pytest.approx([2, 2, 2], rel=0.03)
    assert calibration["NoiseSigma"] == pytest.approx(SIGMA, rel=0.15)
    assert "Effective resolution" in (tmp_path / "sub-01.html").read_text()
    assert float(read_table(next(tmp_path.rglob("*undersampling_metrics.tsv")))[0]["success"]) > 80


def test_a_given_level_or_map_is_used_and_a_new_one_is_computed_again(upsampled, tmp_path):
    dataset, shape, affine = upsampled
    levels = np.full(shape, 40, np.float32)
    levels[:2], levels[-1] = 0, np.nan
    for given, sigma in ((25, 25), (write_image(levels, affine, tmp_path / "noise.nii"), 40), (400, 400)):
        assert run(dataset, tmp_path / "out", *QUICK, "--noise", given) == 0
        sidecar = read_sidecar(tmp_path / "out")
        assert sidecar["Calibration"]["NoiseSigma"] == pytest.approx(sigma)
        assert sidecar["Calibration"]["NoiseCorrection"] is None
        assert ("but the scan suggests" in " ".join(sidecar["Warnings"])) == (sigma == 400)


def test_an_unusable_level_or_map_is_refused(upsampled, tmp_path, capfd):
    dataset, shape, affine = upsampled
    elsewhere = write_image(np.ones(shape, np.float32), affine + 500 * np.eye(4, k=3), tmp_path / "elsewhere.nii")
    for given, code, text in (
        (0, 64, "above zero"),
        ("nan", 64, "above zero"),
        ("12,5", 66, "neither a number nor a file"),
        (scan_path(dataset), 65, "not the residuals"),
        (elsewhere, 65, "only 0% of the scan's mask"),
        (1e-6, 65, "the image's own units"),
    ):
        assert run(dataset, tmp_path / "out", *QUICK, "--noise", given) == code
        assert text in " ".join(capfd.readouterr().err.split())


def test_the_model_finds_the_acquired_grid_and_takes_a_level(upsampled):
    image = nib.load(scan_path(upsampled[0]))
    gtab = read_gtab(*(scan_path(upsampled[0], extension=extension) for extension in (".bval", ".bvec")), image.affine)
    model, data = SparseFODModel(gtab, "nnls"), image.get_fdata()
    data = np.abs(data)
    with pytest.warns(UserWarning, match="no detail finer than 1.6"):
        estimated, given = model.fit(data), model.fit(data, noise=np.full(data.shape[:3], 20))
    assert estimated.sigma == pytest.approx(SIGMA, rel=0.15)
    assert given.sigma == pytest.approx(20)
    with pytest.raises(UsageError, match="positive number"):
        model.fit(data, noise=0)
