"""The parts that every builder uses."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node, Workflow

from bids_sparsefod import errors
from bids_sparsefod.errors import SparseFODError, explain
from bids_sparsefod.io.files.atomic import write_json
from bids_sparsefod.io.files.text import read_json
from bids_sparsefod.workflows.plan.budget import DEFAULT_BUDGET as DEFAULT_BUDGET
from bids_sparsefod.workflows.plan.budget import INTERPRETER_GB
from bids_sparsefod.workflows.plan.budget import Budget as Budget

_FAILURE_FILE = "failure.json"


class StepNode(Node):
    """The node of one of our interfaces, which keeps the cause of a failure as an error object.

    Attributes
    ----------
    on_failure : callable, optional
        Called with that error in the process that ran the node, whatever the plugin.
    """

    on_failure: Callable[[SparseFODError], Any] | None = None
    failure: SparseFODError | None = None

    def run(self, updatehash: bool = False) -> Any:
        try:
            return super().run(updatehash)
        except Exception as error:
            if isinstance(self.interface.error, KeyboardInterrupt):  # Nipype takes it for a failure.
                raise
            self.failure = explain(self.interface.error or error)
            with contextlib.suppress(SparseFODError):  # The disk may be full.
                write_json({"kind": type(self.failure).__name__, "message": str(self.failure)}, self._failure_file)
            if self.on_failure:
                self.on_failure(self.failure)
            raise

    def find_failure(self) -> SparseFODError | None:
        """Return why the node failed, in this process or in another. A process that was killed leaves no cause."""
        with contextlib.suppress(SparseFODError):
            if self.failure is None:
                stored = read_json(self._failure_file)
                return getattr(errors, stored["kind"])(stored["message"])
        return self.failure

    @property
    def _failure_file(self) -> Path:
        return Path(self.output_dir(), _FAILURE_FILE)

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        """Find the cache under a path with brackets too, which Nipype takes for a pattern."""
        folder, found = Path(self.output_dir()), super().is_cached(rm_outdated)
        if "[" not in str(folder) or not (folder / f"result_{self.name}.pklz").exists():
            return found
        digest = self.inputs.get_hashval(self.config["execution"]["hash_method"])[1]
        current = (folder / f"_0x{digest}.json").exists()
        return current, current


def identity_node(name: str, fields: Sequence[str]) -> Node:
    """Return an ``inputnode`` or ``outputnode``."""
    return Node(IdentityInterface(fields=list(fields), mandatory_inputs=False), name=name)


def step_node(interface: Any, name: str, *, threads: int = 1, mem_gb: float = INTERPRETER_GB) -> StepNode:
    """Return the node of one of our interfaces, with its threads and memory declared to the scheduler."""
    interface.inputs.num_threads = threads
    node = StepNode(interface, name=name, n_procs=threads, mem_gb=mem_gb)
    # Otherwise a node's cache would depend on which other methods run, and on what is connected downstream.
    node.config = {"execution": {"remove_unnecessary_outputs": False}}
    return node


def step_nodes(workflow: Workflow) -> list[StepNode]:
    """Return the nodes of our interfaces in a graph, at any depth."""
    return [node for node in map(workflow.get_node, workflow.list_node_names()) if isinstance(node, StepNode)]


def same(*fields: str) -> list[tuple[str, str]]:
    """Return connections between fields that have one name on both sides."""
    return [(field, field) for field in fields]


def into(*fields: str) -> list[tuple[str, str]]:
    """Like :func:`same`, from a node to a graph's ``inputnode``."""
    return [(field, f"inputnode.{field}") for field in fields]


def out_of(*fields: str) -> list[tuple[str, str]]:
    """Like :func:`same`, from a graph's ``outputnode`` to a node."""
    return [(f"outputnode.{field}", field) for field in fields]


def across(*fields: str) -> list[tuple[str, str]]:
    """Like :func:`same`, from one graph's ``outputnode`` to another's ``inputnode``."""
    return [(f"outputnode.{field}", f"inputnode.{field}") for field in fields]
