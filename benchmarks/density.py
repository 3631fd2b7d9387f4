"""Judge the default method's fibre density on real brains: against multi-tissue CSD, and in implanted losses.

python benchmarks/density.py DATA
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from common import print_table, read_scan
from real_brains import COMPUTE, Brain, fit
from scipy.spatial import KDTree

from bids_sparsefod.evaluation.density import score_density
from bids_sparsefod.evaluation.schemes import subsample_volumes
from bids_sparsefod.methods.reconstruction import reconstruct
from bids_sparsefod.methods.sparsefod.settings import SparseFODSettings
from bids_sparsefod.methods.table import DEFAULT_METHOD, METHODS
from bids_sparsefod.model.scan.masked import MaskedScan
from training.losses import LOSS, make_patients

SMALL_LOSS = 0.05
LESION_MM, MARGIN_MM = 8, 2
# The share of the voxel that is kept, and the added tissue's b=0 signal and diffusivity in mm^2/s.
LESIONS = {
    "40% lost": (0.6, 0.5, 1.0e-3),
    "40% lost, oedema": (0.6, 1.1, 2.2e-3),
    "fluid added": (1.0, 0.6, 3.0e-3),
    "tumour": (0.0, 1.8, 1.2e-3),
    "cellular tumour": (0.0, 1.1, 0.65e-3),
}


def agreement(data: Path, label: str, folder: Path) -> Iterator[list[str]]:
    reference = f"{data}/leftout/derivatives/reference/sub-{label}/dwi/sub-{label}"
    tissues, brain = (
        nib.load(f"{reference}_desc-msmt_probseg.nii.gz"),
        Brain(data, label, Path(tempfile.mkdtemp(dir=folder))),
    )

    def cell(scan: MaskedScan, density: np.ndarray) -> str:
        voxels = nib.affines.apply_affine(np.linalg.inv(tissues.affine), scan.positions).round().astype(int)
        scores = score_density(density, tissues.get_fdata()[tuple(voxels.T)], scan.positions)
        return "{:.3f} / {:.3f} / {:.2f}".format(*scores)

    long = read_scan(data / f"multishell/sub-{label}/dwi/sub-{label}_dwi.nii.gz", f"{reference}_desc-brain_mask.nii.gz")
    table = long.acquisition
    clinical = long.select(np.r_[np.argmin(table.weighted), table.shells[np.abs(table.shell_bvals - 1000).argmin()]])
    short = brain.scans["short"]
    for scan in (short, clinical.select(subsample_volumes(clinical.acquisition, 15))):
        csd = cell(scan, brain.csd(scan, "plain", scan.mask)[:, 0]) if scan is short else ""
        yield [label, f"{scan.acquisition.bvals.max():.0f}", cell(scan, fit(scan).harmonics[:, 0]), csd]


def implant(scan: MaskedScan) -> tuple[MaskedScan, list[np.ndarray]]:
    """Put each lesion into the densest white matter that is left. Return the scan, and the rows inside each."""
    result, rng, tree = fit(scan), np.random.default_rng(0), KDTree(scan.positions)
    centres = scan.positions[rng.permutation(len(scan))[:3000]]
    balls = [np.array(rows) for rows in tree.query_ball_point(centres, LESION_MM)]
    fibres = np.array([result.fibres.fractions[rows, 0].sum() for rows in balls])
    signal, noise, cores = scan.signal.copy(), result.calibration.noise_levels(len(scan)), []
    for kept, brightness, diffusivity in LESIONS.values():
        centre, rows = centres[fibres.argmax()], balls[fibres.argmax()]
        fibres[np.linalg.norm(centres - centre, axis=1) < 3 * LESION_MM] = 0
        added = brightness * np.median(scan.s0[rows]) * np.exp(-scan.acquisition.bvals * diffusivity)
        real, imaginary = np.sqrt(1 - kept**2) * noise[rows, None] * rng.normal(size=(2, *signal[rows].shape))
        signal[rows] = np.hypot(kept * signal[rows] + added + real, imaginary)
        cores.append(tree.query_ball_point(centre, LESION_MM - MARGIN_MM))
    return replace(scan, signal=signal), cores


def lesions(name: str, scan: MaskedScan) -> list[str]:
    changed, cores = implant(scan)
    before, after = (fit(each).harmonics[:, 0] for each in (scan, changed))
    ratios = (f"{after[rows].mean() / before[rows].mean():.2f}" for rows in cores)
    return [name, f"{scan.acquisition.bvals.max():.0f}", *ratios]


def slopes(name: str, scan: MaskedScan) -> list[str]:
    """Fit patients with their control's response, as a study would."""
    control, patients = fit(scan), make_patients(scan)
    patients["little fluid"] = make_patients(scan, SMALL_LOSS)["fluid"]
    lost, options = {}, {"response": control.calibration.response, "compute": COMPUTE}
    for kind, patient in patients.items():
        result = reconstruct(patient.scan, METHODS[DEFAULT_METHOD], SparseFODSettings(), **options)
        lost[kind] = patient.loss(control.harmonics[:, 0], result.harmonics[:, 0])
    found = [*(lost[kind] / LOSS for kind in ("diffuse", "focal", "fluid")), lost["little fluid"] / SMALL_LOSS]
    return [name, f"{scan.acquisition.bvals.max():.0f}", *(f"{x:.2f}" for x in found), f"{-lost['atrophy']:+.1%}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data.resolve()
    with tempfile.TemporaryDirectory() as scratch:
        rows = (row for label in ("slices", "crop") for row in agreement(data, label, Path(scratch)))
        print_table("Against multi-tissue CSD: brain / white matter / grey", ["Scan", "b", "`sparsefod`", "CSD"], rows)
    scans = {
        "slices": "leftout/sub-slices/dwi/sub-slices_acq-short_dwi.nii.gz",
        "prisma": "brains/sub-prisma/dwi/sub-prisma_dwi.nii.gz",
        "thick": "raw/sub-thick/dwi/sub-thick_dwi.nii.gz",
    }
    rows = (lesions(name, read_scan(data / path)) for name, path in scans.items())
    print_table("Density in a lesion, over that before", ["Scan", "b", *LESIONS], rows)
    scans |= {name: f"leftout/sub-{name}/dwi/sub-{name}_acq-short_dwi.nii.gz" for name in ("sherbrooke", "canon")}
    rows = (slopes(name, read_scan(data / path)) for name, path in scans.items())
    print_table("Measured over true loss", ["Scan", "b", "Diffuse", "Focal", "Fluid", "Little fluid", "Atrophy"], rows)
