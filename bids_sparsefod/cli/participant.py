"""The participant level: find the scans, refuse the bad ones early, and run the others."""

import argparse

from bids_sparsefod.cli import ledger
from bids_sparsefod.cli.batch import conclude
from bids_sparsefod.cli.checks import check_job
from bids_sparsefod.cli.execution import Execution
from bids_sparsefod.cli.running import run_jobs
from bids_sparsefod.cli.selection import find_jobs
from bids_sparsefod.cli.summary import summarise
from bids_sparsefod.io.bids.dataset import open_dataset
from bids_sparsefod.io.derivatives.output_tree import check_ours, check_outside_input, check_writable, describe_dataset
from bids_sparsefod.workflows.job import Options


def run_participant_level(arguments: argparse.Namespace, options: Options) -> int:
    """Run every selected scan, and return the exit code."""
    bids_dir, output_dir = arguments.bids_dir, options.output_dir
    open_dataset(bids_dir, validate=not arguments.skip_bids_validation)
    check_outside_input(output_dir, bids_dir, "output folder")
    for folder, role in ((arguments.work_dir, "work folder"), (arguments.bids_database_dir, "database folder")):
        if folder:
            check_outside_input(folder, bids_dir, role)
    check_writable(output_dir, "output folder")
    check_ours(output_dir)
    execution = Execution.from_arguments(arguments)

    checked = [check_job(job) for job in find_jobs(arguments, options)]
    describe_dataset(output_dir, bids_dir)
    refused = [ledger.fail(job, method, error) for job, refusals in checked for method, error in refusals.items()]
    conclude(refused)
    return summarise(refused + run_jobs([job for job, _ in checked if job.methods], execution), options)
