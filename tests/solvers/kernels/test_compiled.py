import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bids_sparsefod

CALLER = """
from bids_sparsefod.solvers.callee import answer
from bids_sparsefod.solvers.kernels.compiled import kernel

@kernel
def ask():
    return answer()
"""
CALLEE = """
from bids_sparsefod.solvers.kernels.compiled import kernel

@kernel
def answer():
    return {}
"""


SCRIPT = """
import logging, sys
logging.basicConfig(level="INFO")
from bids_sparsefod.solvers.caller import ask
print("ready", flush=True)
sys.stdin.read()
print(ask())
"""


@pytest.fixture
def solvers(tmp_path):
    """The folder of two kernels, in a package that holds nothing else."""
    folder = tmp_path / "bids_sparsefod/solvers"
    (folder / "kernels").mkdir(parents=True)
    kernels = "solvers/kernels/compiled", "solvers/kernels/linking"
    for name in ("__init__", "_lazy", "_locking", "errors", "solvers/__init__", *kernels):
        shutil.copy(Path(bids_sparsefod.__file__).parent / f"{name}.py", folder.parent / f"{name}.py")
    (folder / "caller.py").write_text(CALLER)
    (folder / "callee.py").write_text(CALLEE.format(1))
    return folder


def ask_at_once(solvers, count=1):
    """Return the answers of some processes that call the kernel at the same moment, and how many of them compiled."""
    root = solvers.parents[1]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(root / "cache")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    command = [sys.executable, "-Bc", SCRIPT]
    processes = [subprocess.Popen(command, cwd=root, env=environment, **pipes) for _ in range(count)]
    assert [process.stdout.readline() for process in processes] == ["ready\n"] * count
    for process in processes:
        process.stdin.close()
    logs = []
    for process in processes:
        with process:
            logs.append(process.stdout.read())
    return [log.splitlines()[-1] for log in logs], sum("Compiling kernels" in log for log in logs)


def test_the_cache_is_used_until_a_callee_in_another_file_changes(solvers):
    assert ask_at_once(solvers) == (["1"], 1)
    (solvers / "unrelated.py").write_text("")
    assert ask_at_once(solvers) == (["1"], 0)
    (solvers / "callee.py").write_text(CALLEE.format(2))
    assert ask_at_once(solvers) == (["2"], 1)


def test_first_runs_at_once_compile_once_and_emptied_files_are_replaced(solvers):
    assert ask_at_once(solvers, 3) == (["1"] * 3, 1)
    for path in solvers.parents[1].glob("cache/*/*.nbc"):
        path.write_bytes(b"")
    assert ask_at_once(solvers) == (["1"], 1)
    assert ask_at_once(solvers) == (["1"], 0)
