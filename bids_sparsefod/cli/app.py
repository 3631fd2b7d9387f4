"""``bids-sparsefod``, the BIDS App."""

import argparse
from collections.abc import Sequence

from bids_sparsefod import __version__
from bids_sparsefod.cli.arguments import Parser, absolute_path
from bids_sparsefod.cli.console import run_command
from bids_sparsefod.cli.options import add_flags, describe_methods, options_of
from bids_sparsefod.engine.process import skip_needless_imports, start_logging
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
    add_flags(parser, list(METHODS), on_dataset=True)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the app, and return its exit code."""
    return run_command(PROGRAM, lambda: _run(build_parser().parse_args(argv)))


def _run(arguments: argparse.Namespace) -> int:
    start_logging(arguments.verbose)
    if arguments.analysis_level == "group":
        from bids_sparsefod.cli.levels import run_group_level

        return run_group_level(arguments)
    options = options_of(arguments, arguments.bids_dir)
    skip_needless_imports()

    from bids_sparsefod.cli.levels import run_participant_level

    return run_participant_level(arguments.bids_dir, options)
