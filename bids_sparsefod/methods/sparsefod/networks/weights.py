"""Weights files: JSON that says which networks it is for, and how it was made.

This reads its file itself, since a ``SparseFODModel`` takes one too, and lies below the layer that reads the rest.
"""

import functools
import hashlib
import json
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError, MissingInputError
from bids_sparsefod.methods.sparsefod.networks.declaration import NETWORKS, SHAPES, SPLIT, VOXEL, describe_networks

FORMAT_VERSION = 2
_VOXEL_UNITS_OF_VERSION_1 = 16
_DECIMALS = 4
_LARGEST_WEIGHT = 50  # Training gives none above about 10, and exponentials of larger ones overflow.
_MOST_BYTES = 2**24  # Ours has 40 kB.
_RETRAIN = "Train the weights again with this version, or leave out --weights."


@dataclass(frozen=True, eq=False)
class TrainedWeights:
    """Float32 arrays by the names of ``declaration.SHAPES``, and the SHA-256 of their file."""

    arrays: dict[str, np.ndarray]
    digest: str


def load_weights(path: Path | str | None = None) -> TrainedWeights:
    """Read a weights file, by default the one that is shipped, and check it against the declaration."""
    if path is None:
        return _parse(resources.files(__package__).joinpath("weights.json").read_bytes(), "The shipped weights file")
    try:
        if not Path(path).is_file():
            raise MissingInputError(f"There is no weights file {path}. Check --weights.")
        with Path(path).open("rb") as file:
            return _parse(file.read(_MOST_BYTES), str(path))
    except OSError as error:
        raise MissingInputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None


def format_weights(arrays: dict[str, np.ndarray], training: dict[str, Any]) -> str:
    """Return the text of a weights file, with a line for each network and array. ``training`` says how it was made."""
    values = {name: np.round(arrays[name].astype(float), _DECIMALS).tolist() for name in SHAPES}
    parts = {"Training": training, "Networks": describe_networks(), "Weights": values}
    blocks = [
        f'"{key}": {{\n' + ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in part.items()) + "\n}"
        for key, part in parts.items()
    ]
    return "{\n" + ",\n".join([f'"FormatVersion": {FORMAT_VERSION}', *blocks]) + "\n}\n"


@functools.lru_cache(maxsize=2)
def _parse(content: bytes, name: str) -> TrainedWeights:
    try:
        stored = json.loads(content)
        version, networks, values = stored["FormatVersion"], dict(stored["Networks"]), dict(stored["Weights"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise BadDataError(f"{name} is not a weights file. Give --weights one that the training wrote.") from None
    if version not in (1, FORMAT_VERSION):
        raise BadDataError(f"{name} has FormatVersion {version!r}, not {FORMAT_VERSION}. Upgrade bids-sparsefod.")
    if version == 1:
        _migrate(networks, values)
    for key, expected in describe_networks().items():
        if networks.get(key) != expected:
            raise BadDataError(
                f"{name} is for other networks: {_difference(key, networks.get(key), expected)}. {_RETRAIN}"
            )
    arrays = {key: _as_array(values.get(key)) for key in SHAPES}
    for key, shape in SHAPES.items():
        if arrays[key].shape != shape or not np.isfinite(arrays[key]).all():
            raise BadDataError(f'{name} does not have finite numbers of shape {shape} for "{key}". {_RETRAIN}')
        if np.abs(arrays[key]).max() > _LARGEST_WEIGHT:
            raise BadDataError(f'{name} has numbers for "{key}" that are so large that they would overflow. {_RETRAIN}')
    for network in NETWORKS:
        if not any(arrays[key].any() for key in network.shapes):
            raise BadDataError(f'{name} has only zeros for the network "{network.name}". {_RETRAIN}')
    return TrainedWeights(arrays, hashlib.sha256(content).hexdigest())


def _migrate(networks: dict[str, Any], values: dict[str, Any]) -> None:
    """Bring version 1 up to date. It has no SPLIT, so it gets the shipped one, and VOXEL gets units that do nothing."""
    networks[SPLIT.name] = describe_networks()[SPLIT.name]
    values |= {key: load_weights().arrays[key] for key in SPLIT.shapes}
    if networks.get(VOXEL.name) == describe_networks()[VOXEL.name] | {"units": _VOXEL_UNITS_OF_VERSION_1}:
        networks[VOXEL.name]["units"] = VOXEL.units
        for key, axis in (("voxel.hidden", 2), ("voxel.hidden_bias", 1), ("voxel.output", 1)):
            if (array := _as_array(values.get(key))).ndim > axis:
                added = [(0, (VOXEL.units - _VOXEL_UNITS_OF_VERSION_1) * (n == axis)) for n in range(array.ndim)]
                values[key] = np.pad(array, added)


def _as_array(values: Any) -> np.ndarray:
    try:
        array = np.array(values)
    except ValueError:  # Its rows differ in length.
        return np.empty(0)
    with np.errstate(over="ignore"):
        return array.astype(np.float32) if array.dtype.kind in "if" else np.empty(0)


def _difference(key: str, found: Any, expected: Any) -> str:
    """Name the inputs that only one of two descriptions has, if there are any."""
    try:
        theirs, ours = ({feature[0] for feature in each["features"]} for each in (found, expected))
    except (KeyError, TypeError, IndexError):
        theirs = ours = set()
    if theirs == ours:
        return f'the layers or scalings of "{key}" differ'
    return f'the inputs of "{key}" differ in {", ".join(sorted(map(str, theirs ^ ours)))}'
