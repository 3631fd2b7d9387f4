"""Phantoms as BIDS datasets, with their truth as a derivative."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod import __version__
from bids_sparsefod.errors import UsageError
from bids_sparsefod.evaluation.phantom import MERGE_DEGREES, SMALLEST_FIBRE, Label, Phantom
from bids_sparsefod.evaluation.simulation import noise_level, simulate_volumes
from bids_sparsefod.io.bids.dataset import DESCRIPTION
from bids_sparsefod.io.derivatives.sidecars import FORMAT_VERSION, VECTOR_ENCODING
from bids_sparsefod.io.dwi.gradients import write_gradients
from bids_sparsefod.io.files.atomic import write_json, write_text
from bids_sparsefod.io.files.nifti_writer import save_image, save_masked, save_volumes
from bids_sparsefod.io.files.text import read_json
from bids_sparsefod.model.scan.acquisition import Acquisition

TRUTH_FOLDER = Path("derivatives/truth")

_NAME = "Phantoms simulated by bids-sparsefod"
_BIDS_VERSION = "1.10.0"
_README = (
    "Simulated diffusion MRI: bundles of dispersed fibres, grey matter and free water, with Rician noise.\n"
    "Each scan's JSON file holds its settings. derivatives/truth holds its true peaks, tissue fractions,\n"
    "labels and mask.\n"
)


@dataclass(frozen=True)
class PhantomFiles:
    """Where a phantom's scan, true peaks and mask were written."""

    dwi: Path
    peaks: Path
    mask: Path


def write_phantom_dataset(
    folder: Path | str, phantom: Phantom, acquisition: Acquisition, *, subject: str = "01", **options: Any
) -> PhantomFiles:
    """Add a phantom to a dataset of phantoms, starting one if need be. ``options`` are :func:`write_phantom`'s."""
    if not (subject.isascii() and subject.isalnum()):
        raise UsageError(f"{subject!r} is not a BIDS label. Use letters and digits only.")
    start_dataset(Path(folder), _NAME, _README)
    return write_phantom(Path(folder), phantom, acquisition, subject=subject, **options)


def write_phantom(
    folder: Path,
    phantom: Phantom,
    acquisition: Acquisition,
    *,
    subject: str,
    snr: float | None = 20.0,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
) -> PhantomFiles:
    """Write a phantom's scan and truth into the dataset in ``folder``; ``settings`` are more keys for its sidecar."""
    stem = f"sub-{subject}/dwi/sub-{subject}"
    dwi = folder / f"{stem}_dwi.nii.gz"
    volumes = simulate_volumes(phantom, acquisition, snr=snr, seed=seed)
    save_volumes(volumes, (*phantom.mask.shape, len(acquisition)), phantom.affine, dwi)
    write_gradients(acquisition, phantom.affine, folder / f"{stem}_dwi.bval", folder / f"{stem}_dwi.bvec")
    simulation = {
        "FormatVersion": FORMAT_VERSION,
        "SoftwareVersion": __version__,
        **(settings or {}),
        "Seed": seed,
        "SNR": snr,
        "NoiseSigma": noise_level(snr),
        "Response": {name.title(): value for name, value in asdict(phantom.response).items()},
    }
    write_json({"Simulation": simulation}, folder / f"{stem}_dwi.json")
    return PhantomFiles(dwi, *_write_truth(phantom, folder / TRUTH_FOLDER, stem))


def start_dataset(folder: Path, name: str, readme: str) -> None:
    """Describe a raw dataset in a folder that is new, empty or that dataset already: real data are never replaced."""
    description = folder / DESCRIPTION
    occupied = folder.is_dir() and any(not entry.name.startswith(".") for entry in folder.iterdir())
    if occupied and not (description.exists() and read_json(description).get("Name") == name):
        raise UsageError(f"{folder} holds files that this command did not make. Choose a new or empty folder.")
    _describe(folder, name, "raw")
    write_text(readme, folder / "README")


def _describe(folder: Path, name: str, kind: str) -> None:
    generator = {"Name": "sparsefod", "Version": __version__}
    description = {"Name": name, "BIDSVersion": _BIDS_VERSION, "DatasetType": kind, "GeneratedBy": [generator]}
    write_json(description, folder / DESCRIPTION)


def _write_truth(phantom: Phantom, folder: Path, stem: str) -> tuple[Path, Path]:
    """Write the truth, and return the paths of its peaks and its mask."""
    _describe(folder, f"{_NAME}: the truth", "derivative")
    write_text("*_dwimap.*\n", folder / ".bidsignore")
    peaks_rule = (
        f"True fibres, each as long as its share of the b=0 signal. Bundles under {MERGE_DEGREES:g} degrees apart "
        f"are one fibre, and a fibre under {SMALLEST_FIBRE:g} is left out."
    )
    images: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "peaks": (
            phantom.peaks.reshape(len(phantom.peaks), -1),
            {"Description": peaks_rule, "OrientationEncoding": VECTOR_ENCODING},
        ),
        "fractions": (
            phantom.fractions,
            {"Description": "Shares of the b=0 signal.", "VolumeLabels": ["fibre", "grey matter", "free water"]},
        ),
        "labels": (
            phantom.labels,
            {"Description": "What each voxel holds.", "Levels": {label.value: label.name.lower() for label in Label}},
        ),
    }
    paths = {}
    for param, (values, sidecar) in images.items():
        name = f"{stem}_model-truth_param-{param}_dwimap"
        paths[param] = save_masked(values, phantom.mask, phantom.affine, folder / f"{name}.nii.gz")
        write_json(sidecar, folder / f"{name}.json")
    return paths["peaks"], write_reference_mask(phantom.mask, phantom.affine, folder / stem)


def write_reference_mask(mask: np.ndarray, affine: np.ndarray, prefix: Path) -> Path:
    """Write a mask under the name by which ``--derivatives`` finds it."""
    write_json({"Type": "Brain"}, f"{prefix}_desc-brain_mask.json")
    return save_image(mask, affine, f"{prefix}_desc-brain_mask.nii.gz")
