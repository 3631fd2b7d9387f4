"""The ridgelet and harmonic methods through the command, and their recovered scans in other programs."""

import csv
import json
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_sparsefod.cli import app, tools
from bids_sparsefod.evaluation.metrics import signal_nmse
from bids_sparsefod.evaluation.phantom import Phantom, make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.io.bids.phantoms import write_phantom_dataset
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.sphere import even_axes

SHAPE = (12, 12, 4)
SHELLS = (1000.0, 2000.0)
OPTIONS = ["--mask", "none", "--no-report", "--nprocs", "1"]


def grid(degrees, signs):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * 2 * signs
    return affine


GRIDS = {
    "oblique": grid([25, -15, 35], np.array([-1, 1, 1])),
    "positive determinant": grid([0, 90, 90], np.ones(3)),
    "LPS": grid([0, 0, 0], np.array([-1, -1, 1])),
}


@dataclass(frozen=True)
class Run:
    phantom: Phantom
    folder: Path

    @property
    def source(self):
        return self.folder / "bids/sub-01/dwi/sub-01_dwi"

    def start(self, *flags):
        return app.main([*map(str, [self.folder / "bids", self.folder / "out", "participant", *OPTIONS, *flags])])

    def path(self, tail):
        return self.folder / "out/sub-01/dwi" / f"sub-01_{tail}"

    def image(self, param, method="srl1"):
        return self.path(f"model-{method}_param-{param}_dwimap.nii.gz")

    def recovered(self, method="srl1"):
        return [str(self.path(f"desc-{method}_dwi.{extension}")) for extension in ("nii.gz", "bval", "bvec")]

    def voxels(self, path):
        return nib.load(path).get_fdata()[self.phantom.mask]

    def error(self, table):
        """The recovered scan's NMSE in fibre voxels, if its volumes are those of ``table``."""
        truth = simulate_scan(self.phantom, table, snr=None).signal
        fibres, weighted = self.phantom.fractions[:, 0] > 0.7, table.weighted
        return signal_nmse(self.voxels(self.recovered()[0])[:, weighted], truth[:, weighted])[fibres].mean()

    def angle(self, vectors):
        """The median angle from each voxel's first vector to the truth, where one fibre fills most of it."""
        lengths = np.linalg.norm(self.phantom.peaks, axis=2)
        single = lengths[:, 0] > 0.7
        found, true = vectors[single, :3], self.phantom.peaks[single, 0]
        cosine = np.abs(np.sum(found * true, axis=1)) / np.linalg.norm(found, axis=1) / lengths[single, 0]
        return np.degrees(np.arccos(np.median(cosine)))


def prepare(folder, affine, scheme):
    phantom = make_phantom("curved", SHAPE, affine=affine)
    write_phantom_dataset(folder / "bids", phantom, scheme, snr=40)
    return Run(phantom, folder)


@pytest.fixture(scope="module", params=["oblique", "positive determinant"])
def run(request, tmp_path_factory):
    run = prepare(tmp_path_factory.mktemp("signal"), GRIDS[request.param], even_scheme(20, SHELLS, n_b0=2))
    assert run.start("--method", "srl1") == 0
    return run


def test_the_recovered_scan_is_b0_then_64_directions_on_each_shell(run):
    dwi, bval, _ = run.recovered()
    image, source = nib.load(dwi), nib.load(f"{run.source}.nii.gz")
    np.testing.assert_array_equal(np.loadtxt(bval), np.repeat([0, *SHELLS], [1, 64, 64]))
    np.testing.assert_allclose(image.affine, source.affine, atol=1e-6)
    np.testing.assert_allclose(image.dataobj[..., 0], source.get_fdata()[..., :2].mean(axis=-1), rtol=1e-5)
    assert image.shape == (*SHAPE, 129)
    assert image.get_fdata().min() >= 0


def test_the_maps_and_their_sidecars(run):
    assert run.angle(run.voxels(run.image("peaks"))) < 4
    counts = run.voxels(run.image("nonzeros"))
    sidecar = json.loads(run.path("model-srl1_param-odf_dwimap.json").read_text())
    assert sidecar["OrientationEncoding"]["SphericalHarmonicDegree"] == 8
    assert sidecar["Estimates"]["Atoms"] == 395
    assert [shell["MeanNonZeros"] for shell in sidecar["Estimates"]["Shells"]] == pytest.approx(counts.mean(axis=0))
    assert 1 <= np.median(counts) <= counts.max() <= 20


def test_mrtrix_reads_the_true_signal_and_odf(run, require, tmp_path):
    dwi, bval, bvec = run.recovered()
    for program, *arguments in (
        ["mrinfo", dwi, "-fslgrad", bvec, bval, "-export_grad_mrtrix", "world.b"],
        ["sh2peaks", run.image("odf"), "peaks.nii", "-num", "1"],
    ):
        subprocess.run([require(program), "-quiet", *arguments], cwd=tmp_path, check=True)
    table = np.loadtxt(tmp_path / "world.b")
    assert run.error(Acquisition(table[:, 3], table[:, :3])) < 0.01
    assert run.angle(run.voxels(tmp_path / "peaks.nii")) < 4


def test_dipy_finds_the_true_fibres(run):
    from dipy.core.gradients import gradient_table
    from dipy.io.gradients import read_bvals_bvecs
    from dipy.reconst.dti import TensorModel

    dwi, bval, bvec = run.recovered()
    bvals, bvecs = read_bvals_bvecs(bval, bvec)
    principal = TensorModel(gradient_table(bvals, bvecs=bvecs)).fit(run.voxels(dwi)).evecs[..., 0]
    axes = run.phantom.affine[:3, :3]
    bids_rule = axes @ np.diag([-np.sign(np.linalg.det(axes)), 1, 1])  # DIPY stays in the axes of the .bvec.
    assert run.angle(principal @ bids_rule.T) < 4


def test_this_app_finds_the_true_fibres(run, tmp_path):
    assert tools.main(["fit", *run.recovered(), str(tmp_path), "--method", "nnls", *OPTIONS]) == 0
    (peaks,) = tmp_path.rglob("*_param-peaks_dwimap.nii.gz")
    assert run.angle(run.voxels(peaks)) < 4


@pytest.mark.parametrize("case", ["bids", "voxel", "fix", "qsiprep"])
def test_a_target_file_is_read_as_the_scans_own_bvec(tmp_path, case):
    scheme = even_scheme(24)
    run = prepare(tmp_path, GRIDS["LPS" if case == "qsiprep" else "positive determinant"], scheme)
    bvec, flags = Path(f"{run.source}.bvec"), {"voxel": ["--bvec-convention", "voxel"], "fix": ["--bvec-fix", "flip-x"]}
    by_the_rule = np.loadtxt(bvec)
    if case != "bids":
        np.savetxt(bvec, by_the_rule * [[-1], [1], [1]])
    if case == "qsiprep":
        np.savetxt(f"{run.source}.b", np.column_stack([scheme.directions, scheme.bvals]))
        description = {"Name": "x", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
        description["GeneratedBy"] = [{"Name": "qsiprep"}]
        (tmp_path / "bids/dataset_description.json").write_text(json.dumps(description))
        for file in list(run.source.parent.iterdir()):
            file.rename(file.with_name(file.name.replace("_dwi", "_desc-preproc_dwi")))
        bvec = bvec.with_name("sub-01_desc-preproc_dwi.bvec")
    target = shutil.copy(bvec, tmp_path / "target.bvec")

    assert run.start("--method", "srl1", "--resample-to", target, *flags.get(case, [])) == 0
    np.testing.assert_allclose(np.loadtxt(run.recovered()[2]), by_the_rule, atol=1e-6)
    assert run.error(scheme) < 0.01


def test_all_four_methods_are_scored_on_the_directions_left_out(tmp_path):
    run, methods = prepare(tmp_path, GRIDS["oblique"], even_scheme(50)), ["srl1", "srl2", "shl1", "shl2"]
    assert run.start("--method", *methods, "--undersample", 20, "--resample-to", 30) == 0
    errors = {}
    for method in methods:
        assert nib.load(run.recovered(method)[0]).shape == (*SHAPE, 31)
        assert nib.load(run.image("nonzeros", method)).shape == SHAPE
        with run.path(f"model-{method}_desc-undersampling_metrics.tsv").open() as table:
            (row,) = csv.DictReader(table, delimiter="\t")
        errors[method] = float(row["nmse"])
    assert 0 < errors["srl1"] < errors["shl1"] < errors["shl2"]


@pytest.mark.parametrize(
    ("directions", "flags", "code", "message"),
    [
        ([20, 4], [], 65, "--shells 1000"),
        (20, ["--resample-to", "3"], 64, "--resample-to 3"),
        (20, ["--resample-to", "absent.bvec"], 66, "absent.bvec"),
        (20, ["--resample-to", "flat.bvec"], 65, "flat.bvec"),
        (20, ["--eta", "-1"], 64, "--eta"),
    ],
)
def test_refusals_come_before_any_output(tmp_path, monkeypatch, capsys, directions, flags, code, message):
    run = prepare(tmp_path, GRIDS["oblique"], even_scheme(directions, SHELLS))
    monkeypatch.chdir(tmp_path)
    np.savetxt("flat.bvec", (even_axes(30) * [1, 1, 0]).T)
    assert run.start("--method", "srl1", *flags) == code
    assert message in capsys.readouterr().err
    assert not list(tmp_path.glob("out/**/*.nii.gz"))
