"""The demo's BIDS dataset, made with no network: a real crop that DIPY ships, and a crossing phantom."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from bids_sparsefod.errors import MissingInputError
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.io.bids.phantoms import (
    TRUTH_FOLDER,
    PhantomFiles,
    start_dataset,
    write_phantom,
    write_reference_mask,
)
from bids_sparsefod.io.dwi.gradients import read_gradients, write_gradients
from bids_sparsefod.io.files.atomic import write_json
from bids_sparsefod.io.files.nifti_reader import load_image
from bids_sparsefod.io.files.nifti_writer import save_image

BRAIN, PHANTOM = "invivo", "phantom"
PHANTOM_SUMMARY = "two bundles crossing at 60 degrees; 15 directions at b=2000; SNR 20"

_README = (
    f"sub-{BRAIN}: the crop of a human brain scan that DIPY ships as small_64D (BSD 3-clause, the DIPY developers).\n"
    f"sub-{PHANTOM}: simulated; {PHANTOM_SUMMARY}. derivatives/truth holds its truth, and both masks.\n"
)


def write_demo_dataset(folder: Path) -> PhantomFiles:
    """Write both subjects, and return the phantom's files."""
    source = dipy_crop()
    volumes, affine = load_image(source.with_suffix(".nii"))
    # Read by the BIDS rule, the first two gradients lie along the scanner's x and y, and the corpus callosum is right.
    acquisition = read_gradients(source.with_suffix(".bval"), source.with_suffix(".bvec"), affine).acquisition
    start_dataset(folder, "The demo of bids-sparsefod", _README)
    stem = folder / f"sub-{BRAIN}/dwi/sub-{BRAIN}_dwi"
    save_image(volumes, affine, stem.with_suffix(".nii.gz"))
    write_gradients(acquisition, affine, stem.with_suffix(".bval"), stem.with_suffix(".bvec"))
    write_json({"Description": "DIPY's small_64D"}, stem.with_suffix(".json"))
    # The crop is brain from edge to edge, so there is nothing for a computed mask to cut away.
    write_reference_mask(
        np.ones(volumes.shape[:3], bool), affine, folder / TRUTH_FOLDER / f"sub-{BRAIN}/dwi/sub-{BRAIN}"
    )
    phantom = make_phantom("crossing", (28, 28, 8), crossing_angle=60)
    return write_phantom(folder, phantom, even_scheme(15, 2000), snr=20, subject=PHANTOM)


def dipy_crop() -> Path:
    """Return the crop's path without an extension. Importing DIPY just to ask for it would take over a second."""
    dipy = find_spec("dipy")
    if dipy is None or dipy.origin is None:
        raise MissingInputError("DIPY, whose sample scan the demo uses, is not installed. Run `pip install dipy`.")
    return Path(dipy.origin).parent / "data/files/small_64D"
