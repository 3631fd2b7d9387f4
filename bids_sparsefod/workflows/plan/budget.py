"""The threads and memory of one scan, and how scans share those of a run."""

from dataclasses import dataclass

INTERPRETER_GB = 0.4  # Python with Nipype, NumPy, SciPy and numba loaded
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

    Examples
    --------
    >>> from bids_sparsefod.workflows import Budget, init_fibres_wf
    >>> fibres = init_fibres_wf(budget=Budget(threads=4, n_voxels=80_000, n_volumes=21))
    >>> fibres.get_node("fit").n_procs
    4
    """

    threads: int = 1
    n_voxels: int = 200_000
    n_volumes: int = 64

    def mem_gb(self, *, signals: float = 0, floats_per_voxel: float = 0) -> float:
        """Return the memory of a node that holds ``signals`` float32 copies of the masked scan, and more per voxel."""
        floats = self.n_voxels * (signals * self.n_volumes + floats_per_voxel)
        return round(INTERPRETER_GB + floats * _FLOAT32_GB, 2)

    @property
    def fit_gb(self) -> float:
        """The memory of a fibre method's fit, which is also the most that a scan's graph needs at one time."""
        return self.mem_gb(signals=2, floats_per_voxel=300)


DEFAULT_BUDGET = Budget()


@dataclass(frozen=True)
class Resources:
    """The limits of a run: CPUs and memory in all, and optionally the threads of one scan."""

    cpus: int
    memory_gb: float
    scan_threads: int | None = None

    def share(self, n_scans: int, scan_gb: float) -> tuple[int, int]:
        """Return how many scans run at once, and the threads of each.

        Scans side by side use CPUs better than threads do, so threads only take up what is left.
        """
        threads = min(self.scan_threads or 1, self.cpus)
        workers = max(1, min(n_scans, self.cpus // threads, int(min(self.memory_gb / scan_gb, n_scans))))
        return workers, threads if self.scan_threads else self.cpus // workers
