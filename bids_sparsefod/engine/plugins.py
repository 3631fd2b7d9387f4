"""Nipype's execution plugins, as ``--use-plugin`` names them, with their known traps closed."""

import getpass
import math
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype.pipeline import plugins
from nipype.pipeline.engine import Workflow
from nipype.pipeline.plugins.base import GraphPluginBase

from bids_sparsefod.engine.nipype_internals import WatchfulMultiProcPlugin
from bids_sparsefod.engine.process import logger, raise_if_stopped
from bids_sparsefod.engine.resources import available_cpus, available_memory_mb
from bids_sparsefod.engine.workers import worker_pool
from bids_sparsefod.errors import MissingInputError, SparseFODError, UsageError
from bids_sparsefod.io.derivatives.output_tree import check_writable
from bids_sparsefod.workflows.base import StepNode
from bids_sparsefod.workflows.plan.budget import Resources
from bids_sparsefod.workflows.plan.options import Options

Failures = dict[str, SparseFODError]  # by the full names of the nodes

_LOCAL = ("Linear", "MultiProc")
_ARGUMENT_KINDS: dict[str, Any] = {"n_procs": int, "memory_gb": int | float, "sbatch_args": str}
_LOCAL_POLL_SECONDS, _CLUSTER_POLL_SECONDS = 0.05, 2.0
_COMPILER_MB = 600  # What a job needs beside its estimate if it is the first to compile the kernels.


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
    name, arguments = _read_plugin(options.use_plugin) if options.use_plugin else ("Linear", {})
    cpus = options.nprocs or available_cpus()
    cpus = min(cpus, arguments.get("n_procs", cpus))  # A plugin's file can only lower the limit.
    resources = Resources(cpus, (options.mem_mb or available_memory_mb()) / 1024, options.omp_nthreads)
    plugin = Plugin(name, arguments, resources, options.verbose)
    if options.use_plugin and not plugin.local:
        _check_cluster(plugin, options.use_plugin, options.work_dir)
    return plugin


def _read_plugin(path: Path) -> tuple[str, dict[str, Any]]:
    """Read a YAML or JSON file with the keys ``plugin`` and ``plugin_args``."""
    import yaml

    try:
        content = yaml.safe_load(path.read_bytes())
    except OSError as error:
        raise MissingInputError(f"Cannot read {path}: {error.strerror}. Check --use-plugin.") from None
    except yaml.YAMLError:
        content = None
    match content:
        case {"plugin": str(name), **rest} if isinstance(arguments := rest.get("plugin_args") or {}, dict):
            pass
        case _:
            raise UsageError(f"{path} is not a plugin file. Write YAML with `plugin: NAME` and `plugin_args: {{...}}`.")
    if not hasattr(plugins, f"{name}Plugin"):
        raise UsageError(f"{path} names {name!r}, which is not a Nipype plugin. Use MultiProc, SLURM or SLURMGraph.")
    for key, kinds in _ARGUMENT_KINDS.items():
        if key in arguments and not (isinstance(arguments[key], kinds) and (kinds is str or arguments[key] > 0)):
            raise UsageError(
                f"{path} has {key}: {arguments[key]!r}. Give {'text' if kinds is str else 'a number above 0'}."
            )
    return name, arguments


def _check_cluster(plugin: Plugin, path: Path, work_dir: Path | None) -> None:
    if work_dir is None:
        raise UsageError(f"The jobs of {plugin.name} need a folder that all machines see. Give one with --work-dir.")
    if shlex.quote(str(work_dir)) != str(work_dir):
        raise UsageError(f"Nipype's job scripts do not quote paths such as {work_dir}. Choose a plainer --work-dir.")
    if not plugin.name.startswith("SLURM"):
        return
    if shutil.which("sbatch") is None:
        raise UsageError(f"{path} asks for {plugin.name}, but there is no sbatch here. Run on a Slurm submit host.")
    # SLURMGraph does not notice when sbatch refuses its jobs.
    trial = ["sbatch", *shlex.split(plugin.arguments.get("sbatch_args", "")), "--test-only", "--wrap=true"]
    answer = subprocess.run(trial, capture_output=True, text=True, stdin=subprocess.DEVNULL, check=False)
    if answer.returncode and re.search("^(sbatch|allocation failure):", answer.stderr, re.MULTILINE):
        raise UsageError(f"Slurm refuses the jobs of {path} ({' '.join(answer.stderr.split())}). Check sbatch_args.")


def run_graph(workflow: Workflow, plugin: Plugin, failures: Failures) -> None:
    """Run or submit a graph, and add to ``failures``. Like Nipype, raise an exception at the end if a node failed."""
    workflow.config["execution"]["poll_sleep_duration"] = _LOCAL_POLL_SECONDS if plugin.local else _CLUSTER_POLL_SECONDS
    if plugin.name.startswith("SLURM"):
        _request_slurm_resources(workflow, plugin)
    with _runner(plugin, failures) as runner:
        workflow.run(runner)


@contextmanager
def _runner(plugin: Plugin, failures: Failures) -> Iterator[Any]:
    def on_status(node: Any, status: str) -> None:
        raise_if_stopped()
        logger.debug("%s: %s", node.fullname, status)
        if status == "exception" and isinstance(node, StepNode) and (failure := node.find_failure()):
            failures.setdefault(node.fullname, failure)

    arguments = {"sbatch_args": "", **plugin.arguments}  # SLURMGraph cannot start with no arguments.
    if not plugin.only_submits:
        arguments["status_callback"] = on_status
    if plugin.name != "MultiProc":
        yield getattr(plugins, f"{plugin.name}Plugin")(plugin_args=arguments)
        return
    defaults = {"memory_gb": plugin.resources.memory_gb, "raise_insufficient": False}
    runner = WatchfulMultiProcPlugin(defaults | arguments | {"n_procs": plugin.resources.cpus}, failures)
    with worker_pool(runner.processors, plugin.verbosity) as runner.pool:
        yield runner


def _request_slurm_resources(workflow: Workflow, plugin: Plugin) -> None:
    """Ask for each node's CPUs and memory, which the plugins ignore, unless the plugin file does."""
    if "LOGNAME" not in os.environ:  # The SLURM plugin names its jobs after it.
        os.environ["LOGNAME"] = getpass.getuser()
    given = plugin.arguments.get("sbatch_args", "")
    for name in workflow.list_node_names():
        node = workflow.get_node(name)
        requests = []
        if not re.search(r"(^|\s)(-c|--cpus-per-task)", given):
            requests.append(f"--cpus-per-task={node.n_procs}")
        if "--mem" not in given:
            requests.append(f"--mem={math.ceil(node.mem_gb * 1024) + _COMPILER_MB}M")
        if plugin.only_submits:  # Otherwise the jobs after a failed one stay in the queue for ever.
            requests.append("--kill-on-invalid-dep=yes")
        node.plugin_args = {"sbatch_args": " " + " ".join(requests)}
