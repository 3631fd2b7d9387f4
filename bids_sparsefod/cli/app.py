"""``bids-sparsefod``, the BIDS App."""

import argparse
from collections.abc import Sequence

from bids_sparsefod import __version__
from bids_sparsefod.cli.arguments import Parser, absolute_path
from bids_sparsefod.cli.console import run_command, start_logging
from bids_sparsefod.cli.method_flags import add_method_flags, describe_methods
from bids_sparsefod.cli.options import add_scan_flags, read_options
from bids_sparsefod.methods.table import METHODS

PROGRAM = "bids-sparsefod"

_EXAMPLES = f"""examples:
  {PROGRAM} study study/derivatives/sparsefod participant
  {PROGRAM} qsiprep out participant --participant-label 01 02 --method sparsefod l2l0ss
  {PROGRAM} study study/derivatives/sparsefod group"""


def build_parser() -> argparse.ArgumentParser:
    """Return the app's parser."""
    parser = Parser(
        prog=PROGRAM,
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Recover crossing fibres from short diffusion MRI scans, by sparse reconstruction.",
        epilog=f"{describe_methods(list(METHODS))}\n\n{_EXAMPLES}",
    )
    add = parser.add_argument
    add("bids_dir", type=absolute_path, metavar="BIDS_DIR", help="a BIDS dataset, raw or preprocessed")
    add("output_dir", type=absolute_path, metavar="OUTPUT_DIR", help="where the derivatives go")
    add("analysis_level", choices=("participant", "group"), help="fit each scan, or summarise the fitted scans")
    add("--version", action="version", version=f"{PROGRAM} {__version__}")
    _add_dataset_flags(parser.add_argument_group("choosing scans"))
    add_scan_flags(parser, list(METHODS))
    add_method_flags(parser, list(METHODS))
    return parser


def _add_dataset_flags(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    # fmt: off
    add("--participant-label", "--participant_label", nargs="+", action="extend", default=[], metavar="LABEL",
        help='subjects to process, with or without "sub-" (default: all)')
    add("--session-label", "--session_label", nargs="+", action="extend", default=[], metavar="LABEL",
        help='sessions to process, with or without "ses-" (default: all)')
    add("--bids-filter-file", type=absolute_path, metavar="FILE",
        help='pybids filters as JSON, such as {"dwi": {"acquisition": "short"}}')
    add("--bids-database-dir", type=absolute_path, metavar="DIR", help="where to keep the pybids index between runs")
    add("--skip-bids-validation", "--skip_bids_validator", action="store_true",
        help="take files whose names BIDS does not allow, and a folder with no dataset_description.json")
    add("-d", "--derivatives", nargs="+", action="extend", type=absolute_path, default=[], metavar="DIR",
        help="where else to look for brain masks, and for reference peaks to score against")
    # fmt: on


def main(argv: Sequence[str] | None = None) -> int:
    """Run the app, and return its exit code."""
    return run_command(PROGRAM, lambda: _run(build_parser().parse_args(argv)))


def _run(arguments: argparse.Namespace) -> int:
    start_logging(arguments.verbose)
    if arguments.analysis_level == "group":
        from bids_sparsefod.cli.group import run_group_level

        return run_group_level(arguments)
    options = read_options(arguments, arguments.bids_dir)

    from bids_sparsefod.cli.participant import run_participant_level

    return run_participant_level(arguments, options)
