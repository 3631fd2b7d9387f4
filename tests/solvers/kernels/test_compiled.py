import os
import shutil
import subprocess
import sys
from pathlib import Path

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


def test_the_cache_is_used_until_a_callee_in_another_file_changes(tmp_path):
    solvers = tmp_path / "bids_sparsefod/solvers"
    (solvers / "kernels").mkdir(parents=True)
    for name in ("__init__.py", "solvers/__init__.py", "solvers/kernels/compiled.py"):
        shutil.copy(Path(bids_sparsefod.__file__).parent / name, solvers.parent / name)
    (solvers / "caller.py").write_text(CALLER)

    def answer_and_cache_hits(value):
        (solvers / "callee.py").write_text(CALLEE.format(value))
        script = "from bids_sparsefod.solvers.caller import ask; print(ask(), len(ask.stats.cache_hits))"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(
            [sys.executable, "-Bc", script], cwd=tmp_path, env=environment, text=True
        ).split()

    assert [answer_and_cache_hits(value) for value in (1, 1, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
