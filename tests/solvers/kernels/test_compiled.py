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
IN_THREADS = """
import threading
from bids_sparsefod import _locking
from bids_sparsefod.solvers.kernels.internals import cache_lock
_locking._SECONDS_BEFORE_NOTICE, both, hold = 0, threading.Barrier(2), cache_lock._holding_the_cache
cache_lock._holding_the_cache = lambda file: hold(file) if cache_lock._turn.holding else (both.wait(), hold(file))[1]
threading.Thread(target=ask).start()
print(ask())
"""


@pytest.fixture
def solvers(tmp_path):
    """The folder of two kernels, in a package that holds nothing else."""
    folder = tmp_path / "bids_sparsefod/solvers"
    (folder / "kernels/internals").mkdir(parents=True)
    internals = [f"internals/{name}" for name in ("__init__", "cache_lock", "quick_loading")]
    kernels = [f"solvers/kernels/{name}" for name in ("compiled", *internals)]
    for name in ("__init__", "_lazy", "_locking", "errors", "solvers/__init__", *kernels):
        shutil.copy(Path(bids_sparsefod.__file__).parent / f"{name}.py", folder.parent / f"{name}.py")
    (folder / "caller.py").write_text(CALLER)
    (folder / "callee.py").write_text(CALLEE.format(1))
    return folder


def logs_of(solvers, count=1, script=SCRIPT):
    """Return the output of some processes that call the kernel at the same moment."""
    root = solvers.parents[1]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(root / "cache")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    command = [sys.executable, "-Bc", script]
    processes = [subprocess.Popen(command, cwd=root, env=environment, **pipes) for _ in range(count)]
    assert [process.stdout.readline() for process in processes] == ["ready\n"] * count
    for process in processes:
        process.stdin.close()
    logs = []
    for process in processes:
        with process:
            logs.append(process.stdout.read())
    return logs


def ask_at_once(solvers, count=1):
    """Return the processes' answers, and how many of them compiled."""
    logs = logs_of(solvers, count)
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


def test_a_newer_numba_caches_kernels_without_its_internals_and_is_warned_of(solvers):
    source = solvers / "kernels/internals/__init__.py"
    source.write_text(source.read_text().replace("numba.version_info.short", "(9, 0)"))
    (solvers / "kernels/internals/cache_lock.py").unlink()
    (log,) = logs_of(solvers)
    assert "is untested" in log
    assert log.endswith("1\n")
    assert list(solvers.parents[1].glob("cache/*/caller.ask_*.nbc"))


def test_a_thread_does_not_take_another_for_another_job(solvers):
    (log,) = logs_of(solvers, script=SCRIPT.replace("print(ask())", IN_THREADS))
    assert log.endswith("1\n")
    assert "Waiting" not in log
