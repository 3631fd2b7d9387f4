"""Check a list of subjects against a dataset, and print one label a line.

FILE holds labels, with or without sub-, or is a table with a participant_id column. Subjects with no dwi folder are
left out, with a warning. The Slurm array script uses this for -s.
"""

import argparse
import logging
from pathlib import Path

from bids_sparsefod.errors import NothingSelectedError

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR")
    parser.add_argument("file", type=Path, metavar="FILE")


def run(arguments: argparse.Namespace) -> None:
    from bids_sparsefod.io.bids.dataset import list_some
    from bids_sparsefod.io.bids.subject_list import has_diffusion, read_subject_list

    listed = read_subject_list(arguments.file, arguments.bids_dir)
    labels = [label for label in listed if has_diffusion(arguments.bids_dir, label)]
    if not labels:
        raise NothingSelectedError(f"No subject of {arguments.file} has a dwi folder. Check the list and the dataset.")
    if without := sorted({*listed} - {*labels}):
        logger.warning("Left out participant %s, with no dwi folder.", list_some(without))
    print("\n".join(labels))
