"""Weights files: what is refused, and that new content is never answered from a cache."""

import json
from importlib import resources

import pytest
from app_runs import make_dataset, read_map, run

from bids_sparsefod.errors import BadDataError, MissingInputError
from bids_sparsefod.methods.sparsefod.networks.weights import load_weights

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
        (("FormatVersion",), 2, "Upgrade"),
        (("Weights",), 3, "is not a weights file"),
        (("Weights", "pointing"), [1, 2], r'shape \(4, 2\) for "pointing"'),
        *((("Weights", "pointing", 0, 0), bad, "finite numbers") for bad in ("1", None, [1], 1e300, float("nan"))),
    ],
)
def test_weights_for_another_declaration_or_damaged_ones_are_refused(tmp_path, keys, value, message):
    with pytest.raises(BadDataError, match=rf"w\.json.*{message}"):
        load_weights(edited(tmp_path / "w.json", *keys, value=value))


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
