"""Training from a dataset to a weights file, and its agreement with inference."""

import hashlib
import json
import subprocess
import sys

import numpy as np
import pytest
from app_runs import make_dataset, map_path, read_map, run, scan_path
from source_files import ROOT

from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.methods.sparsefod.networks.weights import load_weights
from bids_sparsefod.methods.sparsefod.posterior.rounds import posterior_mean
from bids_sparsefod.preparation.calibration.estimation import calibrate
from bids_sparsefod.solvers.kernels.compute import SERIAL
from training.examples import fitted_evidence


def train(dataset, output):
    command = [sys.executable, "-m", "training", dataset, output, "--examples=5", "--steps=20", "--seed=3"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False, timeout=600)


@pytest.fixture(scope="module")
def trained(torch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("training")
    answer = train(make_dataset(folder / "dense", shape=(20, 20, 10), directions=50, head=0.9), folder / "weights.json")
    assert answer.returncode == 0, answer.stderr
    return folder


def test_the_file_says_how_it_was_made(trained):
    made = json.loads((trained / "weights.json").read_text())["Training"]
    assert made["Command"] == "python -m training dense weights.json --examples=5 --steps=20 --seed=3"
    assert made["Seed"] == 3
    image = scan_path(trained / "dense")
    assert made["Data"][image.name] == hashlib.sha256(image.read_bytes()).hexdigest()


def test_the_command_uses_the_weights_and_records_their_digest(trained, tmp_path):
    dataset, fods = make_dataset(tmp_path / "in"), []
    for flags, path in (([], None), (["--weights", trained / "weights.json"], trained / "weights.json")):
        assert run(dataset, tmp_path / "out", "--no-report", *flags) == 0
        sidecar = json.loads(map_path(tmp_path / "out", method="sparsefod", extension=".json").read_text())
        assert sidecar["Estimates"]["WeightsDigest"] == load_weights(path).digest
        fods.append(read_map(tmp_path / "out", "fod", method="sparsefod").ravel())
    assert 0.8 < np.corrcoef(*fods)[0, 1] < 0.999


@pytest.mark.parametrize(("directions", "b"), [(6, 1000), (15, 2000), ((20, 30), (1000, 3000))])
def test_training_and_inference_agree(trained, torch, directions, b):
    from training.descent import estimate

    scan = simulate_scan(make_phantom(shape=(14, 14, 5), seed=52, head=0.95), even_scheme(directions, b))
    evidence = fitted_evidence(scan, calibrate(scan))
    for weights in (load_weights(trained / "weights.json").arrays, load_weights().arrays):
        expected = estimate({name: torch.tensor(values) for name, values in weights.items()}, evidence).numpy()
        assert expected.std() > 1
        np.testing.assert_allclose(posterior_mean(evidence, weights, SERIAL)[0], expected, atol=0.01)


def test_a_dataset_of_short_scans_is_refused(torch, tmp_path):
    answer = train(make_dataset(tmp_path / "short"), tmp_path / "weights.json")
    assert (answer.returncode, "Train on denser scans" in answer.stderr) == (18, True)


def test_the_hand_written_derivatives_are_right(torch):
    from training.operations import AxisNetwork, Gain, NeighbourSum

    rng = np.random.default_rng(0)

    def free(*shape, low=-1):
        return torch.tensor(rng.uniform(low, 1, shape), requires_grad=True)

    neighbours = torch.tensor(rng.integers(-1, 4, (4, 3), np.int32))
    cases = {
        NeighbourSum: (free(4, 5), neighbours, free(4, 3), free(3, 5)),
        AxisNetwork: (free(3, 4, 5), free(4, 3), free(4, 6), free(3, 6), free(6, 2)),
        Gain: (free(3, 5).detach(), free(4, 5, low=0.2), free(4, low=0.2), free(4, 3)),
    }
    for function, arguments in cases.items():
        assert torch.autograd.gradcheck(function.apply, arguments)
