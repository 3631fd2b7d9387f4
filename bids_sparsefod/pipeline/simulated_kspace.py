"""Turning the scans of a BIDS dataset into simulated ISMRMRD files."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from bids_sparsefod import __version__
from bids_sparsefod.evaluation.kspace.clinical import ClinicalScan, clinical_lines
from bids_sparsefod.evaluation.kspace.simulation import Protocol, simulate_kspace, simulate_noise_scans
from bids_sparsefod.io.bids.phantoms import start_dataset
from bids_sparsefod.io.derivatives.sidecars import FORMAT_VERSION
from bids_sparsefod.io.dwi.checking import CheckedScan, check_scan
from bids_sparsefod.io.dwi.scan_files import ScanFiles
from bids_sparsefod.io.files.atomic import write_json
from bids_sparsefod.io.kspace.writer import write_clinical, write_kspace
from bids_sparsefod.model.scan.masked import unmask
from bids_sparsefod.pipeline.steps import load_scan

_NAME = "k-space simulated by bids-sparsefod"
_README = (
    "The ISMRMRD files under sourcedata/ were not measured. They are simulated from magnitude images, with a smooth\n"
    "phase, coils, noise and undersampling. Each one's JSON file names its images and holds its settings.\n"
)


def write_kspace_dataset(scans: Sequence[ScanFiles], folder: Path, protocol: Protocol) -> list[Path]:
    """Write a dataset that holds only the scans' k-space, and return the ISMRMRD files."""
    checked = [check_scan(files, mask="none") for files in scans]
    for scan in checked:  # An impossible undersampling is refused before anything is written.
        if protocol.layout == "clinical":
            clinical_lines(scan.grid.shape[1], protocol)
        else:
            protocol.line_counts(scan.grid.shape[1])
    start_dataset(folder, _NAME, _README)
    return [_write_scan(scan, folder, protocol) for scan in checked]


def _write_scan(checked: CheckedScan, folder: Path, protocol: Protocol) -> Path:
    scan, files = load_scan(checked).scan, checked.files
    images = unmask(scan.signal, scan.mask)
    levels = [f"{key}-{files.entities[key]}" for key in ("sub", "ses") if key in files.entities]
    path = folder.joinpath("sourcedata", *levels, "dwi", f"{files.name}_dwi.h5")
    if protocol.layout == "clinical":
        write_clinical(ClinicalScan(images, scan.affine, scan.acquisition, protocol), path)
    else:
        kspace = simulate_kspace(images, scan.affine, scan.acquisition, protocol)
        write_kspace(kspace, path, simulate_noise_scans(kspace, protocol))
    simulation = {
        "FormatVersion": FORMAT_VERSION,
        "SoftwareVersion": __version__,
        "Images": [Path(image).name for image in files.images],
        **{name.title().replace("_", ""): value for name, value in asdict(protocol).items()},
    }
    write_json({"Simulation": simulation}, path.with_suffix(".json"))
    return path
