import os
import subprocess
import sys

import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from bids_sparsefod import SparseFODModel, simulate
from bids_sparsefod.evaluation.schemes import even_scheme


def tiny_fit():
    scheme = even_scheme(15)
    gtab = gradient_table(scheme.bvals, bvecs=scheme.directions)
    fit = SparseFODModel(gtab).fit(simulate(gtab, "crossing", (8, 8, 4), snr=30).data[1:4, 1:3, 1:3])
    return {name: getattr(fit, name) for name in ("peaks", "fractions", "shm_coeff", "uncertainty")}


@pytest.mark.filterwarnings("ignore:No voxel looks like a single fibre")
def test_the_default_method_runs_as_python_with_bounds_checked_and_agrees_with_the_compiled_one(tmp_path):
    script = f"import numpy, runpy; numpy.savez('plain.npz', **runpy.run_path({__file__!r})['tiny_fit']())"
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True
    )
    compiled = tiny_fit()
    assert {1, 2} <= set(compiled["peaks"].any(axis=-1).sum(axis=-1).ravel())
    with np.load(tmp_path / "plain.npz") as plain:
        for name, values in compiled.items():
            np.testing.assert_allclose(plain[name], values, rtol=1e-3, atol=1e-3, err_msg=name)
