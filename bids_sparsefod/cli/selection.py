"""From the command line's selection to jobs: images for most methods, k-space files for the tensor methods."""

import argparse
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from bids_sparsefod.cli.console import logger
from bids_sparsefod.errors import BadDataError, NothingSelectedError
from bids_sparsefod.io.bids.dataset import list_some, select_subjects
from bids_sparsefod.io.bids.discovery import find_scans
from bids_sparsefod.io.derivatives.destinations import kspace_destination, scan_destination
from bids_sparsefod.io.kspace.discovery import find_kspace_files
from bids_sparsefod.methods.table import METHODS
from bids_sparsefod.workflows.job import Job, Options

_KSPACE_METHODS = tuple(name for name, method in METHODS.items() if method.family == "tensor")


def find_jobs(arguments: argparse.Namespace, options: Options) -> list[Job]:
    """Return a job for each selected scan. Every method that was asked for has to find one."""
    on_kspace = tuple(method for method in options.methods if method in _KSPACE_METHODS)
    on_images = tuple(method for method in options.methods if method not in _KSPACE_METHODS)
    labels = arguments.participant_label
    jobs = _kspace_jobs(arguments, options, on_kspace) if on_kspace else []
    # A participant may have k-space and no images.
    with_kspace = {job.destination.subject for job in jobs}
    remaining = [
        label
        for label in (label.removeprefix("sub-").rstrip("/") for label in labels)
        if label not in with_kspace or (arguments.bids_dir / f"sub-{label}").is_dir()
    ]
    if on_images:
        return _image_jobs(arguments, options, on_images, remaining or labels) + jobs
    if without := [label for label in remaining if label not in with_kspace]:
        select_subjects(arguments.bids_dir / "sourcedata", without)
        logger.warning("No k-space file was selected for participant %s.", list_some(without))
    return jobs


def _image_jobs(
    arguments: argparse.Namespace, options: Options, methods: tuple[str, ...], participants: Sequence[str]
) -> list[Job]:
    try:
        discovery = find_scans(
            arguments.bids_dir,
            participants=participants,
            sessions=arguments.session_label,
            filter_file=arguments.bids_filter_file,
            database_dir=arguments.bids_database_dir,
            derivatives=arguments.derivatives,
            validate=not arguments.skip_bids_validation,
        )
    except NothingSelectedError as error:
        if find_kspace_files(arguments.bids_dir, participants, arguments.session_label):
            methods_text = " or ".join(_KSPACE_METHODS)
            raise NothingSelectedError(f"{error} There is k-space, which only --method {methods_text} reads.") from None
        raise
    for note in discovery.notes:
        logger.warning("%s", note)
    return [Job(scan, scan_destination(scan, options.output_dir), methods, options) for scan in discovery.scans]


def _kspace_jobs(arguments: argparse.Namespace, options: Options, methods: tuple[str, ...]) -> list[Job]:
    bids_dir = arguments.bids_dir
    paths = find_kspace_files(bids_dir, arguments.participant_label, arguments.session_label)
    if not paths:
        raise NothingSelectedError(
            f"{bids_dir} has no selected k-space (sourcedata/sub-*/[ses-*/]dwi/*_dwi.h5 or .mrd), which "
            f"{' and '.join(methods)} reads. Check the selection, or choose a --method that fits images."
        )
    if arguments.bids_filter_file:
        logger.warning("--bids-filter-file selects among images only, and not among k-space files.")
    _refuse_shared_names(paths, bids_dir)
    return [Job(path, kspace_destination(path, bids_dir, options.output_dir), methods, options) for path in paths]


def _refuse_shared_names(paths: Sequence[Path], bids_dir: Path) -> None:
    """Outputs are named after the file alone, so its name has to be unique, and true to its folder."""
    counts = Counter(path.stem for path in paths)
    for path in paths:
        folders = path.relative_to(bids_dir / "sourcedata").parts[:-2]
        if not path.name.startswith("_".join(folders) + "_"):
            raise BadDataError(f"{path} is not named after its folder. Start its name with {'_'.join(folders)}_.")
        if counts[path.stem] > 1:
            raise BadDataError(f"{path} shares its name with another k-space file. Remove or rename one of them.")
