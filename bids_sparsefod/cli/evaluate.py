"""Score an estimate against a reference.

Takes two images of peaks (x, y, z triplets in world axes, padded with zeros or NaN), from any tool.
Two scans with .bval and .bvec beside them get the signal's NMSE, and two tensor maps the RMSE of FA and MD.
"""

import argparse
import json
import logging
from collections.abc import Mapping
from pathlib import Path

from bids_sparsefod.cli.arguments import non_negative_float
from bids_sparsefod.cli.kspace import is_tensor_map, score_tensor_files
from bids_sparsefod.engine.resources import available_cpus
from bids_sparsefod.errors import UsageError

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("estimate", type=Path, metavar="ESTIMATE")
    parser.add_argument("reference", type=Path, metavar="REFERENCE", help="on the same grid")
    parser.add_argument("--mask", type=Path, metavar="FILE", help="score only these voxels")
    parser.add_argument("--json", action="store_true", help="print the summaries as one flat JSON object")
    parser.add_argument("--maps", type=Path, metavar="IMAGE", help="also write an image with a volume for each metric")
    parser.add_argument(
        "--relative",
        type=non_negative_float,
        default=0.0,
        metavar="T",
        help="ignore estimated peaks shorter than T times their voxel's longest (default: 0)",
    )
    parser.add_argument(
        "--normalize",
        action="store_true",
        help="scale each voxel's peaks to a total of one, for emd on amplitudes that are not volume fractions",
    )


def run(arguments: argparse.Namespace) -> None:
    if is_tensor_map(arguments.estimate):
        _refuse_flags(arguments, ("maps", "relative", "normalize"), "tensor maps")
        summary: Mapping[str, float | None] = score_tensor_files(
            arguments.estimate, arguments.reference, arguments.mask
        )
    else:
        summary = _score_images(arguments)
    print(json.dumps(summary) if arguments.json else format_summary(summary))


def format_summary(summary: Mapping[str, float | None]) -> str:
    """Return a line for each score, with its unit."""
    from bids_sparsefod.evaluation.metrics import PEAK_METRICS

    units = {name: metric.unit for name, metric in PEAK_METRICS.items()}
    values = {name: "n/a" if value is None else f"{value} {units.get(name, '')}" for name, value in summary.items()}
    return "\n".join(f"{name:<17}{value}".rstrip() for name, value in values.items())


def _score_images(arguments: argparse.Namespace) -> Mapping[str, float | None]:
    from bids_sparsefod.io.derivatives import scores
    from bids_sparsefod.io.dwi.masks import load_mask
    from bids_sparsefod.io.dwi.subsets import beside, check_output_image
    from bids_sparsefod.io.files.nifti_reader import open_image
    from bids_sparsefod.solvers.kernels.compute import Compute

    estimate, reference = arguments.estimate, arguments.reference
    if arguments.maps:
        inputs = [path for path in (estimate, reference, arguments.mask) if path]
        check_output_image(arguments.maps, (".json",), inputs + [beside(path, ".json") for path in inputs])
    mask, warnings = load_mask(arguments.mask, open_image(reference).grid) if arguments.mask else (None, ())
    for warning in warnings:
        logger.warning(warning)
    if scores.is_scan(estimate) and scores.is_scan(reference):
        _refuse_flags(arguments, ("relative", "normalize"), "scans")
        result = scores.score_scan_images(estimate, reference, mask)
    else:
        options = {"relative": arguments.relative, "normalize": arguments.normalize}
        result = scores.score_peak_images(estimate, reference, mask, compute=Compute(available_cpus()), **options)
    if arguments.maps:
        scores.write_score_maps(result, arguments.maps, reference)
    return result.summary


def _refuse_flags(arguments: argparse.Namespace, flags: tuple[str, ...], kind: str) -> None:
    for flag in flags:
        if getattr(arguments, flag):
            raise UsageError(f"--{flag} does not apply to {kind} such as {arguments.estimate}. Leave it out.")
