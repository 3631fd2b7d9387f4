"""Rounding does not change the default command's answer, from the alignment to the peaks."""

import os
import platform
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from app_runs import angles, read_map
from moving_heads import moving_head, write_head


def fit(folder, head, **variables):
    write_head(folder / "in", "01", head)
    command = [Path(sys.executable).with_name("bids-sparsefod"), folder / "in", folder / "out", "participant"]
    subprocess.run([*command, "--no-report", "--nprocs", "1"], env=os.environ | variables, check=True)
    fod, peaks = (read_map(folder / "out", param, method="sparsefod") for param in ("fod", "peaks"))
    return fod, peaks.reshape(-1, 5, 3)


def assert_same(first, second):
    assert np.linalg.norm(second[0] - first[0]) < 1e-3 * np.linalg.norm(first[0])
    for ours, theirs in ((first[1], second[1]), (second[1], first[1])):
        nearest = angles(ours[:, :, None], theirs[:, None]).min(axis=2)[ours.any(axis=2)]
        assert len(nearest) > 1000
        assert np.mean(nearest < 0.5) >= 0.995


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("usual"), moving_head())


def test_a_change_in_the_seventh_digit_changes_nothing(usual, tmp_path):
    head = moving_head()
    data = (head.data * np.random.default_rng(0).normal(1, 1e-7, head.data.shape)).astype("f4")
    assert np.mean(data != head.data) > 0.5
    assert_same(usual, fit(tmp_path, replace(head, data=data)))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="The kernel's name is of that architecture.")
def test_another_processors_arithmetic_changes_nothing(usual, tmp_path):
    assert_same(usual, fit(tmp_path, moving_head(), OPENBLAS_CORETYPE="Nehalem"))
