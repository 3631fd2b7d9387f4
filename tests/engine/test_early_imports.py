import subprocess
import sys

from bids_sparsefod.engine.early_imports import importing_early


def test_a_later_step_finds_the_modules_whole(tmp_path, monkeypatch):
    (tmp_path / "slow_to_import.py").write_text("import time\ntime.sleep(0.2)\nWHOLE = True\n")
    monkeypatch.syspath_prepend(tmp_path)
    with importing_early(["slow_to_import", "no_such_module"]) as before:
        before("calibrate")
        assert sys.modules.pop("slow_to_import").WHOLE


def test_a_graph_can_start_without_the_compiler_and_deferred_modules_still_work():
    script = """
import sys
from bids_sparsefod.engine.process import skip_needless_imports
skip_needless_imports()
import bids_sparsefod.engine.scheduler, bids_sparsefod.workflows.plan.checks, numpy
assert not {"numba", "numpy.f2py.crackfortran"} & set(sys.modules)
numpy.testing.assert_equal(1, 1)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
