"""Limits come from the affinity mask, the cgroup and Slurm, and are kept."""

import os

import pytest
from app_runs import QUICK, make_dataset, run, watch_fits
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info

from bids_sparsefod.engine.resources import available_cpus, available_memory_mb
from bids_sparsefod.workflows.plan.budget import Resources

MB = 2**20
MACHINES = {
    "no limit": ({"cpu.max": "max 100000", "memory.max": "max"}, "0::/", {}, 16, None),
    "cgroup 2": ({"cpu.max": "250000 100000", "memory.max": 300 * MB}, "0::/", {}, 3, 300),
    "cgroup 2, limit on a parent": (
        {"job/cpu.max": "200000 100000", "job/memory.max": 200 * MB, "job/step/memory.max": "max"},
        "0::/job/step", {}, 2, 200,
    ),
    "cgroup 1": (
        {
            "cpu,cpuacct/cpu.cfs_quota_us": 400000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 100 * MB,
        },
        "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc", {}, 4, 100,
    ),
    "cgroup 1, no quota": ({"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, "2:cpu:/", {}, 16, None),
    "Slurm": ({}, "", {"SLURM_CPUS_PER_TASK": "5", "SLURM_CPUS_ON_NODE": "10", "SLURM_MEM_PER_NODE": "400"}, 5, 400),
    "Slurm, memory by CPU": ({}, "", {"SLURM_CPUS_ON_NODE": "2", "SLURM_MEM_PER_CPU": "150"}, 2, 300),
    "Slurm, all the node's memory": ({}, "", {"SLURM_MEM_PER_NODE": "0"}, 16, None),
}  # fmt: skip


@pytest.mark.parametrize("machine", MACHINES)
def test_defaults(machine, tmp_path, monkeypatch):
    files, membership, environment, cpus, memory = MACHINES[machine]
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(16)), raising=False)
    for name, content in {
        "proc/self/cgroup": membership,
        **{f"sys/fs/cgroup/{n}": c for n, c in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    assert available_cpus(tmp_path, environment) == cpus
    host = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // MB
    assert available_memory_mb(tmp_path, environment) == (memory or host)


@given(st.integers(1, 64), st.floats(0.1, 500), st.none() | st.integers(1, 99), st.integers(1, 99), st.floats(0.4, 9))
def test_scans_together_stay_within_the_limits(cpus, memory_gb, scan_threads, n_scans, scan_gb):
    workers, threads = Resources(cpus, memory_gb, scan_threads).share(n_scans, scan_gb)
    assert 1 <= workers <= n_scans
    assert 1 <= workers * threads <= cpus
    assert workers == 1 or workers * scan_gb <= memory_gb * (1 + 1e-9)


def test_spare_cpus_become_threads():
    assert Resources(8, 100).share(1, 1) == (1, 8)
    assert Resources(8, 100).share(50, 1) == (8, 1)
    assert Resources(8, 4).share(50, 2) == (2, 4)


def test_a_fit_gets_no_more_threads_than_nprocs_and_blas_gets_one(tmp_path, monkeypatch):
    pools = []
    fits = watch_fits(monkeypatch, lambda scan: pools.extend(threadpool_info()))
    assert run(make_dataset(tmp_path / "in"), tmp_path / "out", *QUICK, "--nprocs", 2, "--omp-nthreads", 8) == 0
    assert [compute.threads for compute in fits] == [2]
    assert {pool["num_threads"] for pool in pools} == {1}
