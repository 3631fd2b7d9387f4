"""Weights files: what is refused, and that new content is never answered from a cache."""

import json
from dataclasses import replace
from importlib import resources

import numpy as np
import pytest
from app_runs import make_dataset, read_map, run
from source_files import ROOT

from bids_sparsefod.errors import BadDataError, MissingInputError
from bids_sparsefod.evaluation.metrics import score_phantom
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.methods.reconstruction import reconstruct
from bids_sparsefod.methods.sparsefod.networks.declaration import ROUNDS, VOXEL
from bids_sparsefod.methods.sparsefod.networks.weights import load_weights
from bids_sparsefod.methods.sparsefod.settings import SparseFODSettings
from bids_sparsefod.methods.table import METHODS

SHIPPED = resources.files("bids_sparsefod.methods.sparsefod.networks").joinpath("weights.json").read_text()


def edited(path, *keys, value):
    content = inner = json.loads(SHIPPED)
    for key in keys[:-1]:
        inner = inner[key]
    inner[keys[-1]] = value
    path.write_text(json.dumps(content))
    return path


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (("Networks", "voxel", "features", 0, 0), "age", 'the inputs of "voxel" differ in age, noise'),
        (("Networks", "link", "features", 0, 1), 7, 'the layers or scalings of "link" differ'),
        (("Networks", "peak", "units"), 99, 'the layers or scalings of "peak" differ'),
        (("Networks", "axis"), None, 'the layers or scalings of "axis" differ'),
        (("FormatVersion",), 3, "Upgrade"),
        (("Weights",), 3, "is not a weights file"),
        (("Weights", "pointing"), [1, 2], r'shape \(4, 2\) for "pointing"'),
        *((("Weights", "pointing", 0, 0), bad, "finite numbers") for bad in ("1", None, [1], 1e300, float("nan"))),
        (("Weights", "link.hidden", 0, 0), 1e30, '"link.hidden" that are so large'),
    ],
)
def test_weights_for_another_declaration_or_damaged_ones_are_refused(tmp_path, keys, value, message):
    with pytest.raises(BadDataError, match=rf"w\.json.*{message}"):
        load_weights(edited(tmp_path / "w.json", *keys, value=value))


def scaled(path, prefix, factor):
    content = json.loads(SHIPPED)
    for key, values in content["Weights"].items():
        if key.startswith(prefix):
            content["Weights"][key] = (factor * np.array(values)).tolist()
    path.write_text(json.dumps(content))
    return path


@pytest.mark.parametrize("prefix", ["", "voxel", "peak"])
def test_a_network_of_zeros_is_refused(tmp_path, prefix):
    with pytest.raises(BadDataError, match=rf'w\.json has only zeros for the network "{prefix}'):
        load_weights(scaled(tmp_path / "w.json", prefix, 0))


@pytest.mark.parametrize("largest", [50, -50])
def test_the_largest_weights_that_are_accepted_do_not_overflow(tmp_path, largest):
    content, path = json.loads(SHIPPED), tmp_path / "w.json"
    content["Weights"] = {key: (largest * np.sign(values)).tolist() for key, values in content["Weights"].items()}
    path.write_text(json.dumps(content))
    assert run(make_dataset(tmp_path / "in"), tmp_path / "out", "--weights", path, "--no-report") == 0
    assert np.isfinite(read_map(tmp_path / "out", "fod", method="sparsefod")).all()


def test_a_file_that_release_0_3_0_trained_gives_the_fod_that_its_own_networks_do():
    path = ROOT / "tests/released/0.3.0/weights.json"
    stored = {key: np.array(values, "f4") for key, values in json.loads(path.read_text())["Weights"].items()}
    migrated, phantom = load_weights(path).arrays, make_phantom(shape=(16, 16, 4), seed=52)
    scan = simulate_scan(phantom, even_scheme(15, 2000), snr=30)
    inputs, then = np.random.default_rng(0).normal(size=(len(VOXEL.features), 9)), replace(VOXEL, units=16)
    for number in range(ROUNDS):
        old, new = ({key: each[key][number] for key in VOXEL.shapes} for each in (stored, migrated))
        for name, values in then(old, inputs, np).items():
            np.testing.assert_allclose(VOXEL(new, inputs, np)[name], values, atol=1e-6)
    assert all(np.array_equal(migrated[key], values) for key, values in stored.items() if "voxel" not in key)
    peaks = reconstruct(scan, METHODS["sparsefod"], SparseFODSettings(str(path))).peaks
    assert score_phantom(peaks, phantom)["success"] > 75


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(MissingInputError, match="--weights"):
        load_weights(tmp_path / "none.json")


def test_the_command_refuses_before_it_writes_anything(tmp_path):
    path = edited(tmp_path / "w.json", "Networks", "peak", "units", value=1)
    assert run(make_dataset(tmp_path / "in"), tmp_path / "out", "--weights", path) == BadDataError.exit_code
    assert not (tmp_path / "out").exists()


def test_new_content_under_the_same_name_is_fitted_again(tmp_path):
    dataset, cones = make_dataset(tmp_path / "in"), []
    for bias in (1.0, 2.0):
        path = edited(tmp_path / "w.json", "Weights", "peak.output_bias", 1, value=bias)
        assert run(dataset, tmp_path / "out", "--weights", path, "--no-report", "-w", tmp_path / "work") == 0
        cones.append(read_map(tmp_path / "out", "uncertainty", method="sparsefod").mean())
    assert cones[1] > 2 * cones[0]
