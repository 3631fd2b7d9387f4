"""The k-space parts of ``sparsefod simulate`` and ``sparsefod evaluate``."""

import argparse
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bids_sparsefod.cli.arguments import positive_float, positive_int
from bids_sparsefod.errors import UsageError

logger = logging.getLogger(__name__)

_LAYOUT_DEFAULTS = {"random": {"acceleration": 1.0, "coils": 1}, "clinical": {"acceleration": 2.0, "coils": 8}}
_TENSOR_PARAM = re.compile(r"(?:^|[_-])(tensor|fa|md)(?:_dwimap)?\.nii", re.IGNORECASE)


def add_kspace_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe a simulated acquisition."""
    add = parser.add_argument_group("k-space acquisition").add_argument
    add(
        "--layout",
        choices=list(_LAYOUT_DEFAULTS),
        default="random",
        help="random Cartesian lines (the default), or a clinical scan: EPI with parallel imaging and partial Fourier",
    )
    add(
        "-R",
        "--acceleration",
        type=positive_float,
        metavar="R",
        help="keep one phase-encoding line in R (default: 1, all; clinical, 2)",
    )
    add("--coils", type=positive_int, metavar="N", help="receiver coils (default: 1; clinical, 8)")
    add(
        "--centre-lines",
        type=positive_int,
        metavar="N",
        help="central lines always kept (default: about a tenth); clinical, those of the reference scan (24)",
    )


def simulate_kspace_dataset(
    bids_dir: Path, output_dir: Path, *, participants: Sequence[str] = (), **protocol: Any
) -> list[Path]:
    """Write the k-space of a dataset's scans; ``protocol`` holds fields of ``Protocol``, or None for a default."""
    from bids_sparsefod.evaluation.kspace.simulation import Protocol
    from bids_sparsefod.io.bids.discovery import find_scans
    from bids_sparsefod.io.derivatives.output_tree import check_outside_input
    from bids_sparsefod.pipeline.simulated_kspace import write_kspace_dataset

    given = {name: value for name, value in protocol.items() if value is not None}
    checked = Protocol(**_LAYOUT_DEFAULTS[given.get("layout", "random")] | given)
    discovery = find_scans(bids_dir, participants=participants)
    check_outside_input(output_dir, bids_dir, "output folder")
    for note in discovery.notes:
        logger.warning(note)
    return write_kspace_dataset(discovery.scans, output_dir, checked)


def is_tensor_map(path: Path) -> bool:
    """Whether an image is named as tensors, FA or MD. Its shape cannot tell six tensor elements from two peaks."""
    return bool(_TENSOR_PARAM.search(path.name))


def score_tensor_files(estimate: Path, reference: Path, mask_file: Path | None) -> dict[str, float]:
    """Return the RMSE of FA, MD or both between two images of the kind that ``estimate`` is named as."""
    from bids_sparsefod.io.dwi.masks import load_mask
    from bids_sparsefod.io.files.nifti_reader import open_image
    from bids_sparsefod.io.kspace.tensor_scores import score_tensor_images

    params = [param.lower() for path in (estimate, reference) for param in _TENSOR_PARAM.findall(path.name)]
    if len(set(params)) > 1:
        raise UsageError(f"{estimate} holds {params[0]} and {reference} holds {params[1]}. Give two maps of one kind.")
    mask, warnings = load_mask(mask_file, open_image(reference).grid) if mask_file else (None, ())
    for warning in warnings:
        logger.warning(warning)
    return score_tensor_images(estimate, reference, params[0], mask)
