import subprocess

import nibabel as nib
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scan_files import Scan
from scipy.spatial.transform import Rotation

from bids_sparsefod.model import tensor
from bids_sparsefod.model.scan.acquisition import Acquisition

SCAN = Scan.random(bvals=(0,) + (1000, 2500) * 15)
ACQUISITION = Acquisition(SCAN.bvals, SCAN.directions)
diffusivities = st.tuples(*[st.sampled_from([0.2e-3, 0.7e-3]) | st.floats(0.1e-3, 2e-3)] * 3)
rotations = st.tuples(*[st.floats(-3, 3)] * 3).map(lambda turn: Rotation.from_rotvec(turn).as_matrix())


def signal_of(matrix):
    return np.exp(-SCAN.bvals * np.einsum("vi,ij,vj->v", SCAN.directions, matrix, SCAN.directions))


@given(diffusivities, rotations, st.booleans(), st.sampled_from([1e-9, 1, 1e9]))
def test_a_noise_free_tensor_and_its_measures_are_recovered(values, rotation, weighted, s0):
    matrix = rotation @ np.diag(values) @ rotation.T
    fitted = tensor.fit_tensors(s0 * signal_of(matrix)[None], ACQUISITION, weighted=weighted)[0]
    np.testing.assert_allclose(tensor.as_matrices(fitted), matrix, atol=1e-12)
    np.testing.assert_allclose(tensor.from_matrices(matrix), fitted, atol=1e-12)
    np.testing.assert_allclose(tensor.eigenvalues(fitted), sorted(values, reverse=True), atol=1e-10)
    anisotropy = np.sqrt(1.5) * np.linalg.norm(values - np.mean(values)) / np.linalg.norm(values)
    np.testing.assert_allclose(tensor.fractional_anisotropy(fitted), anisotropy, atol=1e-8)
    if np.diff(sorted(values))[1] > 1e-6:
        assert abs(tensor.principal_direction(fitted) @ rotation[:, np.argmax(values)]) > 1 - 1e-8


def test_weighting_lowers_the_error_under_noise():
    matrix = np.diag([1.2e-3, 0.3e-3, 0.3e-3])
    noisy = signal_of(matrix) + np.random.default_rng(0).normal(0, 0.02, (5000, len(ACQUISITION)))
    plain, weighted = (tensor.fit_tensors(noisy, ACQUISITION, weighted=each) for each in (False, True))
    assert weighted.std(axis=0).sum() < 0.7 * plain.std(axis=0).sum()


def test_empty_and_flat_signals_give_finite_measures():
    fitted = np.vstack([tensor.fit_tensors(np.outer([0, 1], np.ones(31, "f4")), ACQUISITION), np.zeros(6)])
    for measure in (tensor.eigenvalues, tensor.fractional_anisotropy, tensor.principal_direction):
        assert np.isfinite(measure(fitted)).all()


def test_order_and_frame_are_those_of_mrtrix(tmp_path, require):
    image, bval, bvec = SCAN.write(tmp_path / "dwi")
    subprocess.run([require("dwi2tensor"), "-quiet", "-fslgrad", bvec, bval, image, tmp_path / "t.nii"], check=True)
    expected = nib.load(tmp_path / "t.nii").get_fdata().reshape(-1, 6)
    np.testing.assert_allclose(tensor.fit_tensors(SCAN.data.reshape(-1, 31), ACQUISITION), expected, atol=1e-5)
