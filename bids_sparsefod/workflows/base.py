"""The parts that every builder uses."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node

_INTERPRETER_GB = 0.4  # Python with Nipype, NumPy, SciPy and numba loaded
_FLOAT32_GB = 4 / 2**30


@dataclass(frozen=True)
class Budget:
    """What the nodes of one scan may use, and the scan's size, from which they estimate their memory.

    Attributes
    ----------
    threads : int
        Threads of each node that can use several.
    n_voxels : int
        How many voxels the mask is expected to hold.
    """

    threads: int = 1
    n_voxels: int = 200_000
    n_volumes: int = 64

    def mem_gb(self, *, signals: float = 0, floats_per_voxel: float = 0) -> float:
        """Return the memory of a node that holds ``signals`` float32 copies of the masked scan, and more per voxel."""
        floats = self.n_voxels * (signals * self.n_volumes + floats_per_voxel)
        return round(_INTERPRETER_GB + floats * _FLOAT32_GB, 2)

    @property
    def fit_gb(self) -> float:
        """The memory of a fibre method's fit, which is also the most that a scan's graph needs at one time."""
        return self.mem_gb(signals=2, floats_per_voxel=300)


DEFAULT_BUDGET = Budget()


class _Node(Node):
    """A node that finds its cache under a path with brackets too, which Nipype takes for a pattern."""

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        folder = Path(self.output_dir())
        if "[" not in str(folder) or not (folder / f"result_{self.name}.pklz").exists():
            return super().is_cached(rm_outdated)
        current = (folder / f"_0x{self._get_hashval()[1]}.json").exists()
        return current, current


def identity_node(name: str, fields: Sequence[str]) -> Node:
    """Return an ``inputnode`` or ``outputnode``."""
    return Node(IdentityInterface(fields=list(fields), mandatory_inputs=False), name=name)


def step_node(interface: Any, name: str, *, threads: int = 1, mem_gb: float = _INTERPRETER_GB) -> Node:
    """Return the node of one of our interfaces, with its threads and memory declared to the scheduler."""
    interface.inputs.num_threads = threads
    return _Node(interface, name=name, n_procs=threads, mem_gb=mem_gb)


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
