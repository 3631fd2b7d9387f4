"""The only module that uses Nipype's private names. A test says which of them a new release has dropped."""

import traceback
from concurrent.futures import Future
from typing import Any

from nipype.pipeline import plugins

from bids_sparsefod.engine.slurm import submit_graph, submit_node
from bids_sparsefod.errors import SparseFODError, explain


class WatchfulMultiProcPlugin(plugins.MultiProcPlugin):
    """MultiProc that fails the nodes of a killed worker, for whose results Nipype's own waits for ever.

    It puts each failed node's error into ``failures``, by the node's full name.
    """

    def __init__(self, plugin_args: dict[str, Any], failures: dict[str, SparseFODError]) -> None:
        super().__init__(plugin_args)
        self.failures = failures
        self.tasks: list[tuple[str, Future]] = []

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        self.tasks.append((node.fullname, self.pool.submit(_run_node, node, updatehash)))
        return len(self.tasks) - 1

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        name, future = self.tasks[taskid]
        if not future.done():
            return None
        error = future.exception()
        failure, lines = (explain(error), traceback.format_exception(error)) if error else future.result()
        if failure:
            self.failures[name] = failure
        return {"result": None, "traceback": lines}

    def _clear_task(self, taskid: int) -> None:
        """Do nothing: a finished task holds no more than its error."""


def _run_node(node: Any, updatehash: bool) -> tuple[SparseFODError | None, list[str] | None]:
    try:
        node.run(updatehash=updatehash)
    except Exception as error:
        return getattr(node, "failure", None) or explain(error), traceback.format_exception(error)
    return None, None


class CheckedSLURMGraphPlugin(plugins.SLURMGraphPlugin):
    """SLURMGraph that puts the nodes which Slurm refuses into ``failures``. Nipype's own never looks at the answer."""

    def __init__(self, plugin_args: dict[str, Any], failures: dict[str, SparseFODError]) -> None:
        super().__init__(plugin_args=plugin_args)
        self.failures = failures

    def _submit_graph(self, pyfiles: list[str], dependencies: dict[int, list[int]], nodes: list[Any]) -> None:
        self.failures.update(submit_graph(nodes, pyfiles, dependencies, self.plugin_args))


class ExplainedSLURMPlugin(plugins.SLURMPlugin):
    """SLURM that says why a job was refused, and which are left in the queue. Nipype's own loses the answer."""

    def _submit_batchtask(self, scriptfile: str, node: Any) -> int:
        standing = [str(job) for job, _ in self.pending_tasks]
        job = submit_node(node, scriptfile, self.plugin_args, standing)
        self._pending[job] = node.output_dir()
        return job
