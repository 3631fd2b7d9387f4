"""The CPUs and memory that this process may really use."""

import math
import os
import resource
from collections.abc import Iterator, Mapping
from pathlib import Path

_MB = 2**20
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def keep_libraries_serial() -> None:
    """Stop BLAS and OpenMP from starting a thread for each of the host's cores. Call it before importing NumPy."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))


def available_cpus(root: Path = Path("/"), environment: Mapping[str, str] = os.environ) -> int:
    """Return the least of what the affinity mask, the cgroup's quota and the Slurm job allow."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += _slurm_cpus(environment)
    for folder in _cgroup_folders(root, "cpu"):
        quota = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2:  # An unlimited quota is "max" or -1, which leaves the period alone.
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def available_memory_mb(root: Path = Path("/"), environment: Mapping[str, str] = os.environ) -> int:
    """Return the least of the host's memory, the cgroup's limit and the Slurm job's."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // _MB]
    for folder in _cgroup_folders(root, "memory"):
        limits += [size // _MB for name in ("memory.max", "memory.limit_in_bytes") for size in _numbers(folder / name)]
    limits += _positive(environment.get("SLURM_MEM_PER_NODE", ""))
    for per_cpu in _positive(environment.get("SLURM_MEM_PER_CPU", "")):
        limits += [per_cpu * cpus for cpus in _slurm_cpus(environment)]
    return min(limits)


def process_memory_mb() -> int:
    """Return the most that one process can hold, which ``ulimit`` may restrict further."""
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([available_memory_mb(), *(limit // _MB for limit in limits if limit != resource.RLIM_INFINITY)])


def _slurm_cpus(environment: Mapping[str, str]) -> list[int]:
    return _positive(environment.get("SLURM_CPUS_PER_TASK") or environment.get("SLURM_CPUS_ON_NODE", ""))


def _cgroup_folders(root: Path, controller: str) -> Iterator[Path]:
    """Yield this process's cgroup (version 1 or 2) and those above it, any of which may hold the limit."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / level for level in (own, *own.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _numbers(path: Path) -> list[int]:
    return _positive(_read(path))


def _positive(text: str) -> list[int]:
    return [int(word) for word in text.split() if word.isdecimal() and int(word) > 0]
