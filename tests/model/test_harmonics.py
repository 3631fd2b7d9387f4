import subprocess

import nibabel as nib
import numpy as np
import pytest
from dictionary_problems import degrees_between, fit_of, random_axes

from bids_sparsefod.model.fibres.peaks import find_peaks
from bids_sparsefod.model.harmonics import FOD_DEGREE, fod_harmonics, sh_basis

TCKGEN_CUTOFF = 0.1


def run_on_harmonics(program, coefficients, folder, *arguments, options=()):
    nib.save(nib.Nifti1Image(coefficients[:, None, None].astype(np.float32), np.eye(4)), folder / "sh.nii")
    subprocess.run([program, "sh.nii", *arguments, "out.nii", *options, "-quiet"], cwd=folder, check=True)
    return nib.load(folder / "out.nii").get_fdata()[:, 0, 0]


@pytest.mark.parametrize("degree", [0, 2, 8, 16])
def test_basis_equals_that_of_dipy(degree):
    from dipy.core.geometry import cart2sphere
    from dipy.reconst.shm import real_sh_tournier

    axes = np.vstack([random_axes(50), np.eye(3), -np.eye(3)])
    expected = real_sh_tournier(degree, *cart2sphere(*axes.T)[1:], legacy=False)[0]
    np.testing.assert_allclose(sh_basis(axes, degree), expected, atol=1e-10)


def test_basis_equals_that_of_mrtrix(require, tmp_path):
    axes = random_axes(50)
    np.savetxt(tmp_path / "axes.txt", np.column_stack([np.arctan2(axes[:, 1], axes[:, 0]), np.arccos(axes[:, 2])]))
    amplitudes = run_on_harmonics(require("sh2amp"), np.eye(45), tmp_path, "axes.txt")
    np.testing.assert_allclose(sh_basis(axes, FOD_DEGREE), amplitudes.T, atol=1e-5)


def test_sh2peaks_finds_the_first_peak_of_off_grid_crossings(require, tmp_path):
    pairs = random_axes(80).reshape(40, 2, 3)
    pairs = pairs[degrees_between(pairs[:, 0], pairs[:, 1]) > 45]
    fit = fit_of([[(first, 0.6), (second, 0.4)] for first, second in pairs], resolved=True)
    found = run_on_harmonics(require("sh2peaks"), fod_harmonics(fit), tmp_path, options=("-num", "1"))
    assert degrees_between(found, find_peaks(fit).vectors[:, 0]).max() < 3


def test_the_integral_is_the_fibre_fraction():
    axes = random_axes(1500)
    fit = fit_of([[(axis, 0.6)] for axis in axes] + [[]], np.full((1501, 2), 0.3))
    coefficients = fod_harmonics(fit)
    assert coefficients.dtype == np.float32
    np.testing.assert_allclose(coefficients[:, 0] * np.sqrt(4 * np.pi), [0.5] * 1500 + [0], atol=1e-6)
    heights = np.sum(coefficients[:-1] * sh_basis(axes, FOD_DEGREE), axis=1)
    np.testing.assert_allclose(heights, heights[0], rtol=1e-5)


def test_tracking_sees_a_weak_fibre_but_not_the_ringing_of_a_strong_one():
    fibre, probes = random_axes(1)[0], random_axes(2000, seed=1)
    strong, weak = fod_harmonics(fit_of([[(fibre, 1)], [(fibre, 0.1)]], [[0, 0], [0.9, 0]]))
    ringing = sh_basis(probes[degrees_between(probes, fibre) > 40], FOD_DEGREE) @ strong
    assert ringing.max() < TCKGEN_CUTOFF / 2
    assert sh_basis(fibre[None], FOD_DEGREE)[0] @ weak > TCKGEN_CUTOFF
