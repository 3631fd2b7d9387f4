"""Awkward inputs through the whole command. tests/io has every kind, through the readers."""

import numpy as np
import pytest
from app_runs import QUICK, angles, read_map, read_sidecar, run
from scan_files import AFFINES, Scan, write_description

from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_volumes
from bids_sparsefod.io.files.tables import read_table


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


def test_damage_is_repaired_named_drawn_and_counted_unless_it_is_to_be_kept(tmp_path, capfd):
    phantom = make_phantom("curved", (20, 20, 6))
    sound = simulated(phantom)
    data = sound.data.copy()
    data[..., 7] *= 0.4
    data[:, :, 2, 12] *= 0.2
    root, output = write_description(tmp_path / "bids"), tmp_path / "out"
    sound.write(root / "sub-01/dwi/sub-01_dwi")
    sound.but(data=data).write(root / "sub-02/dwi/sub-02_dwi")
    sound.volumes([0, 1]).write(root / "sub-01/dwi/sub-01_dir-PA_dwi")[1].unlink()

    def moved():
        first, second = (read_map(output, subject=label)[:, :, 2, :3] for label in ("01", "02"))
        return np.percentile(angles(first, second)[np.linalg.norm(first, axis=-1) > 0.5], 75)

    assert run(root, output, "--method", "nnls") == run(root, output, level="group") == 0
    assert moved() < 6
    log, pages = capfd.readouterr().err, [(output / f"sub-{label}.html").read_text() for label in ("01", "02")]
    for text in (" ".join(log.split()), pages[1], " ".join(read_sidecar(output, subject="02")["Warnings"])):
        assert "in volume 7 " in text and "slice 2 of volume 12 " in text
    assert "Skipped sub-01_dir-PA_dwi" in log
    assert "<h1>No problems found" in pages[0] and "No outlier was found" in pages[0]
    assert "<h1>Check before use" in pages[1] and "outlying slice" in pages[1]
    rows = read_table(output / "group_metrics.tsv")
    assert [(row["n_outlier_volumes"], row["n_outlier_slices"]) for row in rows] == [("0", "0"), ("1", "1")]

    assert run(root, output, *QUICK, "--participant-label", "02", "--keep-outliers") == 0
    assert moved() > 10 and read_sidecar(output, subject="02")["Input"]["Outliers"]["Kept"]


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
