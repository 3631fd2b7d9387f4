import subprocess
import sys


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
