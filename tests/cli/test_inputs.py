"""Awkward inputs through the whole command. tests/io has every kind, through the readers."""

import numpy as np
import pytest
from app_runs import QUICK, angles, read_map, read_sidecar, run
from scan_files import AFFINES, Scan, write_description

from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_volumes


def simulated(phantom, b=2000.0, snr=30.0):
    table = even_scheme(20, b, n_b0=2)
    data = np.stack(list(simulate_volumes(phantom, table, snr=snr)), axis=-1)
    return Scan(data, table.bvals, table.directions, phantom.affine)


def fit(root, output, *flags):
    assert run(root, output, *QUICK, *flags) == 0
    return read_map(output)


def test_a_scan_as_a_lab_may_have_it_gives_the_clean_files_result(tmp_path):
    scan = simulated(make_phantom("crossing", (10, 10, 4), affine=AFFINES["LPS"]))
    scan.write(write_description(tmp_path / "clean") / "sub-01/dwi/sub-01_dwi")
    clean = fit(tmp_path / "clean", tmp_path / "clean results")

    root = write_description(tmp_path / "données [2]", DatasetType="derivative", GeneratedBy=[{"Name": "qsiprep"}])
    for run_index, volumes in enumerate([range(12), [*range(12, 22), 21]], start=1):
        part = scan.volumes(volumes)
        part.bvals[part.bvals == 0] = 5
        part.directions[10] *= run_index == 1  # The second part ends in a trace volume.
        stem = root / f"sub-01/dwi/sub-01_run-{run_index}_dwi"
        _, bval, bvec = part.write(stem, sidecar={"MultipartID": "A"}, extension=".nii")
        bval.write_text("\r\n".join(f"{b:e}" for b in part.bvals), "utf-16")
        np.savetxt(bvec, part.bvecs("voxel").T, delimiter=";", header="x, y, z")

    np.testing.assert_allclose(fit(root, tmp_path / "résultats [2]"), clean, atol=1e-4)
    assert any("Dropped volume 22" in warning for warning in read_sidecar(tmp_path / "résultats [2]")["Warnings"])


@pytest.mark.parametrize(
    ("axial", "radial", "b"),
    [(1.7e-3, 0.3e-3, 2000), (1.6e-3, 1e-3, 1000), (4e-4, 1e-4, 6000)],
    ids=["adult", "infant", "ex vivo"],
)
def test_an_off_centre_brain_of_any_kind_gets_a_usable_mask_and_response(tmp_path, axial, radial, b):
    phantom = make_phantom("curved", (24, 24, 12), head=0.9, axial=axial, radial=radial, dispersion=0, variation=0)
    scan = simulated(phantom, b, snr=40.0)
    air = np.random.default_rng(0).rayleigh(1000 / 40, scan.data.shape).astype("f4")
    scan.but(data=np.concatenate([scan.data, air, air[::-1]])).write(tmp_path / "bids/sub-01/dwi/sub-01_dwi")

    peaks = fit(write_description(tmp_path / "bids"), tmp_path / "out", "--mask", "auto")

    sidecar = read_sidecar(tmp_path / "out")
    assert sidecar["Input"]["MaskVoxels"] == pytest.approx(phantom.mask.sum(), rel=0.1)
    response = sidecar["Calibration"]["Response"]
    assert (response["Axial"], response["Radial"]) == pytest.approx((axial, radial), abs=0.15 * axial)
    single = np.linalg.norm(phantom.peaks[:, 0], axis=1) > 0.7
    assert np.median(angles(peaks[:24][phantom.mask][single, :3], phantom.peaks[single, 0])) < 10
