"""Nipype's execution plugins, as ``--use-plugin`` names them, with their known traps closed."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype.pipeline import plugins
from nipype.pipeline.engine import Workflow
from nipype.pipeline.plugins.base import GraphPluginBase

from bids_sparsefod.engine.nipype_internals import (
    CheckedSLURMGraphPlugin,
    ExplainedSLURMPlugin,
    WatchfulMultiProcPlugin,
)
from bids_sparsefod.engine.plugin_file import read_plugin_file
from bids_sparsefod.engine.process import logger, raise_if_stopped
from bids_sparsefod.engine.resources import available_cpus, available_memory_mb
from bids_sparsefod.engine.slurm import check_submission, request_resources
from bids_sparsefod.engine.workers import worker_pool
from bids_sparsefod.errors import SparseFODError, UsageError
from bids_sparsefod.io.derivatives.output_tree import check_writable
from bids_sparsefod.workflows.base import StepNode
from bids_sparsefod.workflows.plan.budget import Resources
from bids_sparsefod.workflows.plan.options import Options

Failures = dict[str, SparseFODError]  # by the full names of the nodes

_LOCAL = ("Linear", "MultiProc")
_LOCAL_POLL_SECONDS, _CLUSTER_POLL_SECONDS = 0.05, 2.0
_RESULT_SECONDS = 120  # for the result of a job that has ended. NFS may hide a new file for 60 s, and Nipype waits 5.


@dataclass(frozen=True)
class Plugin:
    """How graphs are run: a Nipype plugin's name and ``plugin_args``, this machine's limits, and the workers' log."""

    name: str
    arguments: dict[str, Any]
    resources: Resources
    verbosity: int

    @property
    def local(self) -> bool:
        """Whether the nodes run on this machine."""
        return self.name in _LOCAL

    @property
    def only_submits(self) -> bool:
        """Whether the plugin returns before the nodes have run."""
        return issubclass(getattr(plugins, f"{self.name}Plugin"), GraphPluginBase)


def choose_plugin(options: Options) -> Plugin:
    """Return the way to run that the flags ask for, and refuse a work folder or a plugin that cannot be used."""
    if options.work_dir:
        check_writable(options.work_dir, "work folder")
    name, arguments = read_plugin_file(options.use_plugin) if options.use_plugin else ("Linear", {})
    cpus = options.nprocs or available_cpus()
    cpus = min(cpus, arguments.get("n_procs", cpus))  # A plugin's file can only lower the limit.
    resources = Resources(cpus, (options.mem_mb or available_memory_mb()) / 1024, options.omp_nthreads)
    plugin = Plugin(name, arguments, resources, options.verbose)
    if options.use_plugin and not plugin.local:
        _check_cluster(plugin, options.use_plugin, options.work_dir)
    return plugin


def _check_cluster(plugin: Plugin, path: Path, work_dir: Path | None) -> None:
    if work_dir is None:
        raise UsageError(f"The jobs of {plugin.name} need a folder that all machines see. Give one with --work-dir.")
    if shlex.quote(str(work_dir)) != str(work_dir):
        raise UsageError(f"Nipype's job scripts do not quote paths such as {work_dir}. Choose a plainer --work-dir.")
    if plugin.name.startswith("SLURM"):
        check_submission(plugin.arguments, path)


def run_graph(workflow: Workflow, plugin: Plugin, failures: Failures) -> None:
    """Run or submit a graph, and add to ``failures``. Like Nipype, raise an exception at the end if a node failed."""
    workflow.config["execution"] |= {
        "poll_sleep_duration": _LOCAL_POLL_SECONDS if plugin.local else _CLUSTER_POLL_SECONDS,
        "job_finished_timeout": plugin.arguments.get("job_finished_timeout", _RESULT_SECONDS),
    }
    if plugin.name.startswith("SLURM"):
        request_resources(workflow, plugin.arguments)
    with _runner(plugin, failures) as runner:
        workflow.run(runner)


@contextmanager
def _runner(plugin: Plugin, failures: Failures) -> Iterator[Any]:
    def on_status(node: Any, status: str) -> None:
        raise_if_stopped()
        logger.debug("%s: %s", node.fullname, status)
        if status == "exception" and isinstance(node, StepNode):
            if failure := node.find_failure():
                failures.setdefault(node.fullname, failure)
            elif not plugin.local:
                failures[node.fullname] = SparseFODError(
                    f"The job of the step {node.name} left no result. It may have run out of time or memory: see its "
                    "log in the work folder's batch/. If the file system is slow, raise job_finished_timeout."
                )

    arguments = plugin.arguments | ({} if plugin.only_submits else {"status_callback": on_status})
    match plugin.name:
        case "MultiProc":
            defaults = {"memory_gb": plugin.resources.memory_gb, "raise_insufficient": False}
            runner = WatchfulMultiProcPlugin(defaults | arguments | {"n_procs": plugin.resources.cpus}, failures)
            with worker_pool(runner.processors, plugin.verbosity) as runner.pool:
                yield runner
        case "SLURMGraph":
            yield CheckedSLURMGraphPlugin(arguments, failures)
        case "SLURM":
            yield ExplainedSLURMPlugin(plugin_args=arguments)
        case _:
            yield getattr(plugins, f"{plugin.name}Plugin")(plugin_args=arguments)
