"""An FOD's lobes and their integrals, against known fibres and against MRtrix3."""

import subprocess

import nibabel as nib
import numpy as np
import pytest
from dictionary_problems import degrees_between, random_axes

from bids_sparsefod.io.derivatives.exports import write_exports
from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.model.fibres.fixels import find_fixels
from bids_sparsefod.model.harmonics import lobe_taper, sh_basis
from bids_sparsefod.solvers.kernels.compute import Compute

SHAPE = (8, 6, 5)
FIRST = random_axes(np.prod(SHAPE), 0)
SECOND = np.cross(FIRST, random_axes(len(FIRST), 1))
SECOND /= np.linalg.norm(SECOND, axis=1, keepdims=True)


def fod(first, second):
    return ((first * sh_basis(FIRST, 8) + second * sh_basis(SECOND, 8)) * lobe_taper()).astype("f4")


def test_each_lobe_has_its_fibres_axis_and_a_loss_stays_in_its_own():
    sound, sick = find_fixels(fod(0.6, 0.4)), find_fixels(fod(0.6, 0.28))
    assert degrees_between(sound.directions[:, 0], FIRST).max() < 2
    assert degrees_between(sound.directions[:, 1], SECOND).max() < 2
    np.testing.assert_allclose(sound.densities.mean(axis=0), [0.6, 0.4, 0, 0, 0], atol=0.03)
    np.testing.assert_allclose(
        sick.densities[:, :2].mean(axis=0) / sound.densities[:, :2].mean(axis=0), [1, 0.7], atol=0.03
    )


def test_low_lobes_and_empty_voxels_give_no_fixel_and_threads_change_nothing():
    assert not find_fixels(fod(0.02, 0)).densities.any()
    assert not find_fixels(np.zeros((3, 45))).directions.any()
    many = np.tile(fod(0.6, 0.4), (40, 1))
    np.testing.assert_array_equal(find_fixels(many, Compute(threads=3)).densities, find_fixels(many).densities)


def test_the_export_holds_what_fod2fixel_finds(tmp_path, require):
    harmonics = fod(0.55, 0.3)
    harmonics[:, 0] += 0.03  # fibres that point every way
    peaks, cones = np.hstack([0.5 * FIRST, 0 * SECOND]), np.tile([7.0, 0], (len(FIRST), 1))
    images = {"fod": harmonics, "density": harmonics[:, :3], "peaks": peaks, "uncertainty": cones}
    write_exports(Maps(np.ones(SHAPE, bool), np.eye(4), images), ["fixels"], str(tmp_path / "x"))
    nib.save(nib.Nifti1Image(harmonics.reshape(*SHAPE, -1), np.eye(4)), tmp_path / "fod.nii")
    for command in (
        [require("fod2fixel"), "fod.nii", "theirs", "-afd", "afd.nii", "-nii"],
        [require("fixelcorrespondence"), "theirs/afd.nii", "x_fixels", "matched", "afd.nii"],
    ):
        subprocess.run([*command, "-quiet"], cwd=tmp_path, check=True)

    names = "x_fixels/fraction", "matched/afd", "x_fixels/uncertainty"
    ours, theirs, cones = (nib.load(tmp_path / f"{name}.nii").get_fdata().ravel() for name in names)
    assert len(ours) == nib.load(tmp_path / "theirs/afd.nii").shape[0] == 2 * len(FIRST)
    assert ours == pytest.approx(theirs, abs=0.02)
    np.testing.assert_array_equal(cones, np.tile([7, 90], len(FIRST)))  # The second lobe is no peak.
