"""Repeated directions count once, in all that the user is told."""

import json

import numpy as np
import pytest
from app_runs import map_path, run
from scipy.spatial.transform import Rotation

from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.io.bids.phantoms import write_phantom_dataset
from bids_sparsefod.model.scan.acquisition import Acquisition


def repeated(bvals):
    """Six axes for each b-value, turned a degree further and reversed each time."""
    six = even_scheme(6).directions[1:]
    turns = [(-1) ** n * Rotation.from_euler("z", n, degrees=True).apply(six) for n in range(len(bvals))]
    return Acquisition(np.r_[0.0, np.repeat(bvals, 6)], np.vstack([np.zeros(3), *turns]))


@pytest.mark.parametrize("bvals", [[1000] * 4, [1000, 2000, 3000]])
def test_repeats_count_once_on_any_shell(bvals):
    assert repeated(bvals).n_axes == 6


def test_a_dense_scheme_has_no_repeats():
    assert even_scheme(256).n_axes == 256


def test_the_sidecar_the_verdict_and_the_methods_count_axes(tmp_path):
    write_phantom_dataset(tmp_path / "in", make_phantom("crossing", (10, 10, 4)), repeated([1000] * 4), snr=30.0)
    assert run(tmp_path / "in", tmp_path / "out", "--method", "nnls") == 0
    given = json.loads(map_path(tmp_path / "out", extension=".json").read_text())["Input"]
    assert (given["Directions"], given["Shells"][0]["Directions"], given["WeightedVolumes"]) == (6, 6, 24)
    page = (tmp_path / "out/sub-01.html").read_text()
    assert "With only 6 directions" in page
    assert "6 directions at b = 1000 s/mm² in 24 volumes" in page
