"""From the selection to jobs: images for most methods, k-space files for the tensor methods."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from bids_sparsefod.errors import BadDataError, NothingSelectedError
from bids_sparsefod.io.bids.dataset import list_some, open_dataset, select_subjects
from bids_sparsefod.io.bids.discovery import find_scans
from bids_sparsefod.io.bids.names import bare_labels
from bids_sparsefod.io.derivatives.destinations import kspace_destination, scan_destination
from bids_sparsefod.io.derivatives.output_tree import check_ours, check_outside_input, check_writable
from bids_sparsefod.io.kspace.discovery import find_kspace_files
from bids_sparsefod.methods.table import METHODS
from bids_sparsefod.workflows.plan.job import ImageJob, Job, KSpaceJob, methods_to_run
from bids_sparsefod.workflows.plan.options import Options

logger = logging.getLogger(__name__)

_KSPACE_METHODS = tuple(name for name, method in METHODS.items() if method.family == "tensor")


def check_folders(bids_dir: Path, options: Options) -> None:
    """Refuse an input that is not a dataset, and folders that must not or cannot be written to."""
    open_dataset(bids_dir, validate=not options.skip_bids_validation)
    roles = {"output": options.output_dir, "work": options.work_dir, "database": options.bids_database_dir}
    for role, folder in roles.items():
        if folder:
            check_outside_input(folder, bids_dir, f"{role} folder")
    check_writable(options.output_dir, "output folder")
    check_ours(options.output_dir)


def find_jobs(bids_dir: Path, options: Options) -> list[Job]:
    """Return a job for each selected scan. Every method that was asked for has to find one."""
    on_kspace = tuple(method for method in methods_to_run(options) if method in _KSPACE_METHODS)
    on_images = tuple(method for method in methods_to_run(options) if method not in _KSPACE_METHODS)
    labels = bare_labels(options.participant_label, "sub")
    jobs = _kspace_jobs(bids_dir, options, on_kspace) if on_kspace else []
    # A participant may have k-space and no images.
    with_kspace = {job.destination.subject for job in jobs}
    remaining = [label for label in labels if label not in with_kspace or (bids_dir / f"sub-{label}").is_dir()]
    if on_images:
        return _image_jobs(bids_dir, options, on_images, remaining or labels) + jobs
    if without := [label for label in remaining if label not in with_kspace]:
        select_subjects(bids_dir / "sourcedata", without)
        logger.warning("No k-space file was selected for participant %s.", list_some(without))
    return jobs


def _image_jobs(bids_dir: Path, options: Options, methods: tuple[str, ...], participants: Sequence[str]) -> list[Job]:
    try:
        discovery = find_scans(
            bids_dir,
            participants=participants,
            sessions=options.session_label,
            filter_file=options.bids_filter_file,
            database_dir=options.bids_database_dir,
            derivatives=options.derivatives,
            validate=not options.skip_bids_validation,
            join_runs=options.join_runs,
        )
    except NothingSelectedError as error:
        if find_kspace_files(bids_dir, participants, options.session_label):
            methods_text = " or ".join(_KSPACE_METHODS)
            raise NothingSelectedError(f"{error} There is k-space, which only --method {methods_text} reads.") from None
        raise
    for note in discovery.notes:
        logger.warning("%s", note)
    return [
        ImageJob(files=files, destination=scan_destination(files, options.output_dir), methods=methods, options=options)
        for files in discovery.scans
    ]


def _kspace_jobs(bids_dir: Path, options: Options, methods: tuple[str, ...]) -> list[Job]:
    paths = find_kspace_files(bids_dir, options.participant_label, options.session_label)
    if not paths:
        raise NothingSelectedError(
            f"{bids_dir} has no selected k-space (sourcedata/sub-*/[ses-*/]dwi/*_dwi.h5 or .mrd), which "
            f"{' and '.join(methods)} reads. Check the selection, or choose a --method that fits images."
        )
    if options.bids_filter_file:
        logger.warning("--bids-filter-file selects among images only, and not among k-space files.")
    _refuse_shared_names(paths, bids_dir)
    places = {path: kspace_destination(path, bids_dir, options.output_dir) for path in paths}
    return [KSpaceJob(path=path, destination=places[path], methods=methods, options=options) for path in paths]


def _refuse_shared_names(paths: Sequence[Path], bids_dir: Path) -> None:
    """Outputs are named after the file alone, so its name has to be unique, and true to its folder."""
    counts = Counter(path.stem for path in paths)
    for path in paths:
        folders = path.relative_to(bids_dir / "sourcedata").parts[:-2]
        if not path.name.startswith("_".join(folders) + "_"):
            raise BadDataError(f"{path} is not named after its folder. Start its name with {'_'.join(folders)}_.")
        if counts[path.stem] > 1:
            raise BadDataError(f"{path} shares its name with another k-space file. Remove or rename one of them.")
