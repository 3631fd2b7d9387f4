"""The uncompressed files that nodes hand each other. They belong to the work folder of one version."""

import dataclasses
import json
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bids_sparsefod.errors import BadDataError

Stored = TypeVar("Stored")
_FORMAT_VERSION = 1


def save(value: Any, path: Path | str) -> str:
    """Write one of our dataclasses, holding arrays, JSON values, tuples or more dataclasses, as an .npz file."""
    arrays: dict[str, Any] = {}
    layout = {"version": _FORMAT_VERSION, "value": _encode(value, arrays)}
    with Path(path).open("wb") as file:
        np.savez(file, layout=json.dumps(layout), **arrays)
    return str(path)


def load(path: Path | str, kind: type[Stored]) -> Stored:
    """Read back what :func:`save` wrote, which must be a ``kind``."""
    with np.load(path) as archive:
        return from_arrays(archive, kind, path)


def from_arrays(arrays: Any, kind: type[Stored], path: Path | str) -> Stored:
    """Rebuild a ``kind`` from the named arrays of the file at ``path``."""
    value = _decode(json.loads(str(arrays["layout"]))["value"], arrays)
    if not isinstance(value, kind):
        raise BadDataError(f"{path} holds a {type(value).__name__}, not a {kind.__name__}. Check the graph's wiring.")
    return value


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if dataclasses.is_dataclass(value):
        fields = {field.name: _encode(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
        return {"module": type(value).__module__, "class": type(value).__name__, "fields": fields}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple):
        return {"tuple": [_encode(item, arrays) for item in value]}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, archive: Any) -> Any:
    match value:
        case {"array": name}:
            return archive[name]
        case {"module": module, "class": name, "fields": fields} if module.startswith("bids_sparsefod."):
            return getattr(import_module(module), name)(**{key: _decode(item, archive) for key, item in fields.items()})
        case {"dict": items}:
            return {key: _decode(item, archive) for key, item in items.items()}
        case {"tuple": items}:
            return tuple(_decode(item, archive) for item in items)
        case list():
            return [_decode(item, archive) for item in value]
    return value
