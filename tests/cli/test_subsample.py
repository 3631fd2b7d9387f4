import nibabel as nib
import numpy as np
import pytest

from bids_sparsefod.cli.tools import main
from bids_sparsefod.evaluation.schemes import even_scheme


@pytest.fixture
def files(tmp_path):
    """A scan whose volumes hold their own index, with b=0 written as 5 and a trace image at the end."""
    scheme = even_scheme(20, [1000, 2000], n_b0=2)
    paths = [tmp_path / name for name in ("dwi.nii.gz", "dwi.bval", "dwi.bvec")]
    nib.save(nib.Nifti1Image(np.tile(np.arange(43, dtype=np.int16), (2, 3, 2, 1)), np.diag([2.0, 2, 3, 1])), paths[0])
    np.savetxt(paths[1], [[*np.maximum(scheme.bvals, 5), 1000]])
    np.savetxt(paths[2], np.vstack([scheme.directions, np.zeros(3)]).T)
    (tmp_path / "dwi.json").write_text('{"EchoTime": 0.08}')
    return paths


def subsample(files, output, count):
    return main(["subsample", *map(str, [*files, output]), "--directions", str(count)])


def test_volumes_and_gradients_stay_together(files, tmp_path):
    assert subsample(files, tmp_path / "out/short.nii.gz", 8) == 0
    image = nib.load(tmp_path / "out/short.nii.gz")
    kept = image.get_fdata()[1, 2, 1].astype(int)
    assert np.loadtxt(files[1])[kept].tolist() == [5] * 2 + [1000] * 8 + [2000] * 8
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "out/short.bval"), np.loadtxt(files[1])[kept])
    np.testing.assert_allclose(np.loadtxt(tmp_path / "out/short.bvec"), np.loadtxt(files[2])[:, kept], atol=1e-9)
    np.testing.assert_array_equal(image.affine, nib.load(files[0]).affine)
    assert "EchoTime" in (tmp_path / "out/short.json").read_text()


@pytest.mark.parametrize(
    ("output", "count", "message"),
    [
        ("short.nii", 21, "largest shell has 20"),
        ("dwi.nii.gz", 8, "replace an input"),
        ("dwi.nii", 8, "replace an input"),
        ("short", 8, "End it with .nii"),
    ],
)
def test_refusals_change_nothing(files, tmp_path, capsys, output, count, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert subsample(files, tmp_path / output, count) == 64
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
