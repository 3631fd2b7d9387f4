"""Small datasets, and ways to run the app on them and read what it wrote."""

import json
import multiprocessing
import subprocess
import sys
from importlib import import_module

import nibabel as nib
import numpy as np

from bids_sparsefod.cli.app import main
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.io.bids.phantoms import write_phantom_dataset
from bids_sparsefod.methods.table import METHODS

QUICK = ("--method", "nnls", "--no-report")
_DEADLINE = 300  # seconds after which a process counts as hung; it may have kernels to compile


def make_dataset(folder, subjects=("01",), *, shape=(10, 10, 4), directions=20, geometry="crossing", head=None):
    phantom = make_phantom(geometry, shape, head=head)
    for seed, subject in enumerate(subjects):
        write_phantom_dataset(folder, phantom, even_scheme(directions), subject=subject, snr=30.0, seed=seed)
    return folder


def run(dataset, output, *flags, level="participant"):
    """Run the app in this process, on one CPU and every voxel unless the flags say otherwise."""
    return main([str(word) for word in (dataset, output, level, "--nprocs", 1, "--mask", "none", *flags)])


def start(task):
    """Call ``task`` in a copy of this process, whose exit code is what it returns."""
    process = multiprocessing.get_context("fork").Process(target=lambda: sys.exit(task()))
    process.start()
    return process


def wait(process):
    process.join(_DEADLINE)
    if process.is_alive():
        process.kill()
        raise AssertionError("The process hangs.")
    return process.exitcode


def scan_path(dataset, subject="01", extension=".nii.gz"):
    return dataset / f"sub-{subject}/dwi/sub-{subject}_dwi{extension}"


def map_path(output, param="peaks", *, method="nnls", subject="01", extension=".nii.gz"):
    return output / f"sub-{subject}/dwi/sub-{subject}_model-{method}_param-{param}_dwimap{extension}"


def read_map(output, param="peaks", **names):
    return nib.load(map_path(output, param, **names)).get_fdata()


def read_sidecar(output, param="peaks", **names):
    return json.loads(map_path(output, param, extension=".json", **names).read_text())


def visible_files(folder):
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return sorted(str(path) for path in paths if not path.name.startswith("."))


def result_bytes(output):
    return {name: (output / name).read_bytes() for name in visible_files(output) if "/dwi/" in name}


def angles(first, second):
    """Return the angles in degrees between (..., 3) axes."""
    lengths = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    return np.degrees(np.arccos(np.clip(np.abs(np.sum(first * second, axis=-1)) / np.maximum(lengths, 1e-12), 0, 1)))


def watch_fits(monkeypatch, before=None, method="nnls"):
    """Return a list that grows with each fit; ``before`` is called with the fit's scan, and may break it."""
    module = import_module(METHODS[method].module)
    fit, calls = module.fit, []

    def watched(scan, *arguments):
        calls.append(arguments[-1])
        if before:
            before(scan)
        return fit(scan, *arguments)

    monkeypatch.setattr(module, "fit", watched)
    return calls


def validator_errors(validator, folder):
    answer = subprocess.run([validator, folder, "--format", "json"], capture_output=True, text=True, check=False)
    return [issue for issue in json.loads(answer.stdout)["issues"]["issues"] if issue["severity"] == "error"]


BUNDLE = np.array([0.6, 0.6, 0.53]) / np.linalg.norm([0.6, 0.6, 0.53])  # Any mirror image is 60 degrees or more away.


def make_qsiprep_dataset(folder, subjects=("01",), shape=(8, 8, 6)):
    """Write one bundle along BUNDLE as QSIPrep would: LPS, a .bvec in voxel axes, a mask, and no .b file."""
    scheme, affine = even_scheme(20, 1500.0), np.diag([-2.0, -2.0, 2.0, 1.0])
    signal = 1000 * np.exp(-scheme.bvals * (0.3e-3 + 1.4e-3 * (scheme.directions @ BUNDLE) ** 2))
    mask = np.ones(shape, np.uint8)
    mask[0] = 0
    for seed, subject in enumerate(subjects):
        stem = folder / f"sub-{subject}/dwi/sub-{subject}_space-ACPC"
        stem.parent.mkdir(parents=True)
        noisy = np.abs(signal + np.random.default_rng(seed).normal(0, 20, (*shape, len(scheme))))
        nib.save(nib.Nifti1Image(noisy.astype(np.float32), affine), f"{stem}_desc-preproc_dwi.nii.gz")
        nib.save(nib.Nifti1Image(mask, affine), f"{stem}_desc-brain_mask.nii.gz")
        np.savetxt(f"{stem}_desc-preproc_dwi.bval", scheme.bvals[None], "%g")
        np.savetxt(f"{stem}_desc-preproc_dwi.bvec", (scheme.directions * [-1, -1, 1]).T, "%.6f")
    description = {"Name": "x", "BIDSVersion": "1.9.0", "DatasetType": "derivative"}
    (folder / "dataset_description.json").write_text(json.dumps(description | {"GeneratedBy": [{"Name": "qsiprep"}]}))
    return folder
