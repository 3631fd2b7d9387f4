"""Keep the most evenly spread directions of each shell of a scan.

Every b=0 volume is kept, and so is a shell with fewer directions than asked for. The .bval and .bvec are written
beside OUTPUT, in the convention of the input's.
"""

import argparse
import logging
from pathlib import Path

from bids_sparsefod.cli.arguments import non_negative_float, positive_int

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for name in ("dwi", "bval", "bvec"):
        parser.add_argument(name, type=Path, metavar=name.upper())
    parser.add_argument("output", type=Path, metavar="OUTPUT", help="the short scan, a .nii or .nii.gz file")
    parser.add_argument(
        "-n", "--directions", type=positive_int, required=True, metavar="N", help="directions to keep in each shell"
    )
    parser.add_argument(
        "--b0-threshold", type=non_negative_float, metavar="B", help="the largest b that stands for b=0 (default: 50)"
    )


def run(arguments: argparse.Namespace) -> None:
    from bids_sparsefod.io.dwi.subsets import subsample_files

    kept = subsample_files(
        arguments.dwi, arguments.bval, arguments.bvec, arguments.output, arguments.directions, arguments.b0_threshold
    )
    for warning in kept.warnings:
        logger.warning(warning)
    for bval, shell in zip(kept.acquisition.shell_bvals, kept.acquisition.shells, strict=True):
        print(f"b={bval:.0f}: kept {len(shell)}, volumes {','.join(map(str, kept.volumes[shell]))}")
    print(f"Wrote {len(kept.volumes)} volumes to {arguments.output}, with a .bval and .bvec beside it.")
