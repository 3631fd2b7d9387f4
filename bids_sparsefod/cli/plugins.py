"""Nipype's execution plugins, as ``--use-plugin`` names them, with their known traps closed."""

import getpass
import math
import os
import re
import shlex
import shutil
import subprocess
import traceback
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nipype.pipeline import plugins
from nipype.pipeline.engine import Workflow
from nipype.pipeline.plugins.base import GraphPluginBase

from bids_sparsefod.cli.console import logger, raise_if_stopped
from bids_sparsefod.cli.resources import Resources
from bids_sparsefod.cli.workers import worker_pool
from bids_sparsefod.errors import MissingInputError, UsageError

_LOCAL = ("Linear", "MultiProc")
_ARGUMENT_KINDS: dict[str, Any] = {"n_procs": int, "memory_gb": int | float, "sbatch_args": str}
_LOCAL_POLL_SECONDS, _CLUSTER_POLL_SECONDS = 0.05, 2.0
_COMPILER_MB = 600  # What a job needs beside its estimate if it is the first to compile the kernels.


@dataclass(frozen=True)
class Plugin:
    """The name of a Nipype plugin, and its ``plugin_args``."""

    name: str = "Linear"
    arguments: dict[str, Any] = field(default_factory=dict)

    @property
    def local(self) -> bool:
        """Whether the nodes run on this machine."""
        return self.name in _LOCAL

    @property
    def only_submits(self) -> bool:
        """Whether the plugin returns before the nodes have run."""
        return issubclass(getattr(plugins, f"{self.name}Plugin"), GraphPluginBase)

    def cpus(self, resources: Resources) -> int:
        """Return the CPUs that the plugin may use on this machine; its file can only lower the limit."""
        return min(resources.cpus, self.arguments.get("n_procs", resources.cpus))


def read_plugin(path: Path, work_dir: Path | None) -> Plugin:
    """Read a YAML or JSON file with the keys ``plugin`` and ``plugin_args``, and check that the plugin can run."""
    import yaml

    try:
        content = yaml.safe_load(path.read_bytes())
    except OSError as error:
        raise MissingInputError(f"Cannot read {path}: {error.strerror}. Check --use-plugin.") from None
    except yaml.YAMLError:
        content = None
    match content:
        case {"plugin": str(name), **rest} if isinstance(arguments := rest.get("plugin_args") or {}, dict):
            plugin = Plugin(name, arguments)
        case _:
            raise UsageError(f"{path} is not a plugin file. Write YAML with `plugin: NAME` and `plugin_args: {{...}}`.")
    if not hasattr(plugins, f"{name}Plugin"):
        raise UsageError(f"{path} names {name!r}, which is not a Nipype plugin. Use MultiProc, SLURM or SLURMGraph.")
    for key, kinds in _ARGUMENT_KINDS.items():
        if key in arguments and not (isinstance(arguments[key], kinds) and (kinds is str or arguments[key] > 0)):
            raise UsageError(
                f"{path} has {key}: {arguments[key]!r}. Give {'text' if kinds is str else 'a number above 0'}."
            )
    if not plugin.local:
        _check_cluster(plugin, path, work_dir)
    return plugin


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


class _WatchfulMultiProcPlugin(plugins.MultiProcPlugin):
    """MultiProc that fails the nodes of a killed worker. Nipype's own waits for their results for ever."""

    def _async_callback(self, future: Future) -> None:
        """Do nothing: results are taken from the futures, where a killed worker shows."""

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj[taskid]
        if not future.done():
            return None
        error = future.exception()
        return {"result": None, "traceback": traceback.format_exception(error)} if error else future.result()


def run_graph(workflow: Workflow, plugin: Plugin, resources: Resources, verbosity: int) -> None:
    """Run or submit a graph. Like Nipype, raise an exception at the end if a node failed."""
    workflow.config["execution"]["poll_sleep_duration"] = _LOCAL_POLL_SECONDS if plugin.local else _CLUSTER_POLL_SECONDS
    if plugin.name.startswith("SLURM"):
        _request_slurm_resources(workflow, plugin)
    with _runner(plugin, resources, verbosity) as runner:
        workflow.run(runner)


@contextmanager
def _runner(plugin: Plugin, resources: Resources, verbosity: int) -> Iterator[Any]:
    arguments = {"sbatch_args": "", **plugin.arguments}  # SLURMGraph cannot start with no arguments.
    if not plugin.only_submits:
        arguments["status_callback"] = _on_status
    if plugin.name != "MultiProc":
        yield getattr(plugins, f"{plugin.name}Plugin")(plugin_args=arguments)
        return
    defaults = {"memory_gb": resources.memory_gb, "raise_insufficient": False}
    runner = _WatchfulMultiProcPlugin(defaults | arguments | {"n_procs": plugin.cpus(resources)})
    with worker_pool(runner.processors, verbosity) as runner.pool:
        yield runner


def _on_status(node: Any, status: str) -> None:
    raise_if_stopped()
    logger.debug("%s: %s", node.fullname, status)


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
