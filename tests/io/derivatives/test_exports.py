"""MRtrix3 and DIPY must get our directions back from the exports, on any grid."""

import subprocess

import nibabel as nib
import numpy as np
import pytest
from dipy.io.peaks import load_pam
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from dipy.tracking.tracker import deterministic_tracking, eudx_tracking
from report_cases import GRID_STEPS, centred_affine

from bids_sparsefod.io.derivatives.export_formats import EXPORT_FORMATS
from bids_sparsefod.io.derivatives.exports import write_exports
from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.files import store
from bids_sparsefod.io.files.nifti_reader import Grid, load_peaks
from bids_sparsefod.model.harmonics import lobe_taper, sh_basis
from bids_sparsefod.workflows.exports import init_exports_wf

SHAPE = (5, 6, 7)
on_every_grid = pytest.mark.parametrize("grid", GRID_STEPS)


def random_fibres(grid):
    """Voxels with none to three fibres, in a mask with holes."""
    generator = np.random.default_rng(0)
    mask = generator.random(SHAPE) < 0.8
    peaks = generator.normal(size=(mask.sum(), 3, 3))
    peaks *= np.array([0.5, 0.3, 0.1])[:, None] / np.linalg.norm(peaks, axis=-1, keepdims=True)
    peaks[np.arange(3) >= generator.integers(0, 4, (len(peaks), 1))] = 0
    images = {"peaks": peaks.reshape(-1, 9).astype(np.float32), "uncertainty": np.ones((len(peaks), 3), np.float32)}
    return Maps(mask, centred_affine(GRID_STEPS[grid], SHAPE), images), peaks


@on_every_grid
def test_mrtrix_turns_the_fixels_back_into_our_peaks(grid, tmp_path, require):
    maps, peaks = random_fibres(grid)
    write_exports(maps, ["fixels"], str(tmp_path / "x"))
    subprocess.run([require("fixel2peaks"), "-quiet", "x_fixels/fraction.nii", "peaks.nii"], cwd=tmp_path, check=True)

    theirs, _ = load_peaks(tmp_path / "peaks.nii", Grid(SHAPE, maps.affine))
    np.testing.assert_allclose(theirs[maps.mask], peaks, atol=1e-6)
    assert not theirs[~maps.mask].any()


@on_every_grid
def test_mrtrix_reads_dyads_as_fsl_vectors_and_gets_our_world_directions(grid, tmp_path, require):
    maps, peaks = random_fibres(grid)
    write_exports(maps, ["dyads"], str(tmp_path / "x"))
    dyads, sizes = (
        nib.load(tmp_path / "x_dyads" / f"{name}.nii.gz").get_fdata()[maps.mask]
        for name in ("dyads2", "mean_f2samples")
    )
    some = np.flatnonzero(sizes)[:3]
    np.savetxt(tmp_path / "bvec", dyads[some].T)
    np.savetxt(tmp_path / "bval", [[1000] * 3])
    command = [require("mrinfo"), "-quiet", "x_dyads/dyads2.nii.gz", "-fslgrad", "bvec", "bval", "-dwgrad"]
    table = np.loadtxt(subprocess.check_output(command, cwd=tmp_path, text=True).splitlines())

    np.testing.assert_allclose(table[:, :3] * sizes[some, None], peaks[some, 1], atol=1e-5)
    np.testing.assert_allclose(np.linalg.norm(dyads, axis=1), peaks[:, 1].any(axis=1), atol=1e-6)


@on_every_grid
def test_dipy_tracks_the_pam5_along_our_world_direction(grid, tmp_path):
    direction, mask = np.array([2, -3, 6], np.float32) / 7, np.ones(SHAPE, bool)
    peaks = np.tile([*0.6 * direction, 0, 0, 0], (mask.size, 1)).astype(np.float32)
    maps = Maps(mask, centred_affine(GRID_STEPS[grid], SHAPE), {"peaks": peaks})
    pam = load_pam(*write_exports(maps, ["pam5"], str(tmp_path / "x")))

    (streamline,) = eudx_tracking(np.zeros((1, 3)), BinaryStoppingCriterion(mask), pam.affine, pam=pam)
    travelled = streamline[-1] - streamline[0]
    assert abs(travelled @ direction) / np.linalg.norm(travelled) > np.cos(np.radians(5.5))  # the sphere's coarseness


@on_every_grid
def test_dipys_default_tracker_follows_the_pam5s_fod(grid, tmp_path):
    direction, mask = np.array([2, -3, 6], np.float32) / 7, np.ones(SHAPE, bool)
    fod = np.tile(sh_basis(direction[None], 8) * lobe_taper(), (mask.size, 1)).astype(np.float32)
    maps = Maps(
        mask, centred_affine(GRID_STEPS[grid], SHAPE), {"peaks": np.tile(direction, (mask.size, 1)), "fod": fod}
    )
    pam = load_pam(*write_exports(maps, ["pam5"], str(tmp_path / "x")))

    inside = BinaryStoppingCriterion(mask)
    (streamline,) = deterministic_tracking(np.zeros((1, 3)), inside, pam.affine, sh=pam.shm_coeff, sphere=pam.sphere)
    travelled = streamline[-1] - streamline[0]
    assert abs(travelled @ direction) / np.linalg.norm(travelled) > np.cos(np.radians(5.5))


def test_the_pam5_holds_each_voxels_exact_peaks(tmp_path):
    maps, peaks = random_fibres("LPS-anisotropic")
    pam = load_pam(*write_exports(maps, ["pam5"], str(tmp_path / "x")))

    vectors = pam.peak_dirs * pam.peak_values[..., None]
    np.testing.assert_allclose(vectors[maps.mask], peaks * [-1, -1, 1], atol=1e-6)
    present = pam.peak_indices >= 0
    assert np.array_equal(present, pam.peak_values > 0)
    assert np.abs(np.sum(pam.sphere.vertices[pam.peak_indices] * pam.peak_dirs, axis=-1))[present].min() > 0.99


def test_a_result_with_no_fibre_has_no_fixels_but_the_other_exports(tmp_path):
    maps = Maps(np.ones(SHAPE, bool), np.eye(4), {"peaks": np.zeros((np.prod(SHAPE), 3), np.float32)})
    write_exports(maps, EXPORT_FORMATS, str(tmp_path / "x"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["x_dyads", "x_peaks.pam5"]


def test_the_builder_exports_a_tensors_main_axis_sized_by_fa(tmp_path):
    mask = np.ones((2, 1, 1), bool)
    maps = Maps(mask, np.eye(4), {"v1": np.eye(3, dtype=np.float32)[:2], "fa": np.array([0.8, 0.2], np.float32)})
    workflow = init_exports_wf(method="mb", formats=["fixels"], prefix=str(tmp_path / "sub-01"))
    workflow.base_dir = str(tmp_path / "work")
    workflow.inputs.inputnode.maps_file = store.save(maps, tmp_path / "maps.npz")
    workflow.run()

    folder = tmp_path / "sub-01_model-mb_fixels"
    assert nib.load(folder / "fa.nii").get_fdata().ravel() == pytest.approx([0.8, 0.2])
    assert nib.load(folder / "directions.nii").get_fdata()[..., 0].tolist() == [[1, 0, 0], [0, 1, 0]]
