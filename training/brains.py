"""The dense scans of a dataset, each also at lower resolutions, where it has less noise, and at higher b-values."""

import logging
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from bids_sparsefod.errors import NothingSelectedError
from bids_sparsefod.io.bids.discovery import find_scans
from bids_sparsefod.io.dwi.checking import check_scan
from bids_sparsefod.io.files.digests import digest_file
from bids_sparsefod.io.files.text import read_json
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.tensor import fit_tensors, fractional_anisotropy
from bids_sparsefod.pipeline.steps import align_scan, load_scan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.preparation.calibration.estimation import calibrate
from bids_sparsefod.solvers.kernels.compute import Compute
from training.preprocessing import coarser, more_weighted
from training.workers import WORKERS

FEWEST_DIRECTIONS = 40
NOISY_TO_CLEAN = (15, 30)  # SNR at b=0
COARSEST = (2.1, 1.5)  # voxels, for a noisy scan and for a clean one
HIGHEST_B, LARGEST_B_FACTOR = 2800, 2.2  # s/mm^2
WHITE_FA = 0.25

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Brain:
    """A long scan, its calibration, and the rows of its white matter."""

    scan: MaskedScan
    calibration: Calibration
    white: np.ndarray


def read_brains(bids_dir: Path) -> tuple[list[list[Brain]], dict[str, Any]]:
    """Return the variants of each dense scan, and for the weights file the data's licence and digests."""
    compute, brains, digests = Compute(WORKERS), [], {}
    for files in find_scans(bids_dir).scans:
        checked = check_scan(files)
        if (count := checked.acquisition.select(checked.acquisition.shells[-1]).n_axes) < FEWEST_DIRECTIONS:
            logger.warning("Passing over %s, which has only %d directions", files.images[0], count)
            continue
        with TemporaryDirectory() as folder:
            aligned = align_scan(checked, Path(folder, "aligned.nii"), compute=compute)
            # Resampling smooths the noise, and the scans that users fit may or may not have been resampled.
            forms = [checked, aligned] if aligned.motion and aligned.motion.corrected else [aligned]
            scans = [load_scan(each, compute=compute).scan for each in forms]
        logger.info("%s: %d voxels", Path(files.images[0]).name, len(scans[0]))
        brains.append([variant for scan in scans for variant in _variants(scan, compute)])
        paths = [*(path for part in files.parts for path in part.paths), *filter(None, [files.mask])]
        digests |= {Path(path).name: digest_file(path) for path in paths}
    if not brains:
        raise NothingSelectedError(
            f"{bids_dir} has no scan with {FEWEST_DIRECTIONS} directions on its highest shell. Train on denser scans."
        )
    description = read_json(bids_dir / "dataset_description.json")
    return brains, {"DataName": description.get("Name"), "DataLicense": description.get("License"), "Data": digests}


def _variants(scan: MaskedScan, compute: Compute) -> list[Brain]:
    """A repeated variant is drawn more often. A noisy scan can imitate a higher b only in larger voxels."""
    scan = scan.within((scan.signal[:, ~scan.acquisition.weighted] > 0).all(axis=1))  # Any b=0 may be used alone.
    own = _brain(scan, compute)
    noisy = float(np.interp(own.calibration.snr, NOISY_TO_CLEAN, (1, 0)))
    coarsest = float(np.interp(own.calibration.snr, NOISY_TO_CLEAN, COARSEST))
    highest = np.clip(HIGHEST_B / scan.acquisition.bvals.max(), 1, LARGEST_B_FACTOR)
    shares = [(1 / 3, 0), (2 / 3, 0), (1, 0), ((1 + noisy) / 3, 0.5), (noisy, 1)]  # of the way to those two limits
    others = [
        more_weighted(coarser(scan, 1 + size * (coarsest - 1)), 1 + weighting * (highest - 1))
        for size, weighting in shares
    ]
    return [own] * (3 - round(noisy)) + [_brain(each, compute) for each in others]


def _brain(scan: MaskedScan, compute: Compute) -> Brain:
    anisotropy = fractional_anisotropy(fit_tensors(scan.signal, scan.acquisition, weighted=False))
    level = scan.signal[:, scan.acquisition.weighted].mean(axis=1)
    white = (anisotropy >= min(WHITE_FA, np.median(anisotropy))) & (level >= np.median(level) / 2)
    return Brain(scan, calibrate(scan, compute=compute), np.flatnonzero(white))
