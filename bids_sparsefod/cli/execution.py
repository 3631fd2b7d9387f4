"""The flags that decide how scans are run, none of which changes a result."""

import argparse
from dataclasses import dataclass
from pathlib import Path

from bids_sparsefod.cli.plugins import Plugin, read_plugin
from bids_sparsefod.cli.resources import Resources
from bids_sparsefod.io.derivatives.output_tree import check_writable


@dataclass(frozen=True)
class Execution:
    """How to run. Without a ``work_dir`` the files of each scan are removed as soon as it ends."""

    resources: Resources
    plugin: Plugin
    work_dir: Path | None
    force: bool
    write_graph: bool
    verbosity: int

    @classmethod
    def from_arguments(cls, arguments: argparse.Namespace) -> "Execution":
        """Read the flags, and refuse a work folder or a plugin that cannot be used."""
        if arguments.work_dir:
            check_writable(arguments.work_dir, "work folder")
        return cls(
            Resources.choose(arguments.nprocs, arguments.omp_nthreads, arguments.mem_mb),
            read_plugin(arguments.use_plugin, arguments.work_dir) if arguments.use_plugin else Plugin(),
            arguments.work_dir,
            arguments.force,
            arguments.write_graph,
            arguments.verbose,
        )
