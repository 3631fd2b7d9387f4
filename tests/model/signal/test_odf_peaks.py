import subprocess

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_sparsefod.model.harmonics import sh_basis, sh_degrees
from bids_sparsefod.model.signal.odf_peaks import find_odf_peaks


def lobes(axes, weights, degree=8, floor=1.0):
    degrees = sh_degrees(degree)
    harmonics = np.asarray(weights) @ sh_basis(axes, degree) * np.exp(-3 * degrees * (degrees + 1) / degree**2)
    harmonics[0] += floor
    return harmonics[None]


def degrees_between(first, second):
    cosine = np.sum(first * second, axis=-1) / np.linalg.norm(first, axis=-1) / np.linalg.norm(second, axis=-1)
    return np.degrees(np.arccos(np.minimum(np.abs(cosine), 1)))


@given(seed=st.integers(0, 2**16), degree=st.sampled_from([8, 16]))
def test_maxima_are_found_off_the_grid_highest_first(seed, degree):
    axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    (peaks,) = find_odf_peaks(lobes(axes, [0.8, 1.0, 0.2], degree))
    assert degrees_between(peaks[:2], axes[[1, 0]]).max() < 0.05
    assert not peaks[2:].any()  # The third lobe is under half as high.
    assert 0 < np.linalg.norm(peaks, axis=1).sum() <= 1 + 1e-6


def test_an_isotropic_part_shortens_the_peaks():
    sharp, faint = (find_odf_peaks(lobes(np.eye(3)[2:], [1.0], floor=floor))[0, 0] for floor in (0.2, 20.0))
    assert np.linalg.norm(faint) < 0.1 * np.linalg.norm(sharp)


@pytest.mark.parametrize("level", [0.0, 1.0, -1.0])
def test_a_flat_odf_has_no_peak(level):
    assert not find_odf_peaks(level * np.eye(1, 45)).any()


def test_the_highest_peak_is_that_of_mrtrix(require, tmp_path):
    harmonics = np.random.default_rng(0).normal(size=(40, 45)) * np.exp(-0.03 * sh_degrees(8) ** 2)
    harmonics[:, 0] = 10
    nib.save(nib.Nifti1Image(harmonics.reshape(4, 5, 2, 45).astype(np.float32), np.eye(4)), tmp_path / "odf.nii")
    subprocess.run([require("sh2peaks"), "-quiet", "-num", "1", "odf.nii", "peaks.nii"], cwd=tmp_path, check=True)
    theirs = nib.load(tmp_path / "peaks.nii").get_fdata().reshape(40, 3)
    assert degrees_between(find_odf_peaks(harmonics)[:, 0], theirs).max() < 0.1
