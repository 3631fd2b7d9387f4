"""Fit one scan given as loose files, with the app's methods and flags."""

import argparse

from bids_sparsefod.cli.arguments import absolute_path
from bids_sparsefod.cli.options import add_flags, describe_methods, options_of
from bids_sparsefod.engine.process import skip_needless_imports, start_logging
from bids_sparsefod.errors import UsageError
from bids_sparsefod.methods.table import METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments. The k-space methods read other files, so only the app has them."""
    methods = [name for name, method in METHODS.items() if method.family != "tensor"]
    parser.usage = "%(prog)s DWI BVAL BVEC OUTPUT_DIR [options]"
    parser.epilog = describe_methods(methods)
    parser.add_argument("dwi", type=absolute_path, metavar="DWI", help="a 4-D NIfTI image")
    parser.add_argument("bval", type=absolute_path, metavar="BVAL", help="its b-values in s/mm^2")
    parser.add_argument("bvec", type=absolute_path, metavar="BVEC", help="its directions, by default as FSL has them")
    parser.add_argument("output_dir", type=absolute_path, metavar="OUTPUT_DIR", help="where the images go")
    parser.add_argument(
        "--fieldmap",
        type=absolute_path,
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="correct susceptibility distortion with a reversed b=0, or with a phase difference, two phases or a field "
        "map and its magnitude; each has its JSON sidecar beside it",
    )
    add_flags(parser, methods, on_dataset=False)


def run(arguments: argparse.Namespace) -> int:
    """Fit the scan. Bad input is refused before anything is written."""
    start_logging(arguments.verbose)
    options = options_of(arguments, None)
    skip_needless_imports()

    from bids_sparsefod.cli.summary import summarise
    from bids_sparsefod.engine.plugins import choose_plugin
    from bids_sparsefod.engine.scheduler import run_jobs
    from bids_sparsefod.io.bids.discovery import loose_scan
    from bids_sparsefod.io.derivatives.destinations import Destination
    from bids_sparsefod.io.derivatives.output_tree import check_writable
    from bids_sparsefod.io.derivatives.records import read_records
    from bids_sparsefod.workflows.plan.checks import check_job
    from bids_sparsefod.workflows.plan.job import ImageJob, methods_to_run

    output_dir = options.output_dir
    files = loose_scan(arguments.dwi, arguments.bval, arguments.bvec, fieldmaps=arguments.fieldmap)
    if output_dir.resolve() == arguments.dwi.parent.resolve():
        raise UsageError(
            f"The output folder {output_dir} holds the input, whose mask could be replaced. "
            f"Choose another folder, such as {output_dir / 'sparsefod'}."
        )
    check_writable(output_dir, "output folder")
    plugin = choose_plugin(options)
    place = Destination(output_dir, files.name)
    job, refusals = check_job(
        ImageJob(files=files, destination=place, methods=methods_to_run(options), options=options)
    )
    if refusals:
        raise next(iter(refusals.values()))
    for record in read_records(output_dir, job.destination.subject):
        if record.stem == files.name and record.source != str(job.source) and record.outputs and not arguments.force:
            raise UsageError(
                f"{output_dir} holds results of {record.source}, which have the names that {job.source} would get. "
                "Choose another folder, or replace them with --force."
            )
    return summarise(run_jobs([job], plugin), options)
