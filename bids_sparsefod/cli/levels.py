"""The app's two analysis levels."""

import argparse
from pathlib import Path

from bids_sparsefod.engine.process import logger
from bids_sparsefod.io.bids.dataset import open_dataset, select_subjects
from bids_sparsefod.io.bids.index import dwi_folders
from bids_sparsefod.io.bids.names import bare_labels
from bids_sparsefod.io.derivatives.output_tree import check_outside_input, check_writable, describe_dataset
from bids_sparsefod.workflows.plan.options import Options


def run_participant_level(bids_dir: Path, options: Options) -> int:
    """Find the scans, refuse the bad ones early, run the others, and return the exit code."""
    from bids_sparsefod.cli.summary import summarise
    from bids_sparsefod.engine.outcomes import fail, log_outcomes
    from bids_sparsefod.engine.plugins import choose_plugin
    from bids_sparsefod.engine.scheduler import run_jobs
    from bids_sparsefod.workflows.plan.checks import check_job
    from bids_sparsefod.workflows.plan.selection import check_folders, find_jobs

    check_folders(bids_dir, options)
    plugin = choose_plugin(options)
    checked = [check_job(job) for job in find_jobs(bids_dir, options)]
    describe_dataset(options.output_dir, bids_dir)
    refused = [fail(job, method, error) for job, refusals in checked for method, error in refusals.items()]
    log_outcomes(refused)
    return summarise(refused + run_jobs([job for job, _ in checked if job.methods], plugin), options)


def run_group_level(arguments: argparse.Namespace) -> int:
    """Write the group's table, page and response. Subjects that are missing or failed are listed, not errors."""
    from bids_sparsefod.reports.pages.group import run_group

    bids_dir, output_dir = arguments.bids_dir, arguments.output_dir
    open_dataset(bids_dir, validate=not arguments.skip_bids_validation)
    check_outside_input(output_dir, bids_dir, "output folder")
    check_writable(output_dir, "output folder")
    if arguments.session_label or arguments.bids_filter_file:
        logger.warning("The group level takes all the results of each participant, whatever sessions are selected.")
    subjects = _expected_subjects(bids_dir, arguments.participant_label)
    outcome = run_group(output_dir, subjects, bids_dir / "participants.tsv")
    for warning in outcome.warnings:
        logger.warning("%s", warning)
    print(
        "\n".join([f"{outcome.summary}.", f"Report: {outcome.files[0]}", *(f"Wrote: {p}" for p in outcome.files[1:])])
    )
    return 0


def _expected_subjects(bids_dir: Path, participants: list[str]) -> list[str]:
    """Return the participants, who have to exist, or else every subject with diffusion images or k-space."""
    roots = (bids_dir, bids_dir / "sourcedata")
    if not participants:
        return [name for root in roots for name in select_subjects(root) if dwi_folders(root / f"sub-{name}")]
    labels = bare_labels(participants, "sub")
    if not_in_sourcedata := set(labels) - set(select_subjects(roots[1])):
        select_subjects(bids_dir, sorted(not_in_sourcedata))
    return labels
