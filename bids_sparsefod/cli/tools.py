"""``sparsefod``: the commands beside the BIDS App."""

import argparse
from collections.abc import Sequence
from importlib import import_module

from bids_sparsefod import __version__
from bids_sparsefod.cli.arguments import Parser
from bids_sparsefod.cli.console import run_command

PROGRAM = "sparsefod"
# Each is a module of this package with ``add_arguments(parser)`` and ``run(arguments)``.
_COMMANDS = ("demo", "fit", "simulate", "subsample", "evaluate", "subjects")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all the commands."""
    parser = Parser(prog=PROGRAM, description="Sparse fibre reconstruction on loose files, phantoms and scoring.")
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", title="commands")
    for name in _COMMANDS:
        module = import_module(f"bids_sparsefod.cli.{name}")
        description = module.__doc__ or ""
        command = commands.add_parser(name, help=description.splitlines()[0], description=description)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""

    def run() -> int | None:
        arguments = build_parser().parse_args(argv)
        return arguments.run(arguments)

    return run_command(PROGRAM, run)
